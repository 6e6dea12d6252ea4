"""Collett's Examples 3.8 to 3.11. Run: python -m experiments.collett DATA_FOLDER"""

from pathlib import Path

import numpy as np
import pandas as pd

import survjax as sj
from experiments.papers import beside, data_folder


def main(folder: Path) -> pd.DataFrame:
    """Print the examples, and return every value beside the book's."""
    kidney, prostate = pd.read_csv(folder / "hypernephroma.csv"), pd.read_csv(folder / "prostatic_collett.csv")
    kidney["age_group"] = pd.Categorical(kidney["age_group"], ["<60", "60-70", ">70"])
    prostate["treatment"] = pd.Categorical(prostate["treatment"], ["placebo", "DES"])

    def fit(terms: str, data: pd.DataFrame) -> sj.CoxModel:
        return sj.coxph(f"Surv(time, status) ~ {terms}", data, ties="breslow")

    def ratio(model: sj.CoxModel, first: str, second: str, **others: int) -> tuple:
        return model.hazard_ratio({"age_group": first}, versus={"age_group": second, **others})[:3]

    ages, adjusted = fit("age_group", kidney.query("nephrectomy == 1")), fit("size + index + treatment", prostate)
    both = fit("age_group * nephrectomy", kidney)
    operated, difference = kidney.query("nephrectomy == 1"), ages.contrast([-1, 1])
    recoded = fit("relevel(age_group, '60-70')", operated)
    coded = {f"x{k + 1}": (operated["age_group"].cat.codes == k) * 1 - (operated["age_group"] == "<60") for k in (1, 2)}
    summed = fit("x2 + x3", operated.assign(**coded)).contrast([1, 2])  # alpha_3 + alpha_2 + alpha_3: >70 against <60
    examples = {
        "3.8: age, after nephrectomy": {
            "-2 log L, without and with age": (-2 * np.array([ages.loglik_null, ages.loglik]), "128.901 122.501"),
            "coefficients": (ages.coef, "-0.065 1.824"),
            "standard errors": (ages.se, "0.498 0.682"),
            "60-70 against <60, with limits": (ratio(ages, "60-70", "<60"), "0.94 0.35 2.49"),
        },
        "3.9: two levels that are not the reference": {
            "variances and covariance": (ages.vcov.to_numpy()[[0, 1, 0], [0, 1, 1]], "0.2484 0.4649 0.0832"),
            "difference, its variance and se": (
                [*difference.estimate, *difference.se**2, *difference.se],
                "1.889 0.5469 0.740",
            ),
            "its limits": (np.log(ratio(ages, ">70", "60-70")[1:]), "0.440 3.338"),
            ">70 against 60-70, with limits": (ratio(ages, ">70", "60-70"), "6.61 1.55 28.18"),
            "with 60-70 as the first level": ([recoded.coef.iloc[-1], recoded.se.iloc[-1]], "1.889 0.740"),
            "from sum coding, as corrected": ([*summed.estimate, *summed.se], "1.824 0.682"),
        },
        "3.10: prostatic cancer": {
            "coefficients": (adjusted.coef, "0.083 0.710 -1.113"),
            "standard errors": (adjusted.se, "0.048 0.338 1.203"),
            "treatment alone": (fit("treatment", prostate).coef, "-1.978"),
        },
        "3.11: an interaction": {
            "coefficients": (both.coef, "0.005 0.065 -1.943 -0.051 2.003"),
            "Table 3.9": (
                both.hazard_ratio_table(["nephrectomy", "age_group"])["estimate"],
                "1.000 1.005 1.067 0.143 0.137 1.133",
            ),
        },
    }
    table = pd.concat([beside(f"Example {title}", rows) for title, rows in examples.items()])
    print(
        "\nAfter nephrectomy, 60-70 against <60: {:.3f} ({:.3f}, {:.3f}).".format(
            *ratio(both, "60-70", "<60", nephrectomy=1)
        )
    )
    print("The book's interval is narrower, because it takes the variance for the standard error.")
    return table


if __name__ == "__main__":
    main(data_folder())

"""Verweij and van Houwelingen's tables, figures and section 5. Run: python -m experiments.verweij DATA_FOLDER"""

from pathlib import Path

import pandas as pd
from matplotlib import pyplot

import survjax as sj
from experiments.papers import beside, data_folder

TERMS = ["figo", "relevel(karnofsky, 100)", "relevel(diameter, 'microscopic')", "broders", "ascites"]
CVL, SHRINKAGE = "-1679.5 -1667.6 -1660.3 -1654.6 -1655.1 -1656.6", "0.95 0.86 0.83 0.78 0.74"


def as_in_the_paper(fit: sj.CoxModel, shrinkage: float) -> pd.Series:
    """Section 5 with the baseline kept, and for Korn and Simon's measure the mean of the curves as the marginal."""
    measures = fit.dispersion_measures(4, shrinkage, keep_baseline=True)
    measures["korn_simon"] = fit.dispersion_measures(4, shrinkage, keep_baseline=True, marginal="mean-curve")[
        "korn_simon"
    ]
    return measures


def main(folder: Path, figure: Path | None = None) -> pd.DataFrame:
    """Print the tables, draw Figures 1 and 2 into `figure`, and return every value beside the paper's."""
    data = pd.read_csv(folder / "ovarian_cancer.csv")
    # No two times are equal, though some differ by less than 1e-7.
    final, full = (sj.coxph(f"Surv(time, status) ~ {' + '.join(TERMS[:k])}", data, merge_times=False) for k in (4, 5))
    paper, exact = sj.compare_models(full, method="one-step", center=False), sj.compare_models(full)
    cv = final.cross_validate("one-step", center=False)
    first = {
        "l": (paper["loglik"], "-1414.3 -1401.3 -1389.3 -1379.0 -1374.6 -1373.1"),
        "AIC": (paper["aic"], "-1414.3 -1402.3 -1394.3 -1388.0 -1387.6 -1388.1"),
        "cvl, equation 4": (paper["cvl"], CVL),
        "cvl, exact": (exact["cvl"], CVL),
    }
    second = {
        "l*(1)": (paper["loglik_star"], "-1414.3 -1402.4 -1395.3 -1389.8 -1390.1 -1391.6"),
        "l*(c)": (paper["loglik_shrunk"], "-1414.3 -1402.4 -1394.8 -1388.6 -1387.9 -1388.6"),
        "c, equation 4, uncentred": (paper["shrinkage"][1:], SHRINKAGE),
        "c, exact, centred": (exact["shrinkage"][1:], SHRINKAGE),
    }
    third = {
        "R2, cross-validated R2": ([cv.r2, cv.r2_cv], "0.199 0.126"),
        "without shrinkage": (as_in_the_paper(final, 1.0), "37.2 0.189 0.175 0.123"),
        "with shrinkage": (as_in_the_paper(final, cv.shrinkage), "24.0 0.125 0.116 0.105"),
    }
    if figure:
        left, right = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")[1]
        cv.plot(left)
        cv.plot_survival(ax=right, keep_baseline=True).figure.savefig(figure)
    tables = [
        beside(
            "Table I, steps 0 to 5", first, "Equation 4 is within 0.15 of the paper. Exact refits are up to 0.3 higher."
        ),
        beside("Table II", second, "The paper's index is uncentred, so its c depends on the reference levels."),
        beside(
            "Section 5: equation 3, its R2, Korn and Simon's measure, Schemper's",
            third,
            "Equation 3 without shrinkage, and its R2, do not reproduce.",
        ),
    ]
    return pd.concat(tables)


if __name__ == "__main__":
    main(data_folder(), Path("verweij_figures.png"))

"""Schemper and Henderson's Table 3 and Figure 1. Run: python -m experiments.schemper DATA_FOLDER"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import survjax as sj
from experiments.papers import beside, data_folder

NOTE = """\
veteran and myeloma reproduce in V with the Kalbfleisch-Prentice baseline.
pbc does not reproduce: the paper's model chi-squared shows that its data or model differ.
prostate is an approximation, without the three interactions that the paper does not name.
The Yorkshire lung cancer data are not public."""


def main(folder: Path) -> pd.DataFrame:
    """Print the table, and return every value beside the paper's."""
    prostate = pd.read_csv(folder / "prostate_byar.csv").dropna(
        subset=["rx", "age", "wt", "pf", "hx", "hg", "sz", "sg"]
    )
    prostate = prostate.assign(treated=prostate["rx"].str.match("[15]"), limited=prostate["pf"] != "normal activity")
    studies = {
        "veteran": (
            "Surv(time, status) ~ trt + age + celltype + karno",
            sj.datasets.load("veteran"),
            "0.33 0.25 0.24 61",
        ),
        "myeloma": (
            "Surv(time, status) ~ logbun + hgb + scalc + sex + age",
            pd.read_csv(folder / "myeloma.csv"),
            "0.33 0.28 0.14 17.4",
        ),
        "pbc": (
            "Surv(time, status == 2) ~ log(bili) + log(protime) + edema + albumin + age",
            sj.datasets.load("pbc")[:312],
            "0.37 0.21 0.43 190",
        ),
        "prostate": (
            "Surv(dtime, status) ~ treated + age + wt + limited + hx + hg + sz + sg",
            prostate,
            "0.37 0.32 0.14 120",
        ),
    }
    rows = {}
    for name, (formula, data, published) in studies.items():
        fit = sj.coxph(formula, data, ties="breslow")
        for baseline in ("breslow", "kalbfleisch-prentice"):
            found = fit.explained_variation(baseline=baseline)
            rows[f"{name}, {baseline}"] = [found.D, found.Dx, found.V, 2 * (fit.loglik - fit.loglik_null)], published
    # The Yorkshire data of Table 1 are not public, so its marginal and partial columns are shown on the VA trial.
    print(sj.coxph(*studies["veteran"][:2], ties="breslow").explained_variation_by_term().round(3))
    return beside("Table 3: D, Dx, V and the model's chi-squared", rows, NOTE)


def figure_1(R: float = 16) -> Any:
    """The population's D, Dx, V and Vw against 1 - S(tau), in the design of Table 2."""
    nodes, weights = np.polynomial.legendre.leggauss(64)
    eta, tau = -np.log(R) * (nodes + 1) / 2 * 3**0.5, np.geomspace(0.01, 2000, 200)
    with jax.enable_x64(True):
        found = jax.vmap(sj.core.population_variation, (None, None, 0))(eta, weights, tau)
    table = pd.DataFrame(found._asdict(), dtype=float)
    return table.set_index((1 - table.pop("survival")).rename("1 - S(tau)")).plot(xlim=(0, 1))


if __name__ == "__main__":
    main(data_folder())
    figure_1().figure.savefig("schemper_figure_1.png")

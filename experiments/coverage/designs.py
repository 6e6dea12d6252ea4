"""Awkward designs, and the parts of a sample that all families of models share."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr


class Design(NamedTuple):
    """How a sample departs from 200 independent subjects with a normal and a binary covariate."""

    n: int = 200
    columns: int = 2  # those past the second are normal, with no effect
    effect: float = 0.5  # of x0; that of x1 is minus this
    skewed: bool = False  # x0 is lognormal
    share: float = 0.5  # with x1 = 1
    censoring: str = "usual"  # or "heavy", or "dependent" on x1
    units: float = 0  # times are rounded up, with about this many units to the median
    clusters: int = 0  # x1 is constant within one, and a Gaussian copula of 0.5 joins the lifetimes

    @property
    def terms(self) -> str:
        """The right side of the formula."""
        return " + ".join(f"x{k}" for k in range(self.columns))

    @property
    def coef(self) -> np.ndarray:
        """The coefficients of x0 and x1."""
        return self.effect * np.array([-0.6 if self.skewed else 1, -1])

    @property
    def subject(self) -> dict[str, list[float]]:
        """Whose curves are predicted."""
        return {f"x{k}": [(0.5, 1.0, 0.0)[min(k, 2)]] for k in range(self.columns)}

    @property
    def index(self) -> float:
        """That subject's linear predictor."""
        return self.coef @ [0.5, 1.0]

    @property
    def cluster(self) -> str | None:
        """The argument of the fitting functions."""
        return "family" if self.clusters else None


REPORTED = {
    "plain": Design(),
    "no effects": Design(columns=3, effect=0),
    "10 covariates": Design(columns=10, effect=0.25),
    "skewed": Design(skewed=True),
    "rare": Design(share=0.1),
    "heavy censoring": Design(censoring="heavy"),
    "dependent censoring": Design(censoring="dependent"),
    "rounded": Design(units=3.5),
    "40 clusters": Design(clusters=40),
    "10 clusters": Design(clusters=10),
    "n = 60": Design(n=60),
}
# Corrections and the thresholds of warnings are chosen on these, and never on those above.
TUNING = {
    "6 covariates": Design(n=150, columns=6, effect=0.7),
    "rare, skewed": Design(n=180, share=0.07, skewed=True),
    "both censorings": Design(n=170, effect=0.3, censoring="dependent"),
    "few events": Design(n=160, effect=0.7, censoring="heavy"),
    "2.5 units": Design(n=160, units=2.5),
    "8 units": Design(n=160, units=8),
    "30 clusters": Design(n=180, clusters=30),
}


def subjects(rng: np.random.Generator, design: Design) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The covariates, the linear predictor, and a uniform number that sets each lifetime."""
    X, error = rng.normal(size=(design.n, design.columns)), rng.normal(size=design.n)
    family = np.arange(design.n) % (design.clusters or design.n)
    X[:, 0], X[:, 1] = np.exp(X[:, 0]) if design.skewed else X[:, 0], (rng.random(design.n) < design.share)[family]
    if design.clusters:
        error = (error + rng.normal(size=design.clusters)[family]) / np.sqrt(2)
    table = pd.DataFrame(X, columns=[f"x{k}" for k in range(design.columns)]).assign(family=family)
    return table, X[:, :2] @ design.coef, ndtr(error)


def observed(
    rng: np.random.Generator, design: Design, table: pd.DataFrame, life: np.ndarray, cause: np.ndarray | int = 1
) -> pd.DataFrame:
    """Censor lifetimes whose rate is about 1. With rounding, subjects are seen at visits."""
    if design.censoring == "dependent":
        end = rng.exponential(5 * np.exp(-2 * table["x1"].to_numpy()))
    else:
        end = rng.uniform(0, 0.7 if design.censoring == "heavy" else 4, design.n)
    life, end = on_grid(life, design), on_grid(end, design)
    return table.assign(time=np.minimum(life, end), status=cause * (life <= end))


def on_grid(times: np.ndarray, design: Design) -> np.ndarray:
    """The times rounded up to the design's unit, where the median is about 0.8."""
    return np.ceil(times * design.units / 0.8) * 0.8 / design.units if design.units else times


def horizon(design: Design) -> float:
    """A late time that is well inside follow-up."""
    return float(on_grid(np.float64(0.4 if design.censoring == "heavy" else 1), design))

"""The bias and coverage of a standardised difference in risk, with each of its models wrong in turn.

    python -m experiments.double_robustness [REPLICATES]

A wrong model lacks x^2, which drives the treatment, the outcome and the censoring.
It prints a table of docs/weights.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import survjax as sj

RIGHT, WRONG, TIME = "x + I(x**2)", "x", 1.0
CASES = {
    "None": (RIGHT, RIGHT, RIGHT),
    "Outcome": (WRONG, RIGHT, RIGHT),
    "Treatment": (RIGHT, WRONG, RIGHT),
    "Censoring": (RIGHT, RIGHT, WRONG),
    "Treatment and censoring": (RIGHT, WRONG, WRONG),
    "Outcome and treatment": (WRONG, WRONG, RIGHT),
}


def rate(x: np.ndarray, a: np.ndarray | int) -> np.ndarray:
    """Of the outcome."""
    return np.exp(0.3 * x + 0.5 * x**2 - 0.5 * a - 0.8)


def sample(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Times are rounded up to hundredths."""
    x = rng.uniform(-2, 2, n)
    a = 1 * (rng.random(n) < expit(0.3 * x + 0.6 * x**2 - 0.8))
    life, end = rng.exponential(1 / rate(x, a)), rng.exponential(3 * np.exp(-0.35 * x**2))
    life, end = np.ceil(100 * life) / 100, np.ceil(100 * end) / 100
    return pd.DataFrame({"x": x, "a": a, "time": np.minimum(life, end), "status": life <= end})


def simulate(replicates: int, n: int = 1000) -> pd.DataFrame:
    """In percentage points, and in percent."""
    x = np.linspace(-2, 2, 20_001)
    truth, rows = np.mean(np.exp(-TIME * rate(x, 0)) - np.exp(-TIME * rate(x, 1))), []
    for replicate in range(replicates):
        data = sample(np.random.default_rng(replicate), n)
        for case, (outcome, treatment, censoring) in CASES.items():
            fit = sj.coxph(f"Surv(time, status) ~ a + {outcome}", data)
            both = {"treatment": sj.treatment_weights(f"a ~ {treatment}", data), "censoring": f"~ {censoring}"}
            for method, options in ("Doubly robust", both), ("Outcome model alone", {}):
                gap = fit.standardize("a", TIME, **options).compare().iloc[0]
                rows.append((case, method, gap["estimate"] - truth, gap["lower"] <= truth <= gap["upper"]))
    table = pd.DataFrame(rows, columns=["Wrong", "method", "bias", "coverage"])
    return 100 * table.groupby(["Wrong", "method"], sort=False).mean().unstack(sort=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurvjaxWarning)
    print(simulate(int(sys.argv[1]) if sys.argv[1:] else 400).round(1).to_string())

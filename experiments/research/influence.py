"""Influence values as the derivative of a fit in its weights. Run: python -m experiments.research.influence"""

import jax
import numpy as np

import survjax as sj
from survjax import core


def main() -> tuple[np.ndarray, np.ndarray]:
    """Each patient's influence on a Cox fit by autodiff, and as dfbeta. Two other models need no new formula."""
    data = sj.datasets.load("veteran")
    X, time, event = data[["age", "karno"]].to_numpy(float), data["time"].to_numpy(float), data["status"].to_numpy()
    with jax.enable_x64(True):
        risk = core.risk_sets(time, event)
        fits = {
            "Cox": lambda weights: core.cox_fit(X, risk, weights, "breslow").coef,
            "exponential": lambda weights: core.piecewise_fit(X, time, event, 1, weights).coef[0],
            "smoothed AFT": lambda weights: core.smoothed_aft_fit(core.aft_data(X, time, event, weights)).coef,
        }
        influence = {name: np.asarray(core.influence(fit, len(X))) for name, fit in fits.items()}
    for name, values in influence.items():
        print(f"{name}: sandwich standard errors {np.linalg.norm(values, axis=0).round(5)}")
    dfbeta = sj.coxph("Surv(time, status) ~ age + karno", data, ties="breslow").residuals("dfbeta").to_numpy()
    print(f"Largest difference from dfbeta: {np.abs(influence['Cox'] - dfbeta).max():.1e}")
    return influence["Cox"], dfbeta


if __name__ == "__main__":
    main()

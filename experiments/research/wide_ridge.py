"""A path of ridge fits with more columns than rows, by L-BFGS. Run: python -m experiments.research.wide_ridge"""

import jax
import numpy as np
import pandas as pd

from survjax import core


def main(n: int = 500, p: int = 2000) -> pd.DataFrame:
    """For each penalty, the fit's status and the likelihood gained on as many held-out rows."""
    rng, penalties = np.random.default_rng(0), p * np.logspace(-2, 1.5, 8)
    X = rng.normal(size=(2 * n, p))
    time, train = rng.exponential(size=2 * n) * np.exp(-2 * X @ rng.normal(size=p) / p**0.5), np.arange(2 * n) < n
    with jax.enable_x64(True):
        risk, held_out = (core.risk_sets(time[rows], np.ones(n)) for rows in (train, ~train))
        fits = core.batch_map(
            lambda ridge, X, risk: core.cox_fit_lbfgs(X, risk, ridge=ridge), penalties, X[train], risk
        )
        gain = [
            core.cox_loglik(X[~train] @ coef, held_out) - core.cox_loglik(np.zeros(n), held_out) for coef in fits.coef
        ]
    path = pd.DataFrame({"ridge": penalties, "status": fits.status, "steps": fits.n_iter, "gain": np.array(gain)})
    print(path.round(1).to_string(index=False))
    return path


if __name__ == "__main__":
    main()

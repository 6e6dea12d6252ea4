"""How far float32 is from float64. Run: python -m experiments.research.float32_error"""

import jax
import numpy as np
import pandas as pd

from survjax import core


def main(sizes: tuple[int, ...] = (1000, 100_000, 1_000_000)) -> pd.DataFrame:
    """Errors of a Cox fit with ten covariates, and of its V."""
    rng, rows = np.random.default_rng(0), {}
    for n in sizes:
        X = rng.normal(size=(n, 10))
        life, follow_up, found = rng.exponential(size=n) * np.exp(-0.2 * X.sum(axis=1)), rng.exponential(3, n), []
        for double in (False, True):
            with jax.enable_x64(double):
                risk = core.risk_sets(np.minimum(life, follow_up), life <= follow_up)
                fit = core.cox_fit(X, risk)
                parts = (
                    fit.coef,
                    np.diag(fit.covariance) ** 0.5,
                    fit.loglik,
                    core.explained_variation(X @ fit.coef, risk).V,
                )
                found.append([np.asarray(part, float) for part in parts])
        (coef, se, loglik, V), exact = (abs(a - b) for a, b in zip(*found)), found[1]
        rows[n] = {"coef": coef.max(), "coef / se": (coef / exact[1]).max(), "se, relative": (se / exact[1]).max()}
        rows[n] |= {"loglik, relative": loglik / -exact[2], "V": V}
    table = pd.DataFrame(rows, dtype=float).T.rename_axis("n")
    print(table.to_string(float_format="{:.0e}".format))
    return table


if __name__ == "__main__":
    main()

"""A fit of every family to one small table."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj


def table(n=150):
    rng = np.random.default_rng(5)
    x, z, family = rng.normal(size=n), rng.random(n), np.arange(n) % 30
    life = rng.exponential(size=n) * np.exp(-0.7 * x + 0.5 * z + np.sin(family))
    end = rng.uniform(0.5, 6, n)
    data = pd.DataFrame({"time": np.minimum(life, end), "event": 1 * (life < end), "x": x, "z": z, "family": family})
    cause = data["event"] * (1 + (rng.random(n) < 0.4))
    return data.assign(cause=cause, s=np.arange(n) // 7 % 2, w=rng.uniform(0.5, 2, n), entry=data["time"] * z / 3)


DATA = table()
NEW = pd.DataFrame({"x": [-0.5, 0.8], "z": [0.2, 0.6], "s": [0, 1], "w": 1.0, "since": [0.1, 0.3]})
PATH = {"x": [-0.5, 1.0, 0.2], "z": 0.4, "s": 0, "w": 1.0, "day": [0, 0.25, 0.7]}
TIMES = [0.5, 1.0]


def by_time(x, t):
    return x * jnp.log1p(t)


def family(function, more="", status="event", **fixed):
    def fit(data=DATA, terms="x + z", start="", **options):
        return function(f"Surv({start}time, {status}) ~ {terms}{more}", data, **fixed | options)

    return fit


def competing(model, **options):
    return family(sj.competing_risks, status="cause", model=model, **options)


FAMILIES = {
    "Cox": family(sj.coxph),
    "Exact ties": family(sj.coxph, ties="exact"),
    "Frailty": family(sj.coxph, " + frailty(family)"),
    "Gaussian frailty": family(sj.coxph, " + frailty(family, distribution='gaussian')"),
    "Firth": family(sj.coxph, firth=True),
    "Penalised spline": family(sj.coxph, " + pspline(w, df=2)"),
    "tt()": family(sj.coxph, " + tt(x)", tt=by_time),
    "Lasso": family(sj.coxnet, penalties=[0.2, 0.05, 0.01], folds=3),
    "Parametric": family(sj.survreg),
    "Royston-Parmar": family(sj.royston_parmar),
    "Rank AFT": family(sj.rank_aft),
    "Cause-specific": competing("cox"),
    "Piecewise": competing("piecewise", cuts=[0.6]),
    "Shared baseline": competing("shared-baseline"),
    "Fine-Gray": competing("fine-gray"),
}


def cause_of(fit):
    return {"cause": 1} if hasattr(fit, "causes") else {}

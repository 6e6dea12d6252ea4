"""What the check runs: a small job for each family, for a study, for float32, and for the default choice of device."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survjax import core, studies
from survjax.models.aft.model import rank_aft
from survjax.models.cox.fitting import coxph
from survjax.models.many.groups import CoxByGroup, coxph_by
from survjax.models.many.scan import cox_scan
from survjax.models.multistate.competing_fit import competing_risks
from survjax.models.nonparametric.aalen_johansen import aalen_johansen
from survjax.models.nonparametric.kaplan_meier import kaplan_meier
from survjax.models.parametric.fitting import survreg
from survjax.models.penalised.model import coxnet
from survjax.models.results.regression import Regression
from survjax.runtime.programs import run
from survjax.runtime.route import SMALL_ELEMENTS
from survjax.runtime.settings import key_from
from survjax.studies import schemper

_ROWS, _TIMES, _REPLICATES = 2000, [0.5, 1.0], 32
_MODEL, _CAUSES = "Surv(time, event) ~ x0 + x1 + x2", "Surv(time, cause) ~ x0 + x1 + x2"
_DESIGN = {"R": 4.0, "tau": 5.0, "n": 200, "staggered": 1.0, "nodes": 24}


class Job(NamedTuple):
    """From the table to some numbers, and how far two devices' may differ."""

    run: Callable[[pd.DataFrame], ArrayLike]
    tolerance: float = 1e-6
    in_numpy: Callable[[pd.DataFrame], ArrayLike] | None = None  # the same numbers, if `run` is always compiled
    names_device: bool = True  # or else survjax chooses, as it does for a user who has named none


def table() -> pd.DataFrame:
    """Simulated rows with tied times, two causes and twenty groups."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(_ROWS, 131))).add_prefix("x")
    group = np.arange(_ROWS) % 20
    rate = np.exp(data["x0"] / 2 - data["x1"] / 4) * rng.gamma(2, 0.5, 20)[group]
    life, follow_up = rng.exponential(size=_ROWS) / rate, rng.exponential(3, _ROWS)
    outcomes = {"time": np.minimum(life, follow_up).round(3) + 0.001, "event": life <= follow_up, "group": group}
    return data.assign(**outcomes, cause=outcomes["event"] * rng.integers(1, 3, _ROWS), arm=group % 2)


def _estimates(fit: Regression | CoxByGroup) -> pd.DataFrame:
    return fit.summary()[["coef", "se"]]


def _study(_: pd.DataFrame) -> pd.Series:
    return studies.run(schemper.simulate, [_DESIGN], _REPLICATES, seed=0, progress=False).values(0)["V"]


def _replicate(number: jax.Array) -> jax.Array:
    key = jax.random.fold_in(jax.random.fold_in(key_from(jnp.zeros((), int)), 0), number)
    return schemper.simulate(key, _DESIGN)["V"]


def _in_float32(data: pd.DataFrame) -> np.ndarray:
    with jax.enable_x64(False):
        fit = core.cox_fit(data[["x0", "x1", "x2"]].to_numpy(np.float32), core.risk_sets(data["time"], data["event"]))
        return np.column_stack([fit.coef, fit.se])


def _large_and_small(data: pd.DataFrame) -> np.ndarray:
    """A fit that is large enough for a card, its predictions, which are not, and a fit that never leaves the CPU."""
    large = data.loc[np.resize(data.index, SMALL_ELEMENTS // 16 + _ROWS), [*data.columns[:16], "time", "event"]]
    fits = coxph("Surv(time, event) ~ .", large), coxph(_MODEL, data)
    return np.array([fit.predict_survival(data[:3], _TIMES).upper for fit in fits])


JOBS = {
    "Kaplan-Meier": Job(lambda d: kaplan_meier("Surv(time, event) ~ arm", d).predict_survival(_TIMES).upper),
    "Cox": Job(lambda d: coxph(_MODEL, d).predict_survival(d[:3], _TIMES).upper),
    "Bootstrap": Job(lambda d: coxph(_MODEL, d).bootstrap(256, progress=False).se),
    "Cross-validation": Job(lambda d: coxph(_MODEL, d[:500]).cross_validate(progress=False).cvl),
    "Groups": Job(lambda d: _estimates(coxph_by(_MODEL, d, "group", progress=False))),
    "Scan": Job(lambda d: cox_scan(_MODEL, d, d.loc[:, "x3":"x130"], progress=False)[["coef", "se"]]),
    "Frailty": Job(lambda d: _estimates(coxph(f"{_MODEL} + frailty(group)", d)), 1e-5),
    "tt()": Job(lambda d: _estimates(coxph(f"{_MODEL} + tt(x0)", d[:500], tt=lambda x, t: x * jnp.log(t)))),
    "Lasso": Job(lambda d: coxnet(_MODEL, d, penalties=[0.1, 0.01], folds=3, progress=False).coef_path, 1e-5),
    "Weibull": Job(lambda d: _estimates(survreg(_MODEL, d))),
    "Rank AFT": Job(lambda d: rank_aft(_MODEL, d).coef, 1e-3),  # the score has steps, on which a search stops
    "Aalen-Johansen": Job(lambda d: aalen_johansen("Surv(time, cause) ~ arm", d).predict_incidence(_TIMES)[1].upper),
    "Fine-Gray": Job(lambda d: _estimates(competing_risks(_CAUSES, d, model="fine-gray"))),
    "Piecewise": Job(lambda d: _estimates(competing_risks(_CAUSES, d, model="piecewise"))),
    "Validation": Job(lambda d: coxph(_MODEL, d).validate(None, _TIMES).table[["estimate", "se"]], 1e-5),
    "Study": Job(_study, in_numpy=lambda _: [run(_replicate, np.uint32(number)) for number in range(_REPLICATES)]),
    "Core in float32": Job(_in_float32, 1e-4, in_numpy=lambda d: _estimates(coxph(_MODEL, d))),
    "Choice of device": Job(_large_and_small, names_device=False),
}

"""`survjax check`: each family of models on every device, against the same job in NumPy."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from survjax.models.aft.model import rank_aft
from survjax.models.competing.model import competing_risks
from survjax.models.cox.fitting import coxph
from survjax.models.many.groups import coxph_by
from survjax.models.many.scan import cox_scan
from survjax.models.nonparametric.aalen_johansen import aalen_johansen
from survjax.models.nonparametric.kaplan_meier import kaplan_meier
from survjax.models.parametric.model import survreg
from survjax.models.penalised.model import coxnet
from survjax.runtime.notice import quietly

_ROWS, _TIMES = 2000, [0.5, 1.0]
_MODEL, _CAUSES = "Surv(time, event) ~ x0 + x1 + x2", "Surv(time, cause) ~ x0 + x1 + x2"


class Job(NamedTuple):
    """From the table to some numbers, and how far two devices' may differ."""

    run: Callable[[pd.DataFrame], Any]
    tolerance: float = 1e-6


def _table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(_ROWS, 131))).add_prefix("x")
    group = np.arange(_ROWS) % 20
    rate = np.exp(table["x0"] / 2 - table["x1"] / 4) * rng.gamma(2, 0.5, 20)[group]
    life, follow_up = rng.exponential(size=_ROWS) / rate, rng.exponential(3, _ROWS)
    outcomes = {"time": np.minimum(life, follow_up).round(3) + 0.001, "event": life <= follow_up, "group": group}
    return table.assign(**outcomes, cause=outcomes["event"] * rng.integers(1, 3, _ROWS), arm=group % 2)


def _estimates(fit: Any) -> Any:
    return fit.summary()[["coef", "se"]]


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
}


@contextmanager
def _compiling(when: str) -> Iterator[None]:
    before, os.environ["SURVJAX_COMPILE"] = os.environ.get("SURVJAX_COMPILE", "auto"), when
    try:
        yield
    finally:
        os.environ["SURVJAX_COMPILE"] = before


def _timed(job: Job, table: pd.DataFrame) -> tuple[np.ndarray, float]:
    started = time.perf_counter()
    return np.asarray(job.run(table), float), time.perf_counter() - started


def _line(job: Job, table: pd.DataFrame, expected: np.ndarray, device: Any) -> tuple[str, bool]:
    """One device's times and verdict."""
    try:
        with _compiling("always"), jax.default_device(device):
            found, first = _timed(job, table)
            _, again = _timed(job, table)
    except Exception as error:  # one family's fault on a device must not hide how the others do
        return f"FAILED: {type(error).__name__}: {str(error).partition(os.linesep)[0]}", False
    gap = np.max(np.abs(found - expected) / np.maximum(np.abs(expected), 1))
    return f"{first:7.2f} {again:9.4f} {gap:11.0e}  {'ok' if gap <= job.tolerance else 'DIFFERS'}", gap <= job.tolerance


def check(jobs: dict[str, Job] = JOBS) -> bool:
    """Print a line for each job and device, and say whether all agree."""
    cpus = jax.local_devices(backend="cpu")
    table = _table()
    faults = 0
    accelerators = [device for device in jax.local_devices() if device.platform != "cpu"]
    print(f"jax {jax.__version__}; {', '.join(f'{device} ({device.device_kind})' for device in cpus + accelerators)}")
    if not accelerators:
        print("JAX sees no accelerator, so only the CPU is checked. For an NVIDIA card, install survjax[cuda].")
    print(f"\n{'Job':17}{'Device':9}{'First s':>7} {'Again s':>9} {'Difference':>11}")
    with quietly(True):
        for name, job in jobs.items():
            with _compiling("never"), jax.default_device(cpus[0]):
                expected, _ = _timed(job, table)
            for device in cpus + accelerators:
                line, agrees = _line(job, table, expected, device)
                faults += not agrees
                print(f"{name:17}{device!s:9}{line}", flush=True)
    print(f"\n{faults} of these failed or differ from NumPy." if faults else "\nAll answers agree with NumPy's.")
    return not faults

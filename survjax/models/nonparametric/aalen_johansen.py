"""`aalen_johansen`: cumulative incidence by group, with no model."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.competing.incidence import aalen_johansen_errors
from survjax.frames.causes import read_causes
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.subjects import check_subjects
from survjax.models.common.curves import Curves, Steps, check_size, steps_of, with_origin
from survjax.models.common.display import Printable
from survjax.models.common.incidences import Incidences, labelled_curves
from survjax.models.common.sample import case_weights, general_risk_sets, pad, padded_risk_sets
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def _estimate(
    risk: core.RiskSets, cause: Array, n_causes: int, weights: Array, cluster: Array, start: Array | None
) -> list[Array]:
    found = (
        core.aalen_johansen(risk, cause, n_causes, weights),
        aalen_johansen_errors(risk, cause, n_causes, weights, cluster, start),
    )
    return [jnp.column_stack(part) for part in found]


def aalen_johansen(
    formula: str,
    data: Any,
    censored: Any = 0,
    *,
    causes: Any = None,
    id: Any = None,
    weights: Any = None,
    cluster: Any = None,
    merge_times: bool = True,
) -> "AalenJohansen":
    """Cumulative incidence for each combination of the terms' values: "Surv(time, cause) ~ sex", or "~ 1".

    Arguments are as in `competing_risks`. As in R, standard errors are the infinitesimal jackknife's: over clusters,
    or else the subjects in `id`, or else rows.
    """
    frame = build_frame(
        formula,
        data,
        weights,
        cluster,
        merge_times=merge_times,
        specials=("strata", "cluster"),
        causes=True,
        groups=True,
    )
    frame, labels = read_causes(frame, data, censored, causes)
    subjects = check_subjects(frame, data, id)
    frame = replace(frame, cluster=subjects) if frame.cluster is None else frame
    size = padded_size(len(frame))
    risk = padded_risk_sets(size, frame.time, frame.status > 0, frame.start, frame.strata)
    units = pad(np.arange(len(frame)) if frame.cluster is None else frame.cluster, size)
    start = None if frame.start is None else pad(frame.start, size)
    steps, positions = steps_of(risk, len(frame))
    status, weights = pad(frame.status, size), pad(case_weights(frame), size)
    found = run(_estimate, general_risk_sets(risk), status, len(labels), weights, units, start)
    estimate, se = (with_origin(values[positions]) for values in found)
    estimate[-1, 0] = 1
    return AalenJohansen(labels, frame, steps, estimate, se)


@dataclass(frozen=True, repr=False, eq=False)
class AalenJohansen(Printable):
    """Aalen-Johansen curves."""

    causes: tuple
    _frame: ModelFrame
    _steps: Steps
    _estimate: np.ndarray
    _se: np.ndarray

    @property
    def groups(self) -> pd.Index:
        """The name of each group."""
        return self._frame.group_labels

    def predict_incidence(self, times: Any = None, *, level: float = 0.95, interval: str = "log") -> Incidences:
        """Each cause's `Curves`, with a row for each group, at `times` or at every failure time."""
        return self._curves(times, level, interval)[1]

    def predict_survival(self, times: Any = None, *, level: float = 0.95, interval: str = "log") -> Curves:
        """Each group's probability of no failure from any cause."""
        return self._curves(times, level, interval)[0]

    def plot(self, ax: Any = None, row: int = 0) -> Any:
        """The stacked incidences of one group, by position. Returns the axes."""
        times = self._steps.requested(None)
        return self.predict_incidence(np.minimum(times, self._steps.last_seen[row])).plot(ax, row)

    def _curves(self, times: Any, level: float, interval: str) -> tuple[Curves, Incidences]:
        times = self._steps.requested(times)
        check_size(len(self.groups), len(times) * (len(self.causes) + 1))
        jumps = self._steps.locate(times[None, :], np.arange(len(self.groups))[:, None])
        return labelled_curves(times, self._estimate[jumps], self._se[jumps], self.groups, self.causes, level, interval)

    def _blocks(self) -> list[str | pd.DataFrame]:
        last = self._steps.locate(self._steps.last_seen, np.arange(len(self.groups)))
        table = pd.DataFrame(self._estimate[last], self.groups, ["no failure", *map(str, self.causes)])
        table.insert(0, "last time", self._steps.last_seen, allow_duplicates=True)
        return [f"Aalen-Johansen: {self._frame.coding.formula.text}", table.head(30)]

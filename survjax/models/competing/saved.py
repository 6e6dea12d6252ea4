"""A saved competing-risks model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from survjax.frames.coding import Coding
from survjax.frames.stored import value_from_json, value_to_json
from survjax.models.common.curves import Steps
from survjax.models.common.estimates import Estimates
from survjax.models.common.inference import Regression
from survjax.models.competing.curves import CauseValues, CompetingPredictions
from survjax.models.competing.prediction import Hazards
from survjax.models.cox.curves import CoxCurves
from survjax.models.cox.saved import curves_from_json, curves_to_json, without_rows
from survjax.models.saving.document import numbers
from survjax.models.saving.model import SavedModel, read_steps

_LEAST_RUN, _MOST_RUNS = 10, 100  # in a run, no one failure stands out


def _merged(steps: Steps, table: Hazards, times: np.ndarray) -> tuple[Steps, Hazards]:
    """Runs of steps as one, each at the next of the times. Several runs to a time keep the order of the causes."""
    place = np.searchsorted(times, steps.time)
    kept = np.flatnonzero(place < len(times))
    _, first, cell, sizes = np.unique((steps.stratum * len(times) + place)[kept], True, True, True)
    runs = np.maximum(sizes // max(_LEAST_RUN, len(kept) // _MOST_RUNS), 1)
    run = (np.cumsum(runs) - runs)[cell] + (np.arange(len(kept)) - first[cell]) * runs[cell] // sizes[cell]
    heads = np.flatnonzero(np.diff(run, prepend=-1))
    grid = Steps(times[place[kept][heads]], steps.stratum[kept][heads], np.full(len(steps.last_seen), times[-1]))

    def summed(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[kept], heads)

    def mean(values: np.ndarray) -> np.ndarray:
        return summed(values * table.hazard[:, :, None]) / np.maximum(hazard, 1e-300)[:, :, None]

    hazard, shifts = summed(table.hazard), table.shifts
    merged = table._replace(time=grid.time, hazard=hazard, noise=np.sqrt(summed(table.noise**2)))
    return grid, merged._replace(slopes=mean(table.slopes), shifts=None if shifts is None else mean(shifts))


def _without_clusters(table: Hazards) -> Hazards:
    """The same variances, from directions that are no longer those of single clusters."""
    if table.shifts is None:
        return table
    shifts = np.broadcast_to(table.shifts, (*table.hazard.shape, table.root.shape[1]))
    mixed = np.linalg.qr(np.vstack([table.root, shifts.reshape(-1, table.root.shape[1])]).T, "r").T
    return table._replace(root=mixed[: len(table.root)], shifts=mixed[len(table.root) :].reshape(*shifts.shape[:2], -1))


def saved_competing_risks(fit: CompetingPredictions, n: int, times: np.ndarray | None) -> "SavedCompetingRisks":
    """A fit without its rows. Rates tell no time of failure, and so need no coarsening."""
    baseline: Any
    if fit._hazards is None:
        baseline = [without_rows(curves, times) for curves in fit._subdistributions]
    elif fit._has_rates:
        ends = np.unique(np.append(np.maximum(() if fit._cuts is None else fit._cuts, 0), 0))
        table = fit._hazards(2 * ends[-1:] + 1)[1]
        widths, table = np.diff(table.time), table.map_steps(lambda values: values[1:])
        steps = Steps(table.time, np.zeros(len(widths), int), table.time[-1:])
        baseline, times = (steps, table._replace(hazard=table.hazard / widths[:, None])), None
    else:
        steps, table = fit._hazards(np.zeros(1))
        steps, table = (steps, table) if times is None else _merged(steps, table, times)
        baseline = steps, _without_clusters(table)
    shared = fit._estimates, fit._coding, n, times
    return SavedCompetingRisks(*shared, fit.model, fit.causes, fit._cuts, fit._cause_values, fit._columns, baseline)


@dataclass(frozen=True, repr=False, eq=False)
class SavedCompetingRisks(SavedModel, CompetingPredictions, Regression):
    """A competing-risks model from a file."""

    model: str
    causes: tuple
    _cuts: np.ndarray | None
    _values: CauseValues
    _stored_columns: np.ndarray
    _baseline: Any  # Fine-Gray curves; or `Steps` and `Hazards`, which for a model of rates hold each period's
    _KIND: ClassVar[str] = "competing-risks"

    @property
    def _columns(self) -> np.ndarray:
        return self._stored_columns

    @property
    def _subdistributions(self) -> list[CoxCurves]:
        return self._baseline

    @property
    def _hazards(self) -> Callable | None:
        return None if self.model == "fine-gray" else self._hazards_to

    def _hazards_to(self, needed: np.ndarray) -> tuple[Steps, Hazards]:
        if not self._has_rates:
            return self._baseline
        cuts, rates = self._baseline[0].time[:-1], self._baseline[1]
        time = np.unique(np.concatenate([[0], cuts, np.clip(needed, 0, 1e30)]))
        table = rates.map_steps(lambda values: values[np.searchsorted(cuts, time)])
        steps = Steps(time, np.zeros(len(time), int), time[-1:])
        return steps, table._replace(time=time, hazard=table.hazard * np.diff(time, prepend=0)[:, None])

    def _default_times(self) -> np.ndarray:
        if self._has_rates:
            raise ValueError("A saved model of rates does not know how long its follow-up was. Give the times.")
        steps = [curves.steps for curves in self._baseline] if self._hazards is None else self._baseline[:1]
        return np.unique(np.concatenate([own.requested(None) for own in steps]))

    def _content(self) -> dict[str, Any]:
        content = {"kind": self.model, "causes": value_to_json(list(self.causes)), "cuts": self._cuts}
        content |= {"censored": value_to_json(self._values.censored), "columns": self._columns}
        content["status_values"] = value_to_json(list(map(list, self._values.labels.items())))
        if self._hazards is None:
            return content | {"baseline": [curves_to_json(c) | {"covariance": c.covariance} for c in self._baseline]}
        steps, table = self._baseline
        names = ("hazard", "noise", "slopes", "centre", "root", "shifts")
        return content | {"baseline": asdict(steps) | {name: getattr(table, name) for name in names}}

    @classmethod
    def _from_content(
        cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any
    ) -> "SavedCompetingRisks":
        causes = tuple(value_from_json(content["causes"]))
        stored = content["baseline"]
        p = len(coding.design.names)
        columns = numbers(content["columns"], len(causes), p).astype(int)
        total = len(estimates.coef)
        baseline: Any
        if content["kind"] == "fine-gray":
            pairs = zip(stored, estimates.coef[columns], strict=True)
            baseline = [curves_from_json(own, coding, coef, numbers(own["covariance"], p, p)) for own, coef in pairs]
        else:
            steps = read_steps(stored, coding)
            shape = (len(steps.time), len(causes))
            root = np.array(stored["root"], float).reshape(total, -1 if total else 0)
            table = Hazards(
                steps.time,
                numbers(stored["hazard"], *shape),
                numbers(stored["noise"], shape[0], -1, shape[1]),
                numbers(stored["slopes"], *shape, total),
                numbers(stored["centre"], len(causes), p),
                estimates.coef[columns],
                np.eye(total)[columns],
                root,
                stored["shifts"] and numbers(stored["shifts"], *shape, -1),
            )
            baseline = steps, table
        values = CauseValues(value_from_json(content["censored"]), dict(value_from_json(content["status_values"])))
        cuts = None if content["cuts"] is None else numbers(content["cuts"], -1)
        return cls(estimates, coding, n, times, content["kind"], causes, cuts, values, columns, baseline)

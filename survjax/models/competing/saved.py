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
from survjax.models.saving.document import numbers, rising
from survjax.models.saving.model import SavedModel, read_steps
from survjax.models.saving.pooling import FEWEST, Counts, Pooling, cells_of, counts_at

_MOST_RUNS = 200


def _runs(cells: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """Each step's run. A cell has several, of like numbers of failures, which keep the order of the causes."""
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    sizes, earlier = np.bincount(cell, failures).astype(int), np.cumsum(failures) - failures
    runs = np.maximum(sizes // max(FEWEST, failures.sum() // _MOST_RUNS), 1)
    return (np.cumsum(runs) - runs)[cell] + (earlier - earlier[first][cell]) * runs[cell] // sizes[cell]


def _merged(steps: Steps, table: Hazards, times: np.ndarray, counts: list[Counts]) -> tuple[Steps, Hazards]:
    """Runs of pooled steps as one, each at the next of the times. There are counts for each cause, or one for all."""
    kept, cells = cells_of(steps, times)
    table, strata = table.map_steps(lambda values: values[kept]), steps.stratum[kept]
    runs = _runs(cells, sum(own.failures[kept] for own in counts))  # type: ignore[arg-type]
    heads = np.flatnonzero(np.diff(runs, prepend=-1))
    causes = table.hazard.shape[1]
    poolings = [
        Pooling(counts[k % len(counts)].take(kept), cells, strata, table.hazard[:, k], runs) for k in range(causes)
    ]
    hazard = np.add.reduceat(np.column_stack([pooling.hazard for pooling in poolings]), heads)

    def mean(values: np.ndarray) -> np.ndarray:
        products = values * table.hazard[:, :, None]
        pooled = np.stack([pooling.weighted(products[:, k]) for k, pooling in enumerate(poolings)], axis=1)
        return np.add.reduceat(pooled, heads) / np.maximum(hazard, 1e-300)[:, :, None]

    squares = np.stack([pooling.variance(table.noise[:, :, k] ** 2) for k, pooling in enumerate(poolings)], axis=2)
    grid = Steps(times[cells[heads] % len(times)], strata[heads], np.full(len(steps.last_seen), times[-1]))
    merged = table._replace(time=grid.time, hazard=hazard, noise=np.sqrt(np.add.reduceat(squares, heads)))
    return grid, merged._replace(slopes=mean(table.slopes), shifts=None if table.shifts is None else mean(table.shifts))


def _without_clusters(table: Hazards) -> Hazards:
    """The same variances, from directions that are no longer those of single clusters."""
    if table.shifts is None:
        return table
    shifts = np.broadcast_to(table.shifts, (*table.hazard.shape, table.root.shape[1]))
    mixed = np.linalg.qr(np.vstack([table.root, shifts.reshape(-1, table.root.shape[1])]).T, "r").T
    return table._replace(root=mixed[: len(table.root)], shifts=mixed[len(table.root) :].reshape(*shifts.shape[:2], -1))


def saved_competing_risks(fit: Any, n: int, times: np.ndarray | None) -> "SavedCompetingRisks":
    """A fit without its rows. Rates tell no time of failure, and so need no coarsening."""
    baseline: Any
    if fit._hazards is None:
        baseline = [without_rows(own._curves, times, own._counts) for own in fit._joint.fits.values()]
    elif fit._has_rates:
        ends = np.unique(np.append(np.maximum(() if fit._cuts is None else fit._cuts, 0), 0))
        table = fit._hazards(2 * ends[-1:] + 1)[1]
        widths, table = np.diff(table.time), table.map_steps(lambda values: values[1:])
        steps = Steps(table.time, np.zeros(len(widths), int), table.time[-1:])
        baseline, times = (steps, table._replace(hazard=table.hazard / widths[:, None])), None
    else:
        steps, table = fit._hazards(np.zeros(1))
        if times is not None:
            status, ties = fit._fitted.status, fit._options.ties if fit._options else "efron"
            marks = [status == k + 1 for k in range(len(fit.causes))] if fit.model == "cox" else [status > 0]
            steps, table = _merged(steps, table, times, [counts_at(steps, fit._fitted, own, ties) for own in marks])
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
            baseline = [
                curves_from_json(own, coding, coef, numbers(own["covariance"], p, p, may_lack=True))
                for own, coef in pairs
            ]
        else:
            steps = read_steps(stored, coding)
            shape = (len(steps.time), len(causes))
            root = np.array(stored["root"], float).reshape(total, -1 if total else 0)
            table = Hazards(
                steps.time,
                numbers(stored["hazard"], *shape),
                numbers(stored["noise"], shape[0], -1, shape[1], may_lack=True),
                numbers(stored["slopes"], *shape, total, may_lack=True),
                numbers(stored["centre"], len(causes), p),
                estimates.coef[columns],
                np.eye(total)[columns],
                root,
                stored["shifts"] and numbers(stored["shifts"], *shape, -1, may_lack=True),
            )
            if (table.hazard < 0).any():
                raise ValueError("a hazard is negative")
            baseline = steps, table
        values = CauseValues(value_from_json(content["censored"]), dict(value_from_json(content["status_values"])))
        cuts = None if content["cuts"] is None else rising(numbers(content["cuts"], -1))
        return cls(estimates, coding, n, times, content["kind"], causes, cuts, values, columns, baseline)

"""The counts and cells by which a saved model pools its baseline, and the pooling of cause-specific hazards."""

import numpy as np

from survjax.core.competing.prediction import Hazards
from survjax.core.curves.pooling import FEWEST, Counts, Pooling
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps
from survjax.frames.strata import as_pairs

_MOST_RUNS = 200


def counts_at(steps: Steps, frame: ModelFrame, fails: np.ndarray, ties: str) -> Counts:
    """Those of a frame, in which the marked rows fail."""
    strata, moments = frame.stratum_codes, as_pairs(steps.stratum, steps.time)
    ended = np.searchsorted(np.sort(as_pairs(strata, frame.time)), moments)
    entered = np.searchsorted(np.sort(as_pairs(strata, -1.0 if frame.start is None else frame.start)), moments)
    failures = np.bincount(steps.locate_observed(frame.time[fails], strata[fails]), minlength=len(moments))
    at_risk = entered - ended
    harmonic = np.append(0, np.cumsum(1 / np.arange(1, len(frame) + 1)))
    jump = harmonic[at_risk] - harmonic[at_risk - failures] if ties == "efron" else failures / at_risk
    return Counts(
        failures, at_risk, jump, failures if frame.start is None else np.minimum(failures, _turnover(steps, frame))
    )


def _turnover(steps: Steps, frame: ModelFrame) -> np.ndarray:
    """By how many rows each step's risk set differs from the next. A row that goes on with the same values is none."""
    assert frame.start is not None
    values = np.unique(frame.X, axis=0, return_inverse=True)[1].ravel()
    places = steps.locate_observed(np.append(frame.time, frame.start), np.tile(frame.stratum_codes, 2))
    keys, key = np.unique(as_pairs(places, np.tile(values, 2)), return_inverse=True)
    net = np.bincount(key, np.repeat([1, -1], len(frame)))
    return np.bincount(keys.real.astype(int) + 1, np.abs(net), len(steps.time) + 1)[1:]


def cells_of(steps: Steps, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps up to the last of the times; and for each, a number that tells its stratum and the next time."""
    place = np.searchsorted(steps.snapped(times), steps.time)
    kept = np.flatnonzero(place < len(times))
    return kept, (steps.stratum * len(times) + place)[kept]


def _like_runs(cells: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """Each step's run. A cell has several, of like numbers of failures, which keep the order of the causes."""
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    sizes = np.bincount(cell, failures).astype(int)
    earlier = np.cumsum(failures) - failures
    runs = np.maximum(sizes // max(FEWEST, failures.sum() // _MOST_RUNS), 1)
    return (np.cumsum(runs) - runs)[cell] + (earlier - earlier[first][cell]) * runs[cell] // sizes[cell]


def merged_hazards(steps: Steps, table: Hazards, times: np.ndarray, counts: list[Counts]) -> tuple[Steps, Hazards]:
    """Runs of pooled steps as one, each at the next of the times. There are counts for each cause, or one for all."""
    kept, cells = cells_of(steps, times)
    table = table.map_steps(lambda values: values[kept])
    strata = steps.stratum[kept]
    runs = _like_runs(cells, sum(own.failures[kept] for own in counts))  # type: ignore[arg-type]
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

"""The counts and cells by which a saved model pools its baseline, and the pooling of cause-specific hazards."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from survjax.core.curves.pooling import FEWEST, MOST_RUNS, Counts, Pooling, like_runs
from survjax.core.curves.spreading import Spreading
from survjax.core.multistate.prediction import Hazards
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps
from survjax.frames.snapping import snapped
from survjax.frames.strata import as_pairs

_WIDEST_GAP = 0.1  # a curve leaves pointwise limits by less than this in ordinary small strata


def counts_at(steps: Steps, frame: ModelFrame, fails: np.ndarray, ties: str) -> Counts:
    """Those of a frame, in which the marked rows fail. A cluster may be one patient, so its like rows count once."""
    strata, moments = frame.stratum_codes, as_pairs(steps.stratum, steps.time)
    start = np.full(len(frame), -1.0) if frame.start is None else frame.start

    def count(at_risk: np.ndarray | slice, failing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entered, ended = (
            np.searchsorted(np.sort(as_pairs(strata, own)[at_risk]), moments) for own in (start, frame.time)
        )
        places = steps.locate_observed(frame.time[failing], strata[failing])
        return entered - ended, np.bincount(places, minlength=len(moments))

    at_risk, failures = count(slice(None), fails)
    harmonic = np.append(0, np.cumsum(1 / np.arange(1, len(frame) + 1)))
    jump = harmonic[at_risk] - harmonic[at_risk - failures] if ties == "efron" else failures / np.maximum(at_risk, 1)
    if frame.cluster is not None:
        at_risk, failures = count(_firsts(frame, start, frame.time), fails & _firsts(frame, fails, frame.time))
    return Counts(
        failures, at_risk, jump, failures if frame.start is None else np.minimum(failures, _turnover(steps, frame))
    )


def _firsts(frame: ModelFrame, *columns: np.ndarray) -> np.ndarray:
    """Marks the first of the rows that have a cluster, a stratum and these values in common."""
    return ~pd.DataFrame(dict(enumerate((frame.units, frame.stratum_codes, *columns)))).duplicated().to_numpy()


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


def ends_on(steps: Steps, times: np.ndarray) -> np.ndarray:
    """The last of the times that each stratum's follow-up reaches, or else zero."""
    return np.append(0, times)[np.searchsorted(snapped(times, np.sort(steps.last_seen)), steps.last_seen, "right")]


def spans_of(frame: ModelFrame) -> np.ndarray:
    """When each stratum's follow-up begins and ends, as the means of its first and its last few: (2, strata)."""

    def mean_of_least(values: np.ndarray) -> np.ndarray:
        own = pd.Series(values)[_firsts(frame, values)].sort_values()
        own = own.groupby(frame.stratum_codes[own.index]).head(FEWEST)
        groups = own.groupby(frame.stratum_codes[own.index])
        return groups.mean().clip(groups.min(), groups.max()).to_numpy()  # rounding must not move a time that all share

    begins = mean_of_least(np.zeros(len(frame)) if frame.start is None else frame.start)
    return np.array([begins, -mean_of_least(-frame.time)])


def summed_at(places: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the values at each of so many places."""
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, places, values)
    return sums


def joined_steps(spreadings: list[Spreading], ends: np.ndarray) -> tuple[Steps, list[np.ndarray]]:
    """The distinct steps of several, and the places of each one's among them. It refuses any that are too far off."""
    if (gap := max(own.gap for own in spreadings)) > _WIDEST_GAP:
        raise ValueError(
            f"Pooled so that no patient can be read, a curve would lie {gap:.2f} outside the fit's 95% interval, as "
            "when few are at risk at some events. Merge strata, or save it with times=; or give exact=True, and guard "
            "the file as you do the data."
        )
    moments, places = np.unique(
        np.concatenate([as_pairs(own.stratum, own.time) for own in spreadings]), return_inverse=True
    )
    steps = Steps(moments.imag.copy(), moments.real.astype(int), ends)
    return steps, np.split(places, np.cumsum([len(own.time) for own in spreadings[:-1]]))


def spread_hazards(steps: Steps, table: Hazards, spans: np.ndarray, counts: list[Counts]) -> tuple[Steps, Hazards]:
    """Each cause's steps, pooled and spread over time. There are counts for each cause, or one for all."""
    causes = range(table.hazard.shape[1])
    own = [Spreading(counts[k % len(counts)], steps.time, steps.stratum, spans, table.hazard[:, k]) for k in causes]
    grid, places = joined_steps(own, spans[1])

    def by_cause(values: Callable[[int], np.ndarray]) -> np.ndarray:
        return np.stack([summed_at(places[k], values(k), len(grid.time)) for k in causes], axis=1)

    hazard = by_cause(lambda k: own[k].hazard)

    def mean(values: np.ndarray) -> np.ndarray:
        products = by_cause(lambda k: own[k].weighted(values[:, k] * table.hazard[:, k, None]))
        return products / np.maximum(hazard, 1e-300)[:, :, None]

    noise = np.sqrt(by_cause(lambda k: own[k].variance(table.noise[:, :, k] ** 2))).swapaxes(1, 2)
    shifts = None if table.shifts is None else mean(table.shifts)
    table = table._replace(parts=None if table.parts is None else np.ones(len(grid.time)))
    return grid, table._replace(time=grid.time, hazard=hazard, noise=noise, slopes=mean(table.slopes), shifts=shifts)


def merged_hazards(steps: Steps, table: Hazards, times: np.ndarray, counts: list[Counts]) -> tuple[Steps, Hazards]:
    """Runs of pooled steps as one, each at the next of the times. There are counts for each cause, or one for all."""
    kept, cells = cells_of(steps, times)
    table = table.map_steps(lambda values: values[kept])
    strata = steps.stratum[kept]
    failures = np.sum([own.failures[kept] for own in counts], axis=0)
    runs = like_runs(cells, failures, max(FEWEST, failures.sum() // MOST_RUNS))
    heads = np.flatnonzero(np.diff(runs, prepend=-1))
    causes = table.hazard.shape[1]
    poolings = [
        Pooling(counts[k % len(counts)].take(kept), cells, strata, table.hazard[:, k], runs) for k in range(causes)
    ]
    pooled = np.column_stack([pooling.hazard for pooling in poolings])
    hazard, parts = np.add.reduceat(pooled, heads), None
    if table.parts is not None:  # so many equal steps have nearly the product of the run's
        parts = np.maximum(hazard.sum(axis=1) ** 2 / np.add.reduceat(pooled.sum(axis=1) ** 2 + 1e-300, heads), 1)

    def mean(values: np.ndarray) -> np.ndarray:
        products = values * table.hazard[:, :, None]
        pooled = np.stack([pooling.weighted(products[:, k]) for k, pooling in enumerate(poolings)], axis=1)
        return np.add.reduceat(pooled, heads) / np.maximum(hazard, 1e-300)[:, :, None]

    squares = np.stack([pooling.variance(table.noise[:, :, k] ** 2) for k, pooling in enumerate(poolings)], axis=2)
    grid = Steps(times[cells[heads] % len(times)], strata[heads], ends_on(steps, times))
    merged = table._replace(time=grid.time, hazard=hazard, noise=np.sqrt(np.add.reduceat(squares, heads)))
    merged = merged._replace(parts=parts)
    return grid, merged._replace(slopes=mean(table.slopes), shifts=None if table.shifts is None else mean(table.shifts))

"""Survival, hazards, quantiles and restricted means from any `Predictor`, in blocks of bounded memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from survjax.core.inference.bands import (
    INTERVALS,
    Bands,
    log_bands,
    probability_bands,
    survival_bands,
    wald_bands,
)
from survjax.core.inference.quantiles import FLAT
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.quadrature import gauss_legendre
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers
from survjax.frames.rows.paths import Paths
from survjax.messages import show_rows, warn
from survjax.models.contracts.predictor import Grid, Hazard, Predictor
from survjax.models.prediction.follow_up import FollowUp
from survjax.runtime.jobs import progress_bar

_BLOCK_CELLS, _PROBES, _NODES = 2**21, 256, 12
SLACK = 0.01  # by which curves past their follow-up may move a mean probability


@np.errstate(all="ignore")
def by_blocks(
    work: Callable[[Paths], Sequence[np.ndarray]], paths: Paths, cells: int, progress: bool | None = None
) -> list[np.ndarray]:
    """The arrays that `work` gives, with a row for each curve. Those of incomplete rows are NaN."""
    size = max(_BLOCK_CELLS // max(cells, 1), 1)
    found: list[np.ndarray] = []
    with progress_bar(len(paths), 4 * len(paths) * cells, progress, "curves") as advance:
        for low in range(0, max(len(paths), 1), size):
            block = paths.take(slice(low, low + size))
            parts = work(block)
            found = found or [np.empty((len(paths), *np.shape(part)[1:])) for part in parts]
            for whole, part in zip(found, parts):
                whole[low : low + size] = part
                whole[low : low + size][~block.complete] = np.nan
            advance(size)
    return found


def within_follow_up(predictor: Predictor, paths: Paths) -> Paths:
    """The paths, in which a curve that would start where the data have ended is unknown, with a warning."""
    if paths.after is None:
        return paths
    is_late = (paths.since >= predictor.grid(paths).end)[:, 0] & paths.complete
    if is_late.any():
        warn(
            f"after= lies at or past the end of follow-up in {show_rows(paths.labels, is_late)}, so nothing "
            "later is known, and the result is NaN. Use an earlier time."
        )
    return replace(paths, rows=paths.rows._replace(complete=paths.rows.complete & ~is_late.repeat(len(paths.starts))))


def ends_of(predictor: Predictor, paths: Paths) -> np.ndarray:
    """When each curve's follow-up ends."""
    return np.broadcast_to(np.ravel(predictor.grid(paths).end), len(paths))


def survival_at_ends(predictor: Predictor, paths: Paths) -> np.ndarray:
    """The most that each curve could still fall, after its follow-up."""
    if not predictor.CAN_REACH_ZERO and predictor.shared_steps is not None:  # that would pass over every step
        return np.ones(len(paths))

    def work(block: Paths) -> list[np.ndarray]:
        return [predictor.cumulative_hazard(block, ends_of(predictor, block)[:, None], errors=False).estimate[:, 0]]

    return np.exp(-by_blocks(work, paths, predictor.cells(paths, 1), progress=False)[0])


def follow_up_of(predictor: Predictor, paths: Paths, times: np.ndarray | float, extend: bool) -> FollowUp:
    """Of curves that are wanted at these times. One that has reached zero by its end is settled."""
    known = FollowUp.of(paths.labels, ends_of(predictor, paths), extend, ~paths.complete)
    if predictor.CAN_REACH_ZERO and known.is_past(np.max(times)).any():
        return FollowUp.of(paths.labels, known.ends, extend, survival_at_ends(predictor, paths) == 0)
    return known


def end_of_mean(predictor: Predictor, paths: Paths, weights: np.ndarray, latest: float) -> float:
    """Of curves that each have their own end: until those that have ended could move their weighted mean by `SLACK`."""
    ends = ends_of(predictor, paths)
    if latest <= ends.min():
        return np.inf
    order = np.argsort(ends)
    left = np.cumsum((weights * survival_at_ends(predictor, paths))[order])
    return float(ends[order[min(np.searchsorted(left, SLACK * weights.sum(), "right"), len(ends) - 1)]])


def with_first_event(hazard: Hazard, predictor: Predictor, paths: Paths, times: np.ndarray) -> Hazard:
    """A free baseline's hazard, which where it has yet to move knows what its first step adds."""
    is_waiting = (hazard.estimate == 0) & (times > np.maximum(paths.since, 0))
    if np.any(hazard.first) or not is_waiting.any() or (grid := predictor.grid(paths)).locate is None:
        return hazard
    place, last = grid.locate(np.broadcast_to(paths.since, (len(paths), 1))) + 1, grid.sizes[:, None] - 1
    first = one_event(predictor.cumulative_hazard(paths, grid.at(np.minimum(place, last))))
    return hazard._replace(first=np.where(is_waiting, np.where(first > 0, first, np.inf), 0))


def one_event(step: Hazard) -> np.ndarray:
    """What one event adds to a first step, which may hold several. As for any count, that is variance over mean."""
    return np.where(step.se > 0, np.fmin(step.estimate, step.se**2 / step.estimate), step.estimate)


def survival_of(hazard: Hazard, z: float, interval: str) -> Bands:
    """With limits on the scale that `interval` names, or for "standard" on the model's own."""
    own = interval == "standard"
    bands = survival_bands(hazard.estimate, hazard.se, z, "log-log" if own else interval)
    if own and hazard.limits is not None:
        upper, lower = np.exp(-hazard.limits(z))
        return bands._replace(se=np.where(np.isinf(hazard.estimate), 0, bands.se), lower=lower, upper=upper)
    # The score limit of a Poisson count of zero.
    return bands._replace(lower=bands.lower * np.exp(-(z**2) * hazard.first))


def hazard_of(hazard: Hazard, z: float) -> Bands:
    """With limits on the log scale, or on the model's own."""
    estimate, se, lower, upper = log_bands(hazard.estimate, hazard.se + np.zeros_like(hazard.estimate), z)
    lower, upper = (lower, upper + z**2 * hazard.first) if hazard.limits is None else hazard.limits(z)
    return Bands(estimate, se, lower, upper)


def incidence_of(estimate: np.ndarray, se: np.ndarray, first: np.ndarray, z: float, interval: str) -> Bands:
    """Args: first: as in `Hazard`."""
    bands = probability_bands(estimate, se, z, interval)
    return bands._replace(upper=bands.upper - np.expm1(-(z**2) * first))


def risks(predictor: Predictor, rows: NewRows, times: np.ndarray) -> np.ndarray:
    """The probability of the event by each time: rows x times."""

    def work(block: Paths) -> list[np.ndarray]:
        return [-np.expm1(-predictor.cumulative_hazard(block, times[None], errors=False).estimate)]

    return by_blocks(work, Paths(rows), predictor.cells(Paths(rows), len(times)))[0]


@np.errstate(all="ignore")
def expected_since_entry(predictor: Predictor, frame: ModelFrame) -> np.ndarray:
    """Each row's cumulative hazard over its own time at risk, as a column."""
    paths = Paths(frame.as_new_rows(), after=frame.start)
    return predictor.cumulative_hazard(paths, frame.time[:, None], errors=False).estimate


def step_hazard(predictor: Predictor, paths: Paths, times: np.ndarray) -> Hazard:
    """The hazard taken as constant between steps (Collett, 3.17). It is too noisy an estimate to have an se."""
    grid = predictor.grid(paths)
    assert grid.locate is not None
    place, last = grid.locate(times), grid.sizes[:, None] - 1
    before, now, later = (grid.at(np.clip(place + k, -1, last)) for k in (-1, 0, 1))
    low, high = (predictor.cumulative_hazard(paths, edge, errors=False).estimate for edge in (before, now))
    return Hazard(np.where(place < 0, 0, -np.expm1(low - high) / np.where(place < last, later - now, np.nan)))


def read_shares(q: Numbers) -> np.ndarray:
    """The shares who have had the event by the quantiles."""
    shares = np.atleast_1d(q)
    if shares.dtype.kind not in "iuf" or shares.ndim != 1 or not (len(shares) and ((shares > 0) & (shares < 1)).all()):
        raise ValueError(f"The quantile must lie between 0 and 1, such as 0.5 or [0.25, 0.75], not {q!r}.")
    return shares.astype(float)


def quantile_table(found: Sequence[np.ndarray], labels: pd.Index, q: Numbers) -> pd.DataFrame:
    """From arrays of curves x quantiles: a row for each curve, or if `q` is a list, for each curve and quantile."""
    names = ("estimate", "lower", "upper") if len(found) == 3 else Bands._fields
    if np.ndim(q):
        keys = labels.to_flat_index().repeat(np.size(q)), np.tile(q, len(labels))
        labels = pd.MultiIndex.from_arrays(keys, names=[labels.name or "row", "q"])
    return pd.DataFrame(dict(zip(names, map(np.ravel, found))), labels)


def step_quantiles(bands: Callable[[np.ndarray], Bands], grid: Grid, shares: np.ndarray) -> list[np.ndarray]:
    """When survival and its limits first reach 1 - q. As in R, a curve that is flat at that value gives the midpoint.

    Limits need not fall steadily, so this probes many steps for the first crossing before it bisects.
    """

    def curves(places: np.ndarray) -> np.ndarray:
        estimate, _, lower, upper = bands(grid.at(places))
        return np.stack([estimate, lower, upper], axis=1)

    last = grid.sizes[:, None] - 1
    limits = np.append(1 - shares + FLAT, 1 - shares - FLAT)
    probes = (np.linspace(0, 1, min(_PROBES, grid.sizes.max(initial=1))) * last).round().astype(int)
    probes = np.minimum(probes, last)
    below = curves(probes)[:, :, None, :] < limits[:, None]
    below = below.reshape(len(below), 3 * len(limits), probes.shape[1])
    first, crosses = below.argmax(axis=2), below.any(axis=2)
    high = np.take_along_axis(probes, first, 1)
    low = np.where(first > 0, np.take_along_axis(probes, first - 1, 1) + 1, high)
    searches = np.arange(3 * len(limits))
    while (low < high).any():
        middle = (low + high) // 2
        is_below = curves(middle)[:, searches // len(limits), searches] < np.tile(limits, 3)
        low, high = np.where(is_below, low, np.minimum(middle + 1, high)), np.where(is_below, middle, high)
    reached, passed = np.where(crosses, grid.at(high), np.nan).reshape(-1, 3, 2, len(shares)).transpose(2, 1, 0, 3)
    return list((reached + np.where(np.isnan(passed), grid.end, passed)) / 2)


def times_reaching(hazard: Callable[[np.ndarray], np.ndarray], target: np.ndarray, rounds: int = 54) -> np.ndarray:
    """When cumulative hazards reach their targets, by bisection over all floats; infinite if they never do."""
    low, high = np.full(target.shape, -460.0), np.full(target.shape, 460.0)
    for _ in range(rounds):
        middle = (low + high) / 2
        is_short = hazard(1e-100 * np.sinh(middle)) < target
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.where(high < 460, 1e-100 * np.sinh(high), np.inf)


def _smooth_quantiles(predictor: Predictor, paths: Paths, shares: np.ndarray, z: float) -> Bands:
    """The delta method is for log time, or for time if that can be negative."""
    target = np.tile(-np.log1p(-shares), (len(paths), 1))
    times = times_reaching(lambda at: predictor.cumulative_hazard(paths, at, errors=False).estimate, target)
    is_known, times = np.isfinite(times), np.where(np.isfinite(times), times, 1)
    slope = predictor.cumulative_hazard(paths, times + 1e-6 * np.abs(times), errors=False).estimate - target
    se = predictor.cumulative_hazard(paths, times).se * 1e-6 * np.abs(times) / slope
    bands = wald_bands if np.any(predictor.grid(paths).origin) else log_bands
    return bands(np.where(is_known, times, np.nan), np.where(is_known, se, np.nan), z)


def quantiles(
    predictor: Predictor, paths: Paths, q: Numbers, z: float, interval: str | None, progress: bool | None
) -> pd.DataFrame:
    """The times by which the shares `q` have had the event, with limits."""
    check_option("interval", interval, (None, *INTERVALS))
    shares = read_shares(q)

    def work(block: Paths) -> Sequence[np.ndarray]:
        if interval in (None, "log") and (exact := predictor.exact_quantiles(block, shares, z)):
            return exact
        if (grid := predictor.grid(block)).locate is not None:
            return step_quantiles(
                lambda at: survival_of(predictor.cumulative_hazard(block, at), z, interval or "log-log"), grid, shares
            )
        if interval not in (None, "log"):
            raise ValueError("A smooth curve's quantiles get their limits by the delta method. Leave interval out.")
        return _smooth_quantiles(predictor, block, shares, z)

    cells = predictor.cells(paths, _PROBES + 32 * len(shares))
    return quantile_table(by_blocks(work, paths, cells, progress), paths.labels, q)


def _pieces(grid: Grid, paths: Paths, tau: float, rate: float) -> np.ndarray:
    """The rising edges, from each curve's origin to tau, between which it is constant or smooth."""
    origin = np.minimum(np.maximum(grid.origin, paths.since), tau)
    edges = grid.at(np.minimum(np.arange(grid.sizes.max(initial=0)), grid.sizes[:, None] - 1))
    parts = [origin, edges[:, (edges < tau).any(axis=0)], np.full((1, 1), tau)]
    if grid.locate is None:  # it may fall steeply at first
        following = np.where(edges > origin, edges, tau).min(axis=1, keepdims=True, initial=tau)
        parts += [paths.starts[None], origin + (following - origin) / 4.0 ** np.arange(1, 9)]
        parts += [origin + 2.0 ** np.arange(-2, 6) / rate] if rate else []
    height = np.broadcast_shapes(*(part.shape[:1] for part in parts))
    return np.sort(np.hstack([np.broadcast_to(part, (*height, part.shape[1])) for part in parts]).clip(origin, tau))


def area_nodes(
    predictor: Predictor, paths: Paths, tau: float, rate: float = 0.0, grid: Grid | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each curve's origin, and the times and widths that give its area from there to tau: steps, or Gauss-Legendre.

    Args: rate: at which the widths are discounted from the origin, continuously.
    """
    grid = grid or predictor.grid(paths)
    if rate and np.any(grid.origin):
        raise ValueError("This model's times may be negative, so they cannot be discounted. Use a dist for log time.")
    edges = _pieces(grid, paths, tau, rate)
    times, widths = (edges[:, :-1], np.diff(edges)) if grid.locate else gauss_legendre(edges, _NODES)
    if rate:
        widths = np.exp(rate * (edges[:, :1] - times)) * (discounted(widths, rate) if grid.locate else widths)
    return edges[:, 0], times, widths


def discounted(spans: np.ndarray, rate: float) -> np.ndarray:
    """What spans of time are worth at their start."""
    return -np.expm1(-rate * spans) / rate if rate else spans


def count_area_nodes(grid: Grid) -> int:
    """About how many of those a curve has."""
    return grid.sizes.max(initial=0) + 2 if grid.locate else (grid.sizes.max(initial=0) + 10) * _NODES


def restricted_means(
    predictor: Predictor, paths: Paths, tau: float, z: float, progress: bool | None, rate: float = 0.0
) -> Bands:
    """The mean of min(T, tau): the area under each curve."""

    def work(block: Paths) -> Bands:
        origin, times, widths = area_nodes(predictor, block, tau, rate)
        areas = widths * np.exp(-predictor.cumulative_hazard(block, times, errors=False).estimate)
        return wald_bands(origin + areas.sum(axis=1), np.sqrt(predictor.variance_of_sum(block, times, areas)), z)

    grid = predictor.grid(paths)
    return Bands(*by_blocks(work, paths, predictor.cells(paths, count_area_nodes(grid), is_sum=True), progress))

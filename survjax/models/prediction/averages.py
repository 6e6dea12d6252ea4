"""What the predictors share in `averaged`: sums over blocks of rows."""

from collections.abc import Callable

import numpy as np

from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps
from survjax.models.contracts.predictor import Predictor, Progress
from survjax.models.prediction.quantities import area_nodes, count_area_nodes

_BLOCK_CELLS, MAX_WORK = 2**21, 10**11


def in_blocks(
    work: Callable[[NewRows, np.ndarray], tuple], rows: NewRows, shares: np.ndarray, cells: int, advance: Progress
) -> list[np.ndarray]:
    """`work` takes some rows with their shares. Its first result has a row for each, and the others are summed."""
    if len(shares) * cells > MAX_WORK:
        raise ValueError(
            f"Rows x event times x coefficients is past the limit of {MAX_WORK:.0e}. Round the times, or average "
            "over a sample of the rows with data=."
        )
    size, by_row, totals = max(_BLOCK_CELLS // max(cells, 1), 8), [], None
    for block in (slice(low, low + size) for low in range(0, len(shares), size)):
        with np.errstate(all="ignore"):
            values, *parts = work(rows.take(block), shares[block])
        by_row.append(values)
        totals = parts if totals is None else [total + part for total, part in zip(totals, parts)]
        advance(len(values))
    return [np.concatenate(by_row), *(totals or ())]


def sums_by_place(places: np.ndarray, weights: np.ndarray, count: int, is_area: bool) -> np.ndarray:
    """The weights, (rows, times), summed at each of `count` steps: for each time, or for all. Place -1 is left out."""
    width = 1 if is_area else weights.shape[1]
    cells = np.broadcast_to((places + 1) * width + np.arange(width), weights.shape)
    return np.bincount(cells.ravel(), weights.ravel(), (count + 1) * width).reshape(count + 1, width)[1:]


def later_sums(values: np.ndarray, steps: Steps) -> np.ndarray:
    """At each step, the sum of the values at it and at the later steps of its stratum. Args: values: (m, steps)."""
    totals = np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
    if len(steps.last_seen) == 1:
        return totals
    return totals - np.pad(totals, ((0, 0), (0, 1)))[:, steps.bounds(steps.stratum)[1]]


def by_hazards(
    predictor: Predictor,
    gradient: Callable[[NewRows, np.ndarray, np.ndarray], tuple],
    rows: NewRows,
    shares: np.ndarray,
    times: np.ndarray,
    is_area: bool,
    advance: Progress,
) -> list[np.ndarray]:
    """The values of `averaged`, and the sums of what `gradient` gives.

    Args: gradient: from rows, times and weights, to derivatives of the weighted sum of their cumulative hazards.
    """

    def work(block: NewRows, own: np.ndarray) -> tuple:
        _, at, widths = area_nodes(predictor, Paths(block), times[0]) if is_area else (None, times[None], 1.0)
        hazard = predictor.cumulative_hazard(Paths(block), at, errors=False).estimate
        risks, slopes = -np.expm1(-hazard) * widths, np.exp(-hazard) * widths
        return risks.sum(axis=1, keepdims=True) if is_area else risks, *gradient(block, at, own[:, None] * slopes)

    first = Paths(rows.take(slice(1)))
    count = count_area_nodes(predictor.grid(first)) if is_area else len(times)
    return in_blocks(work, rows, shares, predictor.cells(first, count, is_sum=True), advance)

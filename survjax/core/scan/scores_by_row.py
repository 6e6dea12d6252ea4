"""The sums behind a block of score tests as two loops over right-censored rows, for a CPU.

They read the markers in their own type and order, and make no array of their size.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.cox.refits.by_row import at_place, carried_on, row_links
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, safe_divide
from survjax.core.scan.scores import MarkerLayout, NullFit, ScoreSums, centred, is_missing_in
from survjax.runtime.platforms import in_one_kernel
from survjax.trees import PyTree


class _Row(NamedTuple):
    place: Array  # among the markers' rows
    weight: Array
    mass: Array
    expected: Array
    loadings: Array  # the residual, and the information in eta times X
    joins: Array | None  # 1 if the next row is in the same stratum
    tied: EitherArray | None  # 1 if the next row dies with this one
    spreads: Array  # at a time's first position, its terms' sums of spread times 1, fraction and fraction squared


def _rows(layout: MarkerLayout, null: NullFit) -> _Row:
    data, spreads = null.data, null.spread[:, None]
    joins, tied = row_links(data.risk, null.mass.dtype, data.terms.fraction is not None)
    if tied is not None:
        powers = jnp.asarray(data.terms.fraction)[:, None] ** jnp.arange(3)[None, :]
        spreads = jax.ops.segment_sum(spreads * powers, data.risk.first, len(spreads))
    loadings = jnp.column_stack([null.residuals, null.information_X])
    return _Row(layout.rows, data.weights, null.mass, null.expected, loadings, joins, tied, spreads)


def _walk(step: Callable, start: PyTree, markers: Array, rows: _Row, fixed: PyTree) -> PyTree:
    """From the last position to the first: state = step(state, row, its markers, fixed)."""

    def advance(done: Array, state: PyTree) -> PyTree:
        row = jax.tree.map(lambda values: at_place(values, len(values) - 1 - done), rows)
        return step(state, row, at_place(markers, row.place), fixed)

    return loops.fori_loop(jnp.int32(0), jnp.int32(len(rows.place)), advance, start)


def _add_totals(totals: tuple, row: _Row, values: Array, code: EitherArray | None) -> tuple:
    is_missing = is_missing_in(values, code) & (row.weight != 0)
    weight = jnp.where(is_missing, 0, row.weight)
    own = jnp.where(weight != 0, values.astype(weight.dtype), 0) * weight, weight, is_missing.astype(weight.dtype)
    return tuple(total + part for total, part in zip(totals, own))


def _add_products(state: tuple, row: _Row, values: Array, fixed: tuple) -> tuple:
    products, second_moment, at_risk, dying, of_means = state
    mean, code = fixed
    marker = centred(values, ~is_missing_in(values, code) & (row.weight != 0), mean)
    at_risk = carried_on(at_risk, row.joins) + row.mass * marker
    of_means += row.spreads[0] * at_risk**2
    if row.tied is not None:
        dying = dying * row.tied + row.mass * marker
        of_means += dying * (row.spreads[2] * dying - 2 * row.spreads[1] * at_risk)
    products += row.loadings[:, None] * marker[None, :]
    return products, second_moment + row.expected * marker**2, at_risk, dying, of_means


def score_sums(markers: Array, layout: MarkerLayout, null: NullFit) -> tuple[ScoreSums, Array]:
    """What their namesake in `scores` gives for the markers once centred, and how many values each lacks."""
    rows = _rows(layout, null)
    zeros = jnp.zeros(markers.shape[1], null.mass.dtype)
    # XLA makes one kernel of so light a loop unasked, and on jax 0.10 aborts if it is asked too.
    total, weight, n_missing = _walk(_add_totals, (zeros,) * 3, markers, rows, layout.code)
    start = jnp.zeros((rows.loadings.shape[1], len(zeros)), zeros.dtype), *(zeros,) * 4
    fixed = safe_divide(total, weight), layout.code
    products, second_moment, *_, of_means = in_one_kernel(partial(_walk, _add_products), start, markers, rows, fixed)
    return ScoreSums(products.T, second_moment, of_means), n_missing

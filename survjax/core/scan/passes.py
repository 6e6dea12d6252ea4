"""The passes that a block of whole fits makes over the rows: on whole arrays, or for a CPU as one loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData
from survjax.core.cox.refits.by_array import cross
from survjax.core.cox.refits.by_row import Row, carried_on, row_links, walk
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import expand
from survjax.core.risk.terms import Terms, row_sums, term_sums
from survjax.core.scan.scores import totals
from survjax.trees import PyTree

Information = Callable[[Array], tuple[Array, Array]]


class ByArray(NamedTuple):
    """Each marker's model. Its weights and terms are common to all, unless rows are dropped.

    Coefficients are (k, p + 1), with the marker's last.
    """

    markers: Array
    weights: Array  # (n, 1 or k)
    terms: Terms
    data: CoxData

    def _sums(self, coef: Array) -> tuple[Array, Array, Array]:
        """The weighted risks, the denominators and the hazards."""
        eta = self.data.X @ coef[:, :-1].T + self.markers * coef[None, :, -1]
        mass = self.weights * jnp.exp(eta + jnp.reshape(self.data.offset, (-1, 1)))
        weight = expand(self.terms.weight, mass)
        denominators = jnp.where(weight != 0, term_sums(mass, self.data.risk, self.terms), 1)
        return mass, denominators, weight / denominators

    def _over_terms(self, values: Array) -> Array:
        return row_sums(values, self.data.risk, self.terms)

    def sums_of_columns(self, row_weights: Array) -> Array:
        """(k, p + 1)."""
        row_weights = jnp.broadcast_to(row_weights, self.markers.shape)
        return jnp.column_stack([cross(self.data.X, row_weights), totals(row_weights * self.markers)])

    def expected(self, coef: Array) -> Array:
        """The deaths' expected sum of each column."""
        mass, _, hazard = self._sums(coef)
        return self.sums_of_columns(mass * self._over_terms(hazard))

    def information(self, coef: Array) -> Information:
        """A function from a column for each marker to the information that it shares with X, and its own."""
        mass, denominators, hazard = self._sums(coef)
        exposure, spread = self._over_terms(hazard), hazard / denominators

        def of_columns(values: Array) -> tuple[Array, Array]:
            sums = term_sums(mass * values, self.data.risk, self.terms)
            products = mass * (exposure * values - self._over_terms(spread * sums))
            return cross(self.data.X, products), totals(values * products)

        return of_columns


class ByRow(NamedTuple):
    """The same two passes, several times faster on a CPU, for right-censored rows of which none is dropped."""

    markers: Array
    data: CoxData

    def expected(self, coef: Array) -> Array:
        """As in `ByArray`."""

        def add(at_risk: tuple, dying: PyTree, hazards: list[Array]) -> tuple:
            return tuple(_over_terms(at_risk[c], dying and dying[c], hazards[:2]) for c in (1, 2))

        of_X, own = self._walk(coef, self.markers, lambda x, own: (x, own), add, squares=False)
        return jnp.column_stack([of_X.T, own[0]])

    def information(self, coef: Array) -> Information:
        """As in `ByArray`."""

        def add(at_risk: tuple, dying: PyTree, hazards: list[Array]) -> tuple:
            # A term's spread is its weight over its squared denominator.
            if dying is None:
                means = [at_risk[2] * hazards[1]]
            else:
                means = [_over_terms(at_risk[2], dying[2], spreads) for spreads in (hazards[2:4], hazards[3:5])]
            return tuple(
                _over_terms(at_risk[c + 2], dying and dying[c + 2], hazards[:2])
                - _over_terms(at_risk[c], dying and dying[c], means)
                for c in (1, 2)
            )

        def of_columns(values: Array) -> tuple[Array, Array]:
            shared, own = self._walk(coef, values, lambda x, own: (x, own, x * own, own**2), add, squares=True)
            return shared.T, own[0]

        return of_columns

    def _walk(self, coef: Array, values: Array, columns: Callable, add: Callable, squares: bool) -> tuple[Array, Array]:
        """Totals of what `add` makes of each death time's sums of w exp(eta), alone and times the `columns`."""
        data, dtype = self.data, values.dtype
        n, k = values.shape
        is_efron = data.terms.fraction is not None
        offset = self.markers * coef[None, :, -1] + jnp.reshape(data.offset, (-1, 1))
        weight, count = data.terms.weight, None
        if is_efron:  # all of a time's terms are taken at its first position
            count = jax.ops.segment_sum((weight != 0).astype(jnp.int32), data.risk.first, n)
            weight = jax.ops.segment_sum(weight, data.risk.first, n)
        joins, tied = row_links(data.risk, dtype, is_efron)
        rows = Row(data.X, offset, joins, tied, (data.weights, values), weight, count)

        def step(state: tuple, row: Row, relative: Array) -> tuple:
            at_risk, dying, total = state
            mass = (row.weights[0] * relative)[None, :]
            own = mass, *(mass * column for column in columns(row.x[:, None], row.weights[1][None, :]))
            at_risk = tuple(carried_on(sums, row.joins) + part for sums, part in zip(at_risk, own))
            dying = dying and tuple(sums * row.tied + part for sums, part in zip(dying, own))
            hazards = _hazards(at_risk[0], dying and dying[0], row, squares)
            return at_risk, dying, tuple(so_far + part for so_far, part in zip(total, add(at_risk, dying, hazards)))

        wide, one = jnp.zeros((data.X.shape[1], k), dtype), jnp.zeros((1, k), dtype)
        sums = (one, wide, one, wide, one) if squares else (one, wide, one)
        return walk(step, (sums, sums if is_efron else None, (wide, one)), coef[:, :-1], rows, data)[-1]


def _over_terms(at_risk: Array, dying: Array | None, factors: list[Array]) -> Array:
    """The sum over a time's terms of (at_risk - fraction dying) v, from their sums of v and of fraction v."""
    return at_risk * factors[0] if dying is None else at_risk * factors[0] - dying * factors[1]


def _hazards(at_risk: Array, dying: Any, row: Row, squares: bool) -> list[Array]:
    """A time's sums of weight / denominator, and with `squares` of weight / denominator^2.

    Under Efron's rule the first comes times 1 and the term's fraction, and the second times its square too.
    """
    if dying is None:
        inverse = 1 / jnp.where(row.deaths != 0, at_risk, 1)
        return [row.deaths * inverse, row.deaths * inverse**2] if squares else [row.deaths * inverse]
    share = 1 / jnp.maximum(row.rounds, 1).astype(at_risk.dtype)  # type: ignore[arg-type]

    def add(number: Array, sums: list[Array]) -> list[Array]:
        fraction = number * share
        inverse = 1 / (at_risk - fraction * dying)
        hazard = row.deaths * share * inverse
        spread = hazard * inverse
        return [
            a + b for a, b in zip(sums, (hazard, fraction * hazard, spread, fraction * spread, fraction**2 * spread))
        ]

    assert row.rounds is not None
    return loops.fori_loop(jnp.int32(0), row.rounds, add, [jnp.zeros_like(at_risk)] * (5 if squares else 2))

"""Replicates as weights on fixed rows, so that nothing is sorted again; and the one program that refits any model."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.numerics.arrays import ArrayT, EitherArray, take
from survjax.core.numerics.newton import refit_status
from survjax.core.risk.sets import RiskSets
from survjax.core.risk.terms import Terms, likelihood_terms, repeated_terms
from survjax.runtime.padding import ceil_div
from survjax.runtime.platforms import by_platform
from survjax.runtime.settings import key_from

METHODS = ("resample", "multiplier")


class Program(NamedTuple):
    """A pure function at a module's top level, with the last arguments of every call."""

    function: Callable
    shared: tuple


class Reweighing(NamedTuple):
    """Estimated weights, which each replicate fits again."""

    log_weights: Program  # of their own table's rows, from a factor on each of its subjects
    fitted: EitherArray  # its result when those are 1
    units: EitherArray  # of those subjects
    in_block: Callable | None = None  # a CPU's quicker way to a block's weights, which are NaN where it fails


class Scheme(NamedTuple):
    """How replicates are drawn. A *unit* is a cluster, or else a row."""

    seed: Array  # or a key
    units: Array  # (n,) each row's unit, in the caller's order
    n_units: Array
    method: str
    slots: int  # room for the deaths of a resample, under Efron's rule
    room: int = 0  # for the units, if these rows are too few to hold them all
    copies: Array | None = None  # (units,) how many subjects each stands for, if the weights are counts
    owners: Array | None = None  # the unit of each of those subjects, of whom there are then `n_units`
    reweighing: Reweighing | None = None
    weighed: EitherArray | None = None  # (n,) each row's place among that one's

    @property
    def repeats_rows(self) -> bool:
        """Whether a replicate holds whole copies of the rows, and not just other weights."""
        return self.method == "resample" and self.copies is None

    def reordered(self, order: EitherArray) -> "Scheme":
        """The same draws for these rows."""
        gather = partial(take, index=order) if isinstance(self.units, Array) else itemgetter(order)
        weighed = None if self.weighed is None else gather(self.weighed)
        return self._replace(units=gather(self.units), weighed=weighed, room=max(self.room, len(self.units)))


def scheme_of_rows(key: Array, present: Array, cluster: ArrayLike | None, method: str, slots: int = 0) -> Scheme:
    """Draws of the rows that are present, or of their clusters, which are numbers below that of the rows."""
    n = len(present)
    labels = jnp.arange(n) if cluster is None else jnp.asarray(cluster).astype(jnp.int32)
    # Absent rows are never drawn, so the units that are present are numbered in turn.
    numbers = jnp.cumsum(jax.ops.segment_sum(present.astype(jnp.int32), labels, n) > 0, dtype=jnp.int32)
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    return Scheme(key, jnp.maximum(numbers[labels] - 1, 0), numbers[-1], method, slots)


def unit_weights(numbers: Array, scheme: Scheme) -> Array:
    """The factor on each unit's weights: (units, replicates). Padding changes no draw.

    That is how often it is drawn, or its exponential multiplier; or for the "jackknife", 0 for the one left out.
    """
    size = max(len(scheme.units), scheme.room)
    if scheme.method == "jackknife":
        return 1.0 * (jnp.arange(size)[:, None] != numbers[None, :].astype(jnp.int32))
    key = scheme.seed if jnp.issubdtype(scheme.seed.dtype, jax.dtypes.prng_key) else key_from(scheme.seed)
    keys = jax.vmap(lambda number: jax.random.fold_in(key, number))(numbers)
    if (copies := scheme.copies) is None:
        return _draws(keys, size, scheme)
    if scheme.owners is not None:
        drawn = jax.ops.segment_sum(_draws(keys, len(scheme.owners), scheme), scheme.owners, len(copies))
    else:  # too many to draw one by one. Given their total, which then hardly varies, Poisson counts are multinomial
        draw = jax.random.gamma if scheme.method == "multiplier" else jax.random.poisson
        drawn = jax.vmap(lambda key: draw(key, copies))(keys).T
    return drawn / copies[:, None]


def _draws(keys: Array, size: int, scheme: Scheme) -> Array:
    if scheme.method == "multiplier":
        return jax.vmap(lambda key: jax.random.exponential(key, (size,)))(keys).T
    width = len(keys)
    counts = jnp.zeros(size * width)
    columns = jnp.arange(width, dtype=jnp.int32)[:, None]
    for turns, draws in _uniform_draws(keys, size, scheme.n_units):
        places = (draws * width + columns).ravel()
        is_drawn = jnp.tile(turns < scheme.n_units, width)
        counts = counts.at[places].add(is_drawn, mode="promise_in_bounds", wrap_negative_indices=False)
    return counts.reshape(size, width)


def _uniform_draws(keys: Array, size: int, count: Array) -> list[tuple[Array, Array]]:
    """For each key, `size` or more numbers below `count`, in parts; and the turn of each."""
    if not jax.enable_x64.value:
        return [(jnp.arange(size), jax.vmap(lambda key: jax.random.randint(key, (size,), 0, count))(keys))]
    words = jax.vmap(lambda key: jax.random.bits(key, (ceil_div(size, 2),), jnp.uint64))(keys)
    # Each word gives two fractions of 2^32, which are scaled to the count.
    halves = [(fraction * count.astype(jnp.uint64)) >> 32 for fraction in (words & 0xFFFFFFFF, words >> 32)]
    return [(jnp.arange(half, 2 * words.shape[1], 2), draws.astype(jnp.int32)) for half, draws in enumerate(halves)]


def row_draws(numbers: Array, scheme: Scheme) -> tuple[Array, Array]:
    """Each row's `unit_weights`; and the factor on its weight, which differs if that is estimated again."""
    counts = take(by_unit := unit_weights(numbers, scheme), scheme.units)
    if (own := scheme.reweighing) is None or (weighed := scheme.weighed) is None:
        return counts, counts

    def change(factors: Array) -> Array:
        return own.log_weights.function(factors, *own.log_weights.shared) - own.fitted

    def of_any() -> Array:
        return jnp.exp(take(jax.vmap(change, 1, 1)(take(by_unit, own.units)), weighed))

    if (in_block := own.in_block) is None or len(numbers) == 1:
        ratios = of_any()
    else:
        fitted = jnp.exp(-take(own.fitted, weighed))[:, None]
        ratios = by_platform(
            cpu=lambda: fitted * in_block(by_unit, own.units, weighed, *own.log_weights.shared), default=of_any
        )
    return counts, jnp.where(counts != 0, counts * ratios, 0)


def row_factors(number: Array, scheme: Scheme) -> Array:
    """The factor on each row's weight in one replicate, in the caller's order."""
    return row_draws(number[None], scheme)[1][:, 0]


def row_counts(number: Array, scheme: Scheme) -> Array:
    """How often one replicate holds each row, or its multiplier, in the caller's order."""
    return take(unit_weights(number[None], scheme)[:, 0], scheme.units)


class Draw(NamedTuple):
    """One replicate. A family's fit takes it as `draw`, or None for the rows as they are."""

    number: Array
    scheme: Scheme

    def terms(self, risk: RiskSets, weights: Array, ties: str) -> tuple[Array, Terms]:
        """The replicate's weights and the terms of its partial likelihood. `weights` are in position order."""
        number, scheme = self
        counts, factors = (
            own[:, 0].astype(weights.dtype) for own in row_draws(number[None], scheme.reordered(risk.order))
        )
        if ties == "efron" and scheme.repeats_rows:
            return factors * weights, repeated_terms(risk, factors * weights, counts, scheme.slots)
        return factors * weights, likelihood_terms(risk, factors * weights, ties)


def drawn(weights: ArrayT, draw: Draw | None) -> ArrayT:
    """The rows' weights in a replicate, in the caller's order."""
    return weights if draw is None else cast(ArrayT, weights * row_factors(*draw))


def refit(number: Array, scheme: Scheme, fit: Program, aliased: Array) -> tuple[Array, Array]:
    """A replicate's parameters and status, by the function that fitted the model."""
    found = fit.function(*fit.shared, draw=Draw(number, scheme))
    return found.coef, refit_status(found, aliased)

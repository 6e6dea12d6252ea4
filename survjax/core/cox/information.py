"""The costly part of a large Cox information matrix, in blocks of rows that stay in a CPU's cache."""

import jax.numpy as jnp
from jax import Array

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import ROW_BLOCK, block_product, safe_divide, take
from survjax.core.numerics.scan import compensated_sum, running_sum
from survjax.core.risk.sets import RiskSets, joins_next
from survjax.core.risk.terms import Terms


def _root_over(weight: Array, at_risk: Array) -> Array:
    return safe_divide(jnp.sqrt(jnp.where(weight > 0, weight, 1)), jnp.where(weight > 0, at_risk, 0))


def _efron_factors(block: dict, carried: Array) -> tuple[Array, Array, Array, Array]:
    """Factors that make the sum over a time's terms A A' + B B', with A = scale (T - mix D) and B = spread D.

    T and D are the sums of mass X over the risk set and over its deaths.

    Returns: scale, mix, spread, and the sums to carry into the next block.
    """
    at_risk, weight = block["at_risk"], block["weight"]
    weight = weight * safe_divide(at_risk, jnp.where(weight != 0, block["denominator"], 0)) ** 2
    powers = jnp.stack([weight * block["fraction"] ** k for k in range(3)], axis=1)
    sums = running_sum(powers, block["tied"], True, carried)
    total, first, second = jnp.where(block["is_first"][:, None], sums, 0).T
    mix = safe_divide(first, total)
    return _root_over(total, at_risk), mix, _root_over(second - first * mix, at_risk), sums[0]


def gram_of_means(X: Array, mass: Array, denominators: Array, risk: RiskSets, terms: Terms) -> Array:
    """The sum over terms of weight mean mean', with no array of means. There must be one term a position.

    Args: mass: w exp(eta).
    """
    columns: dict = {"weight": terms.weight, "denominator": denominators}
    if terms.fraction is not None:
        position = jnp.arange(len(mass))
        columns |= {"fraction": terms.fraction, "at_risk": take(denominators, risk.first)}
        columns |= {"tied": risk.last != position, "is_first": risk.first == position}
    if (entries := risk.entries) is None:
        columns |= {"X": X, "mass": mass, "carry": joins_next(risk)}
    else:
        columns = {
            name: jnp.zeros(2 * len(mass), values.dtype).at[entries.stop_index].set(values, unique_indices=True)
            for name, values in columns.items()
        }
        signed = jnp.where(entries.is_stop, 1, -1) * take(mass, entries.position)
        columns |= {"rows": entries.position, "mass": signed, "carry": entries.continues}

    def square(rows: Array) -> Array:
        return block_product(rows, rows)

    def add_block(state: tuple, block: dict) -> tuple[tuple, None]:
        gram, carried, dying, powers = state
        values = (block["X"] if entries is None else take(X, block["rows"])) * block["mass"][:, None]
        if entries is None:
            parts: tuple[Array, ...] = (running_sum(values, block.get("carry"), True, carried[0]),)
        else:
            parts = compensated_sum(values, block.get("carry"), True, carried)
        sums = sum(parts[1:], parts[0])
        if terms.fraction is None:
            scale = _root_over(block["weight"], block["denominator"])
        else:
            scale, mix, spread, powers = _efron_factors(block, powers)
            deaths = running_sum(values, block["tied"], True, dying)
            gram = gram + square(deaths * spread[:, None])
            sums = sums - mix[:, None] * deaths
            dying = deaths[0]
        return (gram + square(sums * scale[:, None]), jnp.stack([part[0] for part in parts]), dying, powers), None

    blocks = {
        name: values.reshape(-1, ROW_BLOCK, *values.shape[1:]) for name, values in columns.items() if values is not None
    }
    p = X.shape[1]
    start = tuple(jnp.zeros(shape, X.dtype) for shape in ((p, p), (1 if entries is None else 2, p), (p,), (3,)))
    return loops.scan(add_block, start, blocks, reverse=True)[0][0]

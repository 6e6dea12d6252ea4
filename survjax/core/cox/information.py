"""The costly part of a large Cox information matrix, in blocks of rows that stay in a CPU's cache."""

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics.arrays import ROW_BLOCK, block_product, safe_divide, take
from survjax.core.numerics.scan import compensated_sum, running_sum
from survjax.core.risk.sets import RiskSets, joins_next, sum_at_risk
from survjax.core.risk.terms import Terms, per_denominator


def _root_over(weight: Array, at_risk: Array) -> Array:
    return safe_divide(jnp.sqrt(jnp.where(weight > 0, weight, 1)), jnp.where(weight > 0, at_risk, 0))


def _factors(mass: Array, denominators: Array, risk: RiskSets, terms: Terms) -> dict[str, Array]:
    """Factors that make the sum over a time's terms A A' + B B', with A = scale (T - mix D) and B = spread D.

    T and D are the sums of mass X over the risk set and over its deaths. Under Breslow's rule D plays no part.
    """
    if terms.fraction is None:
        return {"scale": _root_over(terms.weight, denominators)}
    position, at_risk = jnp.arange(len(mass)), sum_at_risk(mass, risk)
    weight = terms.weight * per_denominator(at_risk, denominators, terms) ** 2
    tied = risk.last != position
    sums = running_sum(jnp.stack([weight * terms.fraction**k for k in range(3)], axis=1), tied, reverse=True)
    total, first, second = jnp.where((risk.first == position)[:, None], sums, 0).T
    mix = safe_divide(first, total)
    return {
        "scale": _root_over(total, at_risk),
        "mix": mix,
        "spread": _root_over(second - first * mix, at_risk),
        "tied": tied,
    }


def gram_of_means(X: Array, mass: Array, denominators: Array, risk: RiskSets, terms: Terms) -> Array:
    """The sum over terms of weight mean mean', with no array of means. There must be one term a position.

    Args: mass: w exp(eta).
    """
    columns: dict = _factors(mass, denominators, risk, terms)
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
        gram, carried, dying = state
        values = (block["X"] if entries is None else take(X, block["rows"])) * block["mass"][:, None]
        if entries is None:
            parts: tuple[Array, ...] = (running_sum(values, block.get("carry"), True, carried[0]),)
        else:
            parts = compensated_sum(values, block.get("carry"), True, carried)
        sums = sum(parts[1:], parts[0])
        if terms.fraction is not None:
            deaths = running_sum(values, block["tied"], True, dying)
            gram = gram + square(deaths * block["spread"][:, None])
            sums = sums - block["mix"][:, None] * deaths
            dying = deaths[0]
        return (gram + square(sums * block["scale"][:, None]), jnp.stack([part[0] for part in parts]), dying), None

    blocks = {
        name: values.reshape(-1, ROW_BLOCK, *values.shape[1:]) for name, values in columns.items() if values is not None
    }
    p = X.shape[1]
    start = tuple(jnp.zeros(shape, X.dtype) for shape in ((p, p), (1 if entries is None else 2, p), (p,)))
    return lax.scan(add_block, start, blocks, reverse=True)[0][0]

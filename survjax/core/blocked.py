"""The costly part of a large Cox information matrix, in blocks of rows that stay in a CPU's cache."""

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics import ROW_BLOCK, safe_divide, take, weighted_gram
from survjax.core.risk import RiskSets, joins_next, sum_at_risk
from survjax.core.scan import compensated_in_turn, running_sum, sum_in_turn
from survjax.core.terms import Terms, per_denominator


def gram_of_means(X: Array, mass: Array, denominators: Array, risk: RiskSets, terms: Terms) -> Array:
    """The sum over terms of weight mean mean', with no array of means. There must be one term a position.

    Under Efron's rule the means of one time are (T - f D) / denominator for the same two vectors T and D, so their
    sum is two Gram matrices.

    Args: mass: w exp(eta).
    """
    at_risk = denominators if terms.fraction is None else sum_at_risk(mass, risk)
    position, inverse = jnp.arange(len(mass)), safe_divide(jnp.ones_like(mass), at_risk)
    columns = {"mass": mass, "weight": terms.weight}
    if terms.fraction is not None:
        weight = terms.weight * per_denominator(at_risk, denominators, terms) ** 2
        sums = running_sum(
            jnp.stack([weight * terms.fraction**k for k in range(3)], axis=1), risk.last != position, True
        )
        weight, first, second = jnp.where((risk.first == position)[:, None], sums, 0).T
        mix = safe_divide(first, weight)
        columns |= {"weight": weight, "mix": mix, "spread": second - first * mix, "tied": risk.last != position}
    columns["inverse"] = jnp.where(columns["weight"] != 0, inverse, 0)
    if (entries := risk.entries) is None:
        columns |= {"X": X, "carry": joins_next(risk)}
    else:
        columns = {
            name: take(values, entries.position) * (entries.is_stop | (name == "mass"))
            for name, values in columns.items()
        }
        columns |= {
            "mass": jnp.where(entries.is_stop, 1, -1) * columns["mass"],
            "rows": entries.position,
            "carry": entries.continues,
        }

    def add_block(state: tuple, block: dict) -> tuple[tuple, None]:
        gram, carried, dying = state
        values = (block["X"] if entries is None else take(X, block["rows"])) * block["mass"][:, None]
        if entries is None:
            parts: tuple[Array, ...] = (sum_in_turn(values, block.get("carry"), True, carried[0]),)
        else:
            parts = compensated_in_turn(values, block.get("carry"), True, True, carried)
        means = sum(parts) * block["inverse"][:, None]
        if terms.fraction is not None:
            deaths = sum_in_turn(values, block["tied"], True, dying)
            dying, deaths = deaths[0], deaths * block["inverse"][:, None]
            gram, means = gram + weighted_gram(deaths, block["spread"]), means - block["mix"][:, None] * deaths
        return (gram + weighted_gram(means, block["weight"]), jnp.stack([part[0] for part in parts]), dying), None

    blocks = {
        name: values.reshape(-1, ROW_BLOCK, *values.shape[1:]) for name, values in columns.items() if values is not None
    }
    p = X.shape[1]
    start = tuple(jnp.zeros(shape, X.dtype) for shape in ((p, p), (1 if entries is None else 2, p), (p,)))
    return lax.scan(add_block, start, blocks, reverse=True)[0][0]

"""Curves without a model, with their errors."""

import jax.numpy as jnp
from jax import Array

from survjax.core.curves.baseline import kaplan_meier, nelson_aalen
from survjax.core.curves.jackknife import robust_variance
from survjax.core.curves.logrank import Units, logrank_of_units
from survjax.core.risk.sets import RiskSets


def life_table(
    risk: RiskSets, weights: Array, cluster: Array | None, start: Array | None, factors: Array | None
) -> dict[str, Array]:
    """At each position: the counts, and minus log Kaplan-Meier and Nelson-Aalen with their standard errors."""
    product, total = kaplan_meier(risk, weights), nelson_aalen(risk, weights)
    columns = {"n_at_risk": product.n_at_risk, "n_events": product.n_events}
    for name, curve in (("product", product), ("sum", total)):
        variance = (
            curve.variance
            if cluster is None
            else robust_variance(risk, weights, cluster, start, name == "product", factors)
        )
        columns |= {name: curve.cumulative_hazard, f"{name}_se": variance**0.5}
    return columns


def logrank_of_pair(
    pair: Array, indicators: Array, risk: RiskSets, weights: Array, rho: Array, gamma: Array, units: Units | None
) -> tuple[Array, Array]:
    """The statistic and degrees of freedom of two groups, on their own rows."""
    return logrank_of_units(indicators[:, pair], risk, weights * indicators[:, pair].sum(axis=1), rho, gamma, units)[
        -2:
    ]


def cumulative_hazards(weights: Array, risk: RiskSets) -> Array:
    """The two of `life_table`."""
    return jnp.stack([curve(risk, weights).cumulative_hazard for curve in (kaplan_meier, nelson_aalen)])

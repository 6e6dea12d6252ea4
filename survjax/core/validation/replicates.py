"""The measures of any model's replicate, from the `Program` of its risks."""

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.accuracy.curve_measures import curve_variation
from survjax.core.inference.resampling import Program, Scheme, row_counts, row_factors
from survjax.core.risk.sets import RiskSets
from survjax.core.validation.judging import Rows, optimism


def replicate_optimism(
    member: tuple, risks: Program, scheme: Scheme, rows: Rows, times: Array, names: tuple, slots: int
) -> Array:
    """`optimism` of a replicate's number and coefficients."""
    predicted = risks.function(*member, times, *risks.shared)
    return optimism(predicted, row_counts(member[0], scheme), rows, times, names, scheme.repeats_rows, slots)


def replicate_variation(
    member: tuple, risks: Program, scheme: Scheme, risk: RiskSets, weights: Array, times: Array
) -> Array:
    """D, Dx and V of a replicate's curves: on the replicate, then on the original rows."""
    survival = 1 - risks.function(*member, times, *risks.shared).T
    both = jnp.stack([weights * row_factors(member[0], scheme), weights])
    found = jax.lax.map(lambda own: curve_variation(survival, times, risk, own), both)
    return jnp.stack([found.D, found.Dx, found.V], axis=1)

"""Harrell's and Uno's concordance up to a horizon, with competing risks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.accuracy.concordance import below_and_equal, range_sums
from survjax.core.contract.public import public
from survjax.core.risk.sets import RiskSets
from survjax.core.validation.outcomes import Measure, outcomes_at, ranking, reported
from survjax.runtime.meshes import own_point, varying_like


class TimeConcordance(NamedTuple):
    """Both kinds of C."""

    concordance: Measure  #: Harrell's
    uno_concordance: Measure


def _pairs(rank: Array, low: Array, high: Array, cases: Array, partners: Array) -> Array:
    """Each row's part in the concordant pairs and in all, as a case or as a partner in its range: (role, k, 2, n).

    Args: cases: (k, n) weightings.
    """

    def outranked(partners: Array) -> Array:
        below, tied = below_and_equal(rank, partners, rank, low, high)
        return below + tied / 2

    def both_roles(count: Callable[[Array], Array]) -> Array:
        as_case, transpose = jax.vjp(count, own_point(count, partners))
        as_partner = jax.lax.map(lambda weights: partners * transpose(varying_like(weights, as_case))[0], cases)
        return jnp.stack([cases * as_case[None], as_partner])

    return jnp.stack([both_roles(outranked), both_roles(lambda partners: range_sums(partners, low, high))], axis=2)


@public(shapes={"time": ""})
def time_concordance(
    predicted: ArrayLike,
    risk: RiskSets,
    time: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    competing: ArrayLike | None = None,
) -> TimeConcordance:
    """The share of comparable pairs in which the one with the earlier event, by `time`, has the higher risk.

    Harrell's C counts the pairs that are seen, and so depends on censoring. Uno's (Uno and others 2011) weights each by
    1 / G^2; as in R, its influence takes G as known. A row with a competing event is comparable with every case
    (Wolbers and others 2014). Arguments are as in `prediction_scores`.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2.0, 3.0], [1, 1, 0])
    >>> round(float(core.time_concordance(jnp.array([0.5, 0.9, 0.1]), risk, 2.5).concordance.estimate), 3)
    0.667
    """
    rows = outcomes_at(predicted, risk, time, weights, competing)
    rank, n = ranking(rows.predicted).rank, len(rows.weights)
    cases, others = (jnp.where(marked, rows.weights, 0) for marked in (rows.is_case, rows.is_other))
    parts = _pairs(
        rank, risk.last + 1, jnp.full_like(rank, n), jnp.stack([cases, cases * rows.inverse**2]), rows.weights
    )
    if competing is not None:
        earlier = rank, jnp.zeros_like(rank), risk.first
        scales = jnp.stack([jnp.ones_like(cases), rows.inverse])
        found = jax.lax.map(lambda scale: _pairs(*earlier, (cases * scale)[None], others * scale)[:, 0], scales)
        parts += found.swapaxes(0, 1)

    def measure(kind: int) -> Measure:
        concordant, total = jnp.sum(parts[0, kind], axis=1)
        shares = parts[0, kind] + parts[1, kind]
        return reported(Measure(concordant / total, (shares[0] - concordant / total * shares[1]) / total), rows)

    return TimeConcordance(measure(0), measure(1))

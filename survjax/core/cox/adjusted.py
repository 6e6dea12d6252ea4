"""The covariate-adjusted log-rank test and marginal hazard ratio of a trial (Ye, Shao and Yi 2024)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.cox.fit import CoxData, cox_data, cox_objective, moments, solve_cox
from survjax.core.cox.residuals import sorted_residuals
from survjax.core.curves.logrank import logrank_of_units
from survjax.core.numerics.arrays import as_float, invert_information, safe_divide, take, weighted_gram, weights_or_ones
from survjax.core.numerics.newton import MAX_ITER, Evaluation, Status, maximize
from survjax.core.risk.sets import RiskSets, sort_rows, stratum_codes


class AdjustedTest(NamedTuple):
    """Of the second arm against the first."""

    z: Array  #: of the test. It is negative if the second arm has the lower hazard
    coef: Array  #: the log of the marginal hazard ratio
    se: Array
    status: Array


def _shifted(coef: Array, given: tuple[CoxData, Array]) -> Evaluation:
    """The objective whose score is the partial likelihood's, less a constant."""
    found, shift = cox_objective(coef, given[0]), given[1]
    return found._replace(value=found.value - shift * coef[0], score=found.score - shift)


def _centred(X: Array, weights: Array, strata: Array) -> tuple[Array, Array]:
    """Within strata; and the size of each row's."""
    sums, sizes = (take(jax.ops.segment_sum(own, strata, len(X)), strata) for own in (weights[:, None] * X, weights))
    return X - safe_divide(sums, sizes[:, None]), sizes


@public(shapes={"arm": "n"}, valid=lambda arm, **_: is_code(arm, 2), derivatives_at="present rows")
def adjusted_logrank(X: ArrayLike, arm: ArrayLike, risk: RiskSets, weights: ArrayLike | None = None) -> AdjustedTest:
    """The log-rank test and hazard ratio of two randomised arms, made more precise by baseline covariates.

    The covariates explain part of each subject's score, within the strata of `risk`. That changes neither the null
    hypothesis nor the ratio that is estimated, and needs no model to be right (Ye, Shao and Yi 2024).

    Args:
        X: (n, p) the covariates.
        arm: (n,) 0 or 1.
        weights: counts of identical subjects.

    >>> from survjax import core
    >>> arm, risk = jnp.array([0, 1, 0, 1, 0, 1]), core.risk_sets([1.0, 2, 3, 4, 5, 6], [1, 1, 1, 1, 1, 0])
    >>> round(float(core.adjusted_logrank(jnp.zeros((6, 0)), arm, risk).z), 2)
    -0.7
    """
    X = as_float(X)
    treated = (jnp.asarray(arm) != 0).astype(X.dtype)
    data = cox_data(treated[:, None], risk, weights, "breslow")
    test = logrank_of_units(
        jnp.column_stack([1 - treated, treated]), risk, weights_or_ones(weights, treated), 0.0, 0.0, None
    )
    counts, strata, treated = data.weights, stratum_codes(risk), sort_rows(treated, risk)
    X = jnp.where(counts[:, None] != 0, sort_rows(X, risk), 0)
    (centred, sizes), share = _centred(X, counts, strata), counts @ treated / jnp.sum(counts)
    spread = weighted_gram(centred, counts * safe_divide(sizes, sizes - 1))

    def explained(coef: Array) -> tuple[Array, Array]:
        """The part of the score that the covariates' imbalance accounts for, and of its variance."""
        scores, shift, gap = (
            sorted_residuals(moments(coef, data), data).score[:, 0],
            jnp.zeros((), X.dtype),
            jnp.zeros_like(X[0]),
        )
        for sign, own in (-1, counts * (1 - treated)), (1, counts * treated):
            gram = weighted_gram(within := _centred(X, own, strata)[0], own)
            floor = float(jnp.finfo(X.dtype).eps) ** 0.7 * (
                jnp.diagonal(gram) + jnp.finfo(X.dtype).eps ** 0.5 * (own @ X**2)
            )
            slopes = invert_information(gram, floor)[0] @ ((own * scores) @ within)
            shift, gap = shift + own @ centred @ slopes, gap + sign * slopes
        return shift, share * (1 - share) * (gap @ spread @ gap)

    shift, gain = explained(jnp.zeros(1, X.dtype))
    z = (test.observed[1] - test.expected[1] - shift) / jnp.sqrt(test.covariance[1, 1] - gain)
    shift, gain = explained((plain := solve_cox(data)).coef)
    found = maximize(_shifted, plain.coef, (data, shift), MAX_ITER)
    information, status = (
        found.information[0, 0],
        jnp.where(plain.status == Status.CONVERGED, found.status, plain.status),
    )
    return AdjustedTest(z, found.coef[0], jnp.sqrt(information - gain) / information, status)

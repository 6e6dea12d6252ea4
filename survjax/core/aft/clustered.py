"""The error of an AFT baseline when subjects come in clusters."""

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.aft.fit import AftFit
from survjax.core.aft.score import AftData, leaving, rank, score_shares
from survjax.core.curves.baseline import accumulate
from survjax.core.curves.jackknife import robust_variance
from survjax.core.numerics.arrays import take


def baseline_errors(fit: AftFit, data: AftData, weight: str, cluster: Array) -> tuple[Array, Array]:
    """At each position of `aft_baseline`: its variance were the coefficients known, and its covariance with them.

    The coefficients are measured along the columns of their covariance's Cholesky factor.
    """
    shares = jax.ops.segment_sum(score_shares(rank(fit.coef, data, data.X), data, weight), cluster, len(cluster))
    influence = -jnp.linalg.solve(fit.slope @ jnp.linalg.cholesky(fit.covariance), shares.T).T
    ranked = rank(fit.coef, data, take(influence, cluster))
    covariance = accumulate(ranked.hazard[:, None] * ranked.deviations, ranked.risk)
    variance = robust_variance(ranked.risk, leaving(jnp.ones_like(data.weights), data), cluster, None, False)
    return variance, covariance

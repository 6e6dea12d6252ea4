"""Cumulative incidences at chosen times, with standard errors and confidence limits."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.contract.weights import counts_in, is_robust
from survjax.core.cox.fit import cox_data, solve_cox
from survjax.core.cox.new_rows import positions_reached
from survjax.core.cox.summaries import NEW, follow_up_ends, model_covariance, strata_of_new_rows
from survjax.core.curves.baseline import step_at
from survjax.core.inference.bands import Bands, probability_bands
from survjax.core.inference.tails import critical_value
from survjax.core.multistate.incidence import (
    aalen_johansen,
    aalen_johansen_errors,
    causes_match_events,
    incidence_errors,
    incidence_in_steps,
    parts_of_step,
)
from survjax.core.multistate.new_rows import cause_jumps
from survjax.core.numerics.arrays import as_float, check_option, expand, safe_divide, safe_root, take, weights_or_ones
from survjax.core.numerics.newton import Solution, has_maximum
from survjax.core.risk.sets import RiskSets, risk_sets, sort_rows, stratum_codes, unsort_rows
from survjax.core.risk.terms import TIES, in_position_order


def _check_start(risk: RiskSets, start: ArrayLike | None) -> None:
    if (risk.entries is None) != (start is None):
        raise ValueError("Give start= if the risk sets were made with it, and only then.")


def _bands(estimate: Array, se: Array, is_known: Array, level: float, interval: str) -> Bands:
    """Ahead of a cause's first event there is no standard error, which does not make its risk certain."""
    bands = probability_bands(estimate, se, critical_value(level), interval)
    bands = bands._replace(upper=jnp.where(estimate == 0, jnp.nan, bands.upper))
    return Bands(*(jnp.where(is_known[..., None], own, jnp.nan) for own in bands))


@public(
    *("n_causes", "level", "interval", "robust", "extend"),
    shapes={"times": "|t", "stratum": ""},
    valid=lambda cluster, **given: causes_match_events(**given) & has_numbered_clusters(cluster),
    row_by_row=("times",),
    derivatives_at="present rows",
)
def aalen_johansen_predict(
    risk: RiskSets,
    cause: ArrayLike,
    n_causes: int,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
    level: float = 0.95,
    interval: str = "log",
    extend: bool = False,
) -> Bands:
    """`aalen_johansen`'s incidences at some times, with R's infinitesimal-jackknife errors, and limits.

    Each field of the result is (causes,), or (times, causes). Ahead of a cause's first event its upper limit is NaN.

    Args:
        start: (n,) if `risk` was made with one, the same again.
        stratum: if `risk` has strata, the code of one.
        robust, cluster: as in `cox_fit`. They decide only whether weights count rows, and which rows are independent.
        interval, extend: as in `cox_predict`.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.aalen_johansen_predict(risk, jnp.array([1, 2, 1, 0]), 2, 3.5).se[0]), 2)
    0.25
    """
    _check_start(risk, start)
    estimate = aalen_johansen(risk, cause, n_causes, weights).incidence
    own, times = weights_or_ones(weights, estimate), jnp.asarray(times)
    factors = 1 / jnp.sqrt(counts_in(own, is_robust(weights, robust, cluster)))
    units = jnp.arange(len(own)) if cluster is None else jnp.asarray(cluster).astype(jnp.int32)
    start = None if start is None else jnp.asarray(start)
    se = aalen_johansen_errors(risk, jnp.asarray(cause), n_causes, own, units, start, factors).incidence
    [end] = follow_up_ends(risk, sort_rows(own, risk), strata_of_new_rows(risk, stratum, 1)[0], extend)
    estimate, se = (step_at(values, risk, times, stratum) for values in (estimate, se))
    return _bands(estimate, se, times <= end, level, interval)


@public(
    *("n_causes", "ties", "step", "level", "interval", "extend"),
    shapes=NEW | {"times": "|t"},
    valid=causes_match_events,
    row_by_row=(*NEW, "times"),
    derivatives_at="present rows",
)
def cox_incidence_predict(
    new_X: ArrayLike,
    X: ArrayLike,
    risk: RiskSets,
    cause: ArrayLike,
    n_causes: int,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    *,
    start: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
    step: str = "product",
    level: float = 0.95,
    interval: str = "log",
    extend: bool = False,
) -> Bands:
    """Fit a Cox model for each cause, and give `cox_incidence` with standard errors and confidence limits.

    Each field of the result is (m, causes), or (m, times, causes). The errors are the model's, as in `cox_predict`.
    Ahead of a cause's first event its upper limit is NaN.

    Args:
        risk, cause, n_causes, start: of failure from any cause, as in `aalen_johansen_predict`.

    Other arguments are as in `cox_incidence` and `cox_predict`.

    Source: Benichou and Gail (1990).

    >>> from survjax import core
    >>> X, time, cause = jnp.array([[1.0], [0], [0], [1], [0], [1]]), jnp.arange(1.0, 7), jnp.array([1, 2, 1, 2, 0, 0])
    >>> core.cox_incidence_predict(X[:1], X, core.risk_sets(time, cause > 0), cause, 2, 4.5).se.shape
    (1, 2)
    """
    check_option("ties", ties, TIES)
    _check_start(risk, start)
    time, own_strata = unsort_rows(risk.time, risk), None if risk.stratum is None else unsort_rows(risk.stratum, risk)

    def of_cause(k: Array) -> Solution:
        return solve_cox(cox_data(X, risk_sets(time, jnp.asarray(cause) == k, start, own_strata), weights, ties))

    fits = lax.map(of_cause, jnp.arange(1, n_causes + 1))
    parts, method = parts_of_step(step), "breslow" if step == "product" else ties
    coef, covariances = fits.coef, model_covariance(fits, weights)
    X, weights = in_position_order(X, risk, weights)
    centre = lax.stop_gradient(safe_divide(weights @ X, jnp.sum(weights)))[None, :]
    X, new_X = jnp.where(weights[:, None] != 0, X - centre, 0), as_float(new_X).astype(X.dtype) - centre
    is_cause = sort_rows(jnp.asarray(cause), risk)[:, None] == jnp.arange(1, n_causes + 1)[None, :]

    def jumps(coef: Array, power: int = 1) -> Array:
        return jax.vmap(partial(cause_jumps, risk=risk, weights=weights, method=method, power=power), 1, 1)(
            X @ coef.T, is_cause
        )

    # Each column of a root moves one cause's coefficients by an independent error.
    roots = [jnp.linalg.cholesky(own + jnp.diag(lost)) * ~lost[:, None] for own, lost in zip(covariances, fits.aliased)]
    moves = block_diag(*roots).T.reshape(coef.size, *coef.shape)
    hazard, variance = jumps(coef), jumps(coef, 2)
    noise = safe_root(variance) + 0 * jnp.sum(covariances)
    slopes = jax.vmap(lambda move: jax.jvp(jumps, (coef,), (move,))[1])(moves)
    strata, _ = strata_of_new_rows(risk, stratum, len(new_X))
    low, reached, is_known = positions_reached(risk, times, stratum, len(new_X))

    def of_row(row: tuple[Array, Array, Array, Array]) -> Array:
        x, code, own_low, own_reached = row
        relative = jnp.exp(jnp.minimum(coef @ x, jnp.log(jnp.finfo(x.dtype).max) / 4))[None, :]
        relative *= (stratum_codes(risk) == code)[:, None]
        errors = incidence_errors(
            relative * hazard,
            parts,
            (lambda k: relative * noise * (jnp.arange(n_causes) == k)[None, :], n_causes, False),
            (lambda k: relative * (slopes[k] + hazard * (moves[k] @ x)[None, :]), len(moves), True),
        )
        both = jnp.stack([incidence_in_steps(relative * hazard, parts).incidence, errors.incidence], axis=1)
        found = take(both, jnp.maximum(own_reached - 1, 0))
        return jnp.where((own_reached > own_low)[..., None, None], found, 0)

    found = lax.map(of_row, (new_X, strata, low, reached), batch_size=min(16, len(new_X)))
    ends = expand(follow_up_ends(risk, weights, strata, extend), is_known)
    is_known &= (jnp.broadcast_to(jnp.asarray(times), is_known.shape) <= ends) & expand(
        ~jnp.isnan(new_X.sum(1)), is_known
    )
    is_known &= jnp.all(has_maximum(fits.status))
    return _bands(found[..., 0, :], found[..., 1, :], is_known, level, interval)

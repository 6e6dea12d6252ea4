"""The score test of proportional hazards (Grambsch and Therneau 1994), with the exact variance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.contract.weights import by_cluster, chosen, is_robust
from survjax.core.cox.fit import (
    CoxData,
    Moments,
    cox_data,
    moments,
    schoenfeld_residuals,
    score_residuals,
    solve_cox,
)
from survjax.core.curves.baseline import kaplan_meier, survival_before
from survjax.core.curves.logrank import chi2_tail
from survjax.core.inference.linear import quadratic_form
from survjax.core.numerics.arrays import (
    check_option,
    invert_information,
    previous,
    safe_divide,
    take,
    weighted_gram,
    with_ones,
)
from survjax.core.numerics.newton import has_maximum
from survjax.core.risk.sets import RiskSets, end_of_time, sort_rows, sum_events, unsort_rows
from survjax.core.risk.terms import row_sums

TRANSFORMS = ("km", "rank", "identity", "log")


class ProportionalityTest(NamedTuple):
    """A value for each term, and a last one for all terms together."""

    chi2: Array
    df: Array
    p_value: Array


class Interaction(NamedTuple):
    """The score for adding the covariates X g(t), given that the main effects were estimated."""

    score: Array  # (p,)
    variance: Array  # (p, p)
    shares: Array | None  # (n, p) each row's weighted part in the score, in the caller's order


def time_interaction(at: Moments, data: CoxData, aliased: Array, transformed: Array, robust: bool) -> Interaction:
    """Args: transformed: g at each row's time, (n,). robust: give the rows' shares too."""
    dies = data.risk.event & (data.weights != 0)
    g = jnp.where(dies, sort_rows(transformed, data.risk), 0)
    g = jnp.where(dies, g - safe_divide(jnp.sum(g), jnp.sum(dies)), 0)
    # Under Breslow's rule a time's term stands at its first death, which may be an absent one.
    g_of_term = safe_divide(*sum_events(jnp.stack([g, dies.astype(g.dtype)], axis=1), data.risk).T)
    powers = jnp.stack([jnp.ones_like(g), g_of_term, g_of_term**2], axis=1)
    expected = (data.weights * at.relative)[:, None] * row_sums(at.hazard[:, None] * powers, data.risk, data.terms)

    def information(weights: tuple[Array, Array]) -> Array:
        return weighted_gram(data.X, weights[0]) - weighted_gram(at.means, weights[1])

    plain, mixed, squared = lax.map(information, (expected.T, (data.terms.weight[:, None] * powers).T))
    penalty = jnp.diag(jnp.broadcast_to(data.ridge, data.centre.shape))
    slopes = invert_information(plain + penalty, jnp.where(aliased, jnp.inf, 0).astype(plain.dtype))[0] @ mixed
    schoenfeld, shares = schoenfeld_residuals(at, data), None
    if robust:
        sums = at.relative[:, None] * row_sums(
            (at.hazard * g_of_term)[:, None] * with_ones(at.means), data.risk, data.terms
        )
        shares = g[:, None] * schoenfeld - sums[:, :1] * data.X + sums[:, 1:] - score_residuals(at, data)[0] @ slopes
        shares = unsort_rows(data.weights[:, None] * shares, data.risk)
    return Interaction((g * data.weights) @ schoenfeld, squared + penalty - mixed @ slopes, shares)


def transformed_times(risk: RiskSets, present: Array, transform: str) -> Array:
    """g(t) of each row, from risk sets without strata. As in R, the rows that are present count alike."""
    time = risk.time.astype(present.dtype)
    if transform == "km":
        time = 1 - survival_before(kaplan_meier(risk, present).survival, risk)
    elif transform == "rank":
        through = jnp.cumsum(sort_rows(present, risk))
        time = (take(previous(through), risk.first) + take(through, end_of_time(risk)) + 1) / 2
    return unsort_rows(jnp.log(time) if transform == "log" else time, risk)


def _terms_of(terms: object = None, **_: object) -> dict[str, tuple | None]:
    return {"terms": None if terms is None else tuple(np.asarray(terms).tolist())}


@public(
    *("ties", "transform", "terms", "robust"),
    shapes={"g": "n"},
    implied=_terms_of,
    valid=has_numbered_clusters,
    derivatives_at="present rows",
)
def proportional_hazards_test(
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    transform: str = "km",
    *,
    g: ArrayLike | None = None,
    terms: tuple | None = None,
    offset: ArrayLike | None = None,
    pooled: RiskSets | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> ProportionalityTest:
    """Fit a Cox model, and test whether each term's log hazard ratio changes with g(t), as R's cox.zph does.

    Args:
        X, risk, weights, ties, offset, robust, cluster: as in `cox_fit`.
        transform: g is "km" for the share who have had the event by then, "rank", "identity" or "log".
        g: (n,) your own function of each row's time, in place of `transform`.
        terms: a label for each column, such as `design.terms`. Those that share one are tested together.
        pooled: with strata, the same rows' risk sets without them, for "km" and "rank".

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.proportional_hazards_test(X, risk).p_value[-1]), 2)
    1.0
    """
    check_option("transform", transform, TRANSFORMS)
    data = cox_data(X, risk, weights, ties, offset=offset)
    labels = tuple(range(data.X.shape[1])) if terms is None else terms
    if not labels or len(labels) != len(data.centre):
        raise ValueError("X needs at least one column, and terms a label for each.")
    if g is None:
        pooled = risk if pooled is None else pooled
        if pooled.stratum is not None and transform in ("km", "rank"):
            raise ValueError("These risk sets have strata, so give pooled=core.risk_sets(time, event) too.")
        g = transformed_times(pooled, unsort_rows(data.weights != 0, risk).astype(data.X.dtype), transform)
    fit, use_sandwich = solve_cox(data), is_robust(weights, robust, cluster)
    at, g = moments(fit.coef, data), jnp.asarray(g, data.X.dtype)
    score, variance, shares = time_interaction(at, data, fit.aliased, g, use_sandwich is not False)
    if shares is not None:
        sums = by_cluster(shares, cluster)
        variance = chosen(use_sandwich, lambda: sums.T @ sums, variance)
    score, variance = jnp.where(fit.aliased, 0, score), jnp.where(fit.aliased[:, None] | fit.aliased[None], 0, variance)
    places = [np.flatnonzero([own == label for own in labels]) for label in dict.fromkeys(labels)]
    tests = [quadratic_form(score[own], variance[own][:, own]) for own in (*places, np.arange(len(labels)))]
    chi2, df = map(jnp.stack, zip(*tests))
    chi2 = jnp.where(has_maximum(fit.status) & (df > 0), chi2, jnp.nan)
    return ProportionalityTest(chi2, df, chi2_tail(chi2, df))

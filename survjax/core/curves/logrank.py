"""The log-rank test between Kaplan-Meier curves, with Fleming and Harrington's weights, and the largest of several."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.contract.weights import Carried, chosen, cluster_errors, is_robust
from survjax.core.curves.baseline import kaplan_meier, survival_before
from survjax.core.numerics.arrays import (
    EitherArray,
    check_option,
    invert_information,
    safe_divide,
    weighted_gram,
    with_ones,
)
from survjax.core.numerics.maximum import MAX_NORMALS, tail_of_maximum
from survjax.core.risk.sets import RiskSets, sum_at_risk, unsort_rows
from survjax.core.risk.terms import in_position_order, sum_while_at_risk
from survjax.trees import PyTree

ALTERNATIVES = ("two-sided", "less", "greater")


def root_of_diagonal(covariance: Array) -> Array:
    """Standard errors, from a covariance whose zeros may have been rounded to below zero."""
    return jnp.sqrt(jnp.maximum(jnp.diagonal(covariance, axis1=-2, axis2=-1), 0))


def chi2_tail(chi2: Array, df: Array) -> Array:
    """The p-value of a chi-squared statistic, as a pure function."""
    return jnp.where(df > 0, jax.scipy.special.gammaincc(jnp.asarray(df, chi2.dtype) / 2, chi2 / 2), jnp.nan)


Units = tuple[ArrayLike, ArrayLike, Carried | None]  # for a robust test, as `cluster_errors` takes them
Result = TypeVar("Result")


class LogRank(NamedTuple):
    """Observed and expected deaths by group, the covariance of their difference, and the test."""

    observed: Array
    expected: Array
    covariance: Array
    chi2: Array
    df: Array

    @property
    def se(self) -> Array:
        """The standard errors of observed less expected."""
        return root_of_diagonal(self.covariance)

    @property
    def z(self) -> Array:
        """Observed less expected, in standard errors. It is negative for a group with a lower hazard than the rest."""
        return jnp.where(self.df[..., None] > 0, (self.observed - self.expected) / self.se, jnp.nan)

    @property
    def p_value(self) -> Array:
        """Of `chi2`; NaN on no degrees of freedom."""
        return chi2_tail(self.chi2, self.df)


def are_memberships(groups: Array, **_: object) -> Array:
    """Marks the rows that belong to at most one group, wholly or in shares."""
    return jnp.all(groups >= 0, axis=1) & (jnp.sum(groups, axis=1) <= 1.0001)


class _Tables(NamedTuple):
    """What the groups' table of deaths and survivors gives at each position."""

    survival: Array  # of all groups together, just before
    dying: Array  # (n, k) the position's own weight, if it is a death
    deaths: Array  # once for each time
    share: Array  # (n, k) of those at risk
    variance_factor: Array  # the hypergeometric variance, over share (1 - share)

    def time_weights(self, rho: ArrayLike, gamma: ArrayLike) -> Array:
        """S^rho (1 - S)^gamma, whose derivative stays finite before the first death."""
        has_fallen = self.survival < 1
        late = jnp.where(has_fallen, 1 - self.survival, 1) ** gamma
        return self.survival**rho * jnp.where(has_fallen, late, gamma == 0)


def _tables(groups: Array, risk: RiskSets, weights: Array | None) -> _Tables:
    km = kaplan_meier(risk, weights)
    groups, weights = in_position_order(groups, risk, weights)
    members = groups * weights[:, None]
    at_risk = km.n_at_risk
    deaths = km.n_events
    share = safe_divide(sum_at_risk(members, risk), at_risk[:, None])
    variance_factor = safe_divide(deaths * (at_risk - deaths), at_risk - 1)
    return _Tables(
        survival_before(km.survival, risk), jnp.where(risk.event[:, None], members, 0), deaths, share, variance_factor
    )


def _robust_scores(
    groups: Array, risk: RiskSets, weights: Array | None, units: Units, tables: _Tables, time_weights: Array
) -> Array:
    """Each cluster's part in observed less expected (Lin and Wei 1989): (n, k), with a row for each code."""
    groups, weights = in_position_order(groups, risk, weights)
    hazard = time_weights * safe_divide(jnp.where(risk.event, weights, 0), sum_at_risk(weights, risk))
    exposure = sum_while_at_risk(hazard[:, None] * with_ones(tables.share), risk)
    scores = (time_weights * risk.event)[:, None] * (groups - tables.share) - (
        groups * exposure[:, :1] - exposure[:, 1:]
    )
    return cluster_errors(unsort_rows(weights[:, None] * scores, risk), *units)


def _by_rule(
    test: Callable[[Units | None], Result],
    rows: int,
    weights: ArrayLike | None,
    robust: bool | None,
    cluster: ArrayLike | None,
) -> Result:
    units = jnp.arange(rows) if cluster is None else cluster, jnp.ones(rows, jnp.int8), None
    use = is_robust(weights, robust, cluster)
    return test(units) if use is True else chosen(use, lambda: test(units), test(None))


def _least_variance(bound: Array) -> Array:
    """A variance below this is rounding error."""
    return float(jnp.finfo(bound.dtype).eps) ** 0.6 * bound


def _is_valid(groups: Array, gamma: Array, cluster: Array | None, **_: object) -> Array:
    return are_memberships(groups) & jnp.all(gamma >= 0) & has_numbered_clusters(cluster)


@public("robust", shapes={"groups": "nk"}, valid=_is_valid)
def logrank(
    groups: Array,
    risk: RiskSets,
    weights: Array | None = None,
    rho: ArrayLike = 0.0,
    gamma: ArrayLike = 0.0,
    cluster: ArrayLike | None = None,
    *,
    robust: bool | None = None,
) -> LogRank:
    """The log-rank test within the strata of `risk`, with each time weighted by S(t-)^rho (1 - S(t-))^gamma.

    S is the stratum's Kaplan-Meier curve. `rho` stresses early differences, and `gamma` late ones.

    Args:
        groups: (n, k) indicators, such as `jax.nn.one_hot(arm, 2)`. Rows in none of them form one more group; to leave
            rows out, give them a weight of zero.
        weights, cluster, robust: as in `cox_fit`.

    Returns a `LogRank`, with `.p_value`, and a signed `.z` for each group.

    Source: Fleming and Harrington (1991).

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.logrank(jnp.eye(2).repeat(2, axis=0), risk).chi2), 2)
    2.88
    """
    test = partial(logrank_of_units, groups, risk, weights, rho, gamma)
    return _by_rule(test, len(risk.order), weights, robust, cluster)


def logrank_of_units(
    groups: Array, risk: RiskSets, weights: Array | None, rho: ArrayLike, gamma: ArrayLike, units: Units | None
) -> LogRank:
    """`logrank`, with the sandwich variance if it is given units."""
    tables = _tables(groups, risk, weights)
    time_weights, share = tables.time_weights(rho, gamma), tables.share
    observed, expected = time_weights @ tables.dying, (time_weights * tables.deaths) @ share
    if units is None:
        variance_factor = time_weights**2 * tables.variance_factor
        covariance = jnp.diag(variance_factor @ share) - weighted_gram(share, variance_factor)
        bound = variance_factor @ share
    else:
        scores = _robust_scores(groups, risk, weights, units, tables, time_weights)
        covariance = scores.T @ scores
        bound = jnp.maximum(jnp.diagonal(covariance), time_weights**2 @ tables.dying**2)
    inverse, dropped = invert_information(covariance, _least_variance(bound))
    return LogRank(
        observed, expected, covariance, (observed - expected) @ inverse @ (observed - expected), jnp.sum(~dropped)
    )


class MaxCombo(NamedTuple):
    """Several weighted log-rank tests of two groups, and the test of the most extreme."""

    z: Array  #: (tests,) negative if the second group has the lower hazard; 0 for a test without variance
    correlation: Array  #: (tests, tests)
    statistic: Array  #: the largest absolute z; or for one side, the least or the largest z
    p_value: Array


def _in_one_of_two(groups: Array, **others: PyTree) -> Array:
    return _is_valid(groups, **others) & (jnp.sum(groups, axis=1) >= 0.9999)


@public(
    "alternative",
    "robust",
    shapes={"groups": "nk", "rho": "j", "gamma": "j"},
    valid=_in_one_of_two,
    derivatives_at="none",
)
def max_combo(
    groups: Array,
    risk: RiskSets,
    weights: Array | None = None,
    rho: Sequence[float] | EitherArray = (0, 0, 1, 1),
    gamma: Sequence[float] | EitherArray = (0, 1, 0, 1),
    alternative: str = "two-sided",
    cluster: ArrayLike | None = None,
    *,
    robust: bool | None = None,
) -> MaxCombo:
    """The MaxCombo test: the most extreme of several `logrank` tests, judged by their joint normal distribution.

    It keeps its power whether two groups differ early, late or throughout. The p-value is an integral on a fixed
    lattice, so it needs no key. It is NaN if no test has a variance.

    Args:
        groups: (n, 2) indicators. Every row is in one.
        weights, cluster, robust: as in `cox_fit`.
        rho, gamma: (tests,), for up to 8. The defaults are those of Lin and others (2020).
        alternative: "less" tests only that the second group has the lower hazard, and "greater" the higher.

    >>> from survjax import core
    >>> risk = core.risk_sets(jnp.arange(8.0), jnp.ones(8))
    >>> round(float(core.max_combo(jnp.eye(2).repeat(4, axis=0), risk).p_value), 2)
    0.01
    """
    check_option("alternative", alternative, ALTERNATIVES)
    if jnp.shape(groups)[1] != 2:
        raise ValueError(f"groups has shape {jnp.shape(groups)}, but max_combo compares two. Give two columns.")
    rho, gamma = jnp.asarray(rho), jnp.asarray(gamma)
    if not 0 < len(rho) <= MAX_NORMALS:
        raise ValueError(f"rho has shape {rho.shape}; give from 1 to {MAX_NORMALS} tests.")
    test = partial(max_combo_of_units, groups, risk, weights, rho, gamma, alternative)
    return _by_rule(test, len(risk.order), weights, robust, cluster)


def max_combo_of_units(
    groups: Array,
    risk: RiskSets,
    weights: Array | None,
    rho: Array,
    gamma: Array,
    alternative: str,
    units: Units | None,
) -> MaxCombo:
    """`max_combo`, with the sandwich variance if it is given units."""
    tables = _tables(groups, risk, weights)
    share = tables.share[:, 1]
    time_weights = jax.vmap(tables.time_weights, out_axes=1)(
        *(jnp.asarray(power, share.dtype) for power in (rho, gamma))
    )
    if units is None:
        covariance = weighted_gram(time_weights, tables.variance_factor * share * (1 - share))
        bound = tables.variance_factor * share
    else:
        scores = jax.vmap(lambda own: _robust_scores(groups, risk, weights, units, tables, own)[:, 1], 1, 1)(
            time_weights
        )
        covariance, bound = scores.T @ scores, tables.dying[:, 1] ** 2
    has_variance = jnp.diagonal(covariance) > _least_variance(bound @ time_weights**2)
    scale = jnp.where(has_variance, 1 / root_of_diagonal(covariance), 0)
    z = (tables.dying[:, 1] - tables.deaths * share) @ time_weights * scale
    correlation = covariance * jnp.outer(scale, scale)
    oriented = {"two-sided": jnp.abs(z), "less": -z, "greater": z}[alternative]
    largest = jnp.where(jnp.any(has_variance), jnp.max(jnp.where(has_variance, oriented, -jnp.inf)), jnp.nan)
    p_value = tail_of_maximum(largest, correlation, alternative == "two-sided")
    return MaxCombo(z, correlation, -largest if alternative == "less" else largest, p_value)

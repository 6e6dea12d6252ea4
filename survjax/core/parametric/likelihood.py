"""The likelihood of censored and truncated times under any family, and their survival."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.numerics.arrays import EitherArray, as_float, expand, weighted_sum
from survjax.core.numerics.special import log_complement
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.families import SCALES, family_of
from survjax.core.parametric.form import Law, Spline

LIMITS: dict[str, str | None] = dict.fromkeys(("event", "upper", "entry", "offset", "background"), "|n")
_OTHERS: dict[str, str | None] = {"log_scale": "|n", "more": "|k|nk", "cure": "|n", "knots": "j"}


class Lifetimes(NamedTuple):
    """As `parametric_loglik` takes them."""

    time: ArrayLike
    event: ArrayLike
    weights: ArrayLike | None = None
    upper: ArrayLike | None = None
    entry: ArrayLike | None = None
    background: ArrayLike | None = None


class Times(NamedTuple):
    """A limit that is not known is marked, and holds the row's other one. An absent row holds a present one's."""

    weights: Array
    lower: Array
    is_exact: Array
    upper: tuple[Array, Array, Array] | None  # with marks of those that have a lower limit, and an upper one
    entry: tuple[Array, Array] | None  # with marks of those that have one
    background: Array | None  # the hazard at an exact time, or that summed over an interval

    @property
    def fails(self) -> Array:
        """Marks the rows that are not censored on the right."""
        return self.is_exact if self.upper is None else self.is_exact | self.upper[2]

    def like_present(self, values: Array) -> Array:
        """The values, with a present row's in the absent ones, so that nothing overflows there."""
        values = jnp.broadcast_to(values, (len(self.weights), *values.shape[1:]))
        present = self.weights != 0
        return jnp.where(expand(present, values), values, lax.stop_gradient(values)[jnp.argmax(present)][None])

    def spline_designs(self, spline: Spline, X: Array) -> list[Array]:
        """Of the spline at the time, of its slope there, and of its change to any entry and any upper limit."""
        own = spline.design(X, self.lower[:, None])[:, 0]
        changes = [spline.design(X, limit[0][:, None])[:, 0] - own for limit in (self.entry, self.upper) if limit]
        return [own, spline.design(X, self.lower[:, None], True)[:, 0], *changes]


def checked_times(outcomes: Lifetimes, like: Array, law: Law) -> Times:
    """Everyone outlives time 0, so a row that is censored then is as good as absent. Args: like: (n,) of their type."""
    least = -jnp.inf if law.family._traits.is_signed else 0
    time, event, weights, upper, entry, background = (
        None if part is None else jnp.broadcast_to(jnp.asarray(part, like.dtype), like.shape) for part in outcomes
    )
    assert time is not None and event is not None
    is_exact, has_lower = event != 0, ~((time <= least) | (time == jnp.inf))
    has_upper = jnp.zeros_like(is_exact) if upper is None else ~((upper <= least) | (upper == jnp.inf) | is_exact)
    is_void = ~is_exact & (time == 0 if upper is None else ~has_upper) & ~has_lower
    weights = jnp.where(is_void, 0, jnp.ones_like(time) if weights is None else weights)
    found = Times(weights, time, is_exact, None, None, None)
    lower = found.like_present(
        jnp.where(has_lower, time, jnp.nan if upper is None else jnp.where(has_upper, upper, jnp.nan))
    )
    present = weights != 0
    found = found._replace(lower=lower, is_exact=is_exact & present)
    if upper is not None:
        found = found._replace(upper=(jnp.where(has_upper & present, upper, lower), has_lower, has_upper & present))
    if entry is not None:
        has_entry = ~(entry <= least) & present
        found = found._replace(entry=(jnp.where(has_entry, entry, lower), has_entry))
    if background is not None:
        span = jnp.where(is_exact, 1, (found.upper or (lower,))[0] - jnp.where(has_lower, lower, 0))
        found = found._replace(background=jnp.where(present, background, 0) * span)
    return found


def row_logliks(law: Law, times: Times, predictors: Sequence[Array]) -> Array:
    """Each row's term, unweighted. Args: predictors: the law's, and then those of `spline_designs` but the first."""
    eta, timed = list(predictors[: len(law.links)]), list(predictors[len(law.links) :])
    cumulative, log_hazard, factor = law.hazard(times.lower, eta)
    factor = timed[0] if timed else factor

    def at(place: int) -> list[Array]:
        return [eta[0] + timed[place], *eta[1:]] if timed else eta

    if times.background is not None:
        log_hazard, factor = 0 * times.lower, times.background + jnp.exp(log_hazard) * (1 if factor is None else factor)
    log_hazard += 0 if factor is None else jnp.log(jnp.where(times.is_exact, factor, 1))
    found = jnp.where(times.is_exact, log_hazard, 0)
    survived = cumulative if times.upper is None else jnp.where(times.upper[1], cumulative, 0)
    if times.upper is not None:
        upper, has_lower, has_upper = times.upper
        between = law.cumulative(upper, at(-1)) - survived + (0 if times.background is None else times.background)
        if law.has("log_cdf") and times.background is None:  # far to the left, both hazards underflow
            is_left = has_upper & (between + survived < 1e-15)
            high, has_both = law.closed("log_cdf", at(-1), upper), is_left & has_lower
            inside = log_complement(jnp.where(has_both, law.closed("log_cdf", eta, times.lower) - high, -1))
            found, has_upper = jnp.where(is_left, high + jnp.where(has_both, inside, 0), found), has_upper & ~is_left
        found = jnp.where(has_upper, log_complement(-jnp.where(has_upper, between, 1)), found)
    if times.entry is None:
        return found - survived
    entry, has_entry = times.entry
    if law == Law("hazard"):  # on the scale of age, two large cumulative hazards would cancel
        return found + jnp.where(has_entry, cumulative * jnp.expm1(timed[1]) + (cumulative - survived), -survived)
    before = jnp.where(has_entry, law.cumulative(entry, at(1)), 0)
    # Where all but nobody would live to enter, the difference is rounding error, which a search would climb.
    return jnp.where(before < jnp.finfo(before.dtype).eps ** -0.5, found + before - survived, jnp.nan)


def law_of(dist: str | Distribution, has_cure: bool, mixture: bool, has_knots: bool) -> Law:
    """From the options that were given."""
    if family_of(dist, has_knots)._traits.is_signed and has_cure:
        raise ValueError(f"A cure model needs times that are positive. Use another dist than {dist!r}.")
    if mixture not in (True, False) or not (mixture or has_cure):
        raise ValueError("mixture=False chooses the non-mixture cure model, so it goes with cure=.")
    return Law(dist, "" if not has_cure else "mixture" if mixture else "non-mixture")


def baseline_spline(knots: ArrayLike, varying: Sequence[int] = ()) -> Spline:
    """From its knots as times."""
    return Spline(jnp.log(as_float(knots)), jnp.asarray(varying, jnp.int32), jnp.log(as_float(knots)))


def _by_row(
    law: Law, eta: Array, log_scale: ArrayLike, more: ArrayLike | None, cure: ArrayLike | None, knots: ArrayLike | None
) -> tuple[list[Array], Array]:
    """The law's linear predictors; and for a spline, each row's coefficients of it."""
    more = jnp.atleast_2d(jnp.asarray(() if more is None else more, eta.dtype))
    parts = [jnp.broadcast_to(jnp.asarray(part, eta.dtype), eta.shape) for part in (eta, log_scale, *more.T)]
    wanted = max(len(law.family.links), 2) if knots is None else jnp.size(knots)
    if len(parts) != wanted:
        raise ValueError(f"This family has {wanted} parameters, so `more` must hold {wanted - 2} for a row.")
    logit = [] if cure is None else [jnp.broadcast_to(jnp.asarray(cure, eta.dtype), eta.shape)]
    return parts[: len(law.family.links)] + logit, jnp.stack(parts[1:], axis=1)


def _scale_suits(log_scale: ArrayLike, dist: str | Distribution, **_: object) -> ArrayLike:
    has_second = dist in SCALES or (dist != "exponential" and len(family_of(dist).links) > 1)
    return has_second or jnp.asarray(log_scale) == 0


@public("dist", "pointwise", "mixture", shapes=LIMITS | _OTHERS, valid=_scale_suits)
def parametric_loglik(
    eta: ArrayLike,
    log_scale: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    dist: str | Distribution = "weibull",
    *,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    pointwise: bool = False,
    background: ArrayLike | None = None,
    more: ArrayLike | None = None,
    cure: ArrayLike | None = None,
    mixture: bool = True,
    knots: EitherArray | None = None,
) -> Array:
    """The log-likelihood of a parametric model (Kalbfleisch and Prentice 2002, chapter 3).

    Each parameter is given on the scale of its link. For R's survreg's families, (log) time = eta + scale z.

    Args:
        eta, time, event: (n,). A row without an event lies between `time` and `upper`, which is by default infinite.
            For left censoring `time` is minus infinity, or 0 for a log time.
        log_scale: the second parameter, as a scalar or (n,). A family that has none gives NaN unless it is 0.
        dist: a name or a `Distribution`, as in `survreg`; or with `knots`, "hazard", "odds" or "normal".
        entry: (n,) the times since which rows have been followed.
        pointwise: give each row's weighted term, (n,), in place of their sum.
        background: (n,) the hazard of other causes at each exact time, or its mean over each interval.
        more: any later parameters, such as the generalised gamma's Q: (k,) or (n, k).
        cure: the logit of the cured share, as a scalar or (n,).
        mixture: False gives the non-mixture cure model.
        knots: of a Royston-Parmar model, as times, with both boundaries. Its parameters are the spline's coefficients.

    >>> from survjax import core
    >>> float(core.parametric_loglik(jnp.zeros(2), 0.0, jnp.ones(2), jnp.array([1, 0])))
    -2.0
    """
    eta, law = as_float(eta), law_of(dist, cure is not None, mixture, knots is not None)
    times = checked_times(Lifetimes(time, event, weights, upper, entry, background), eta, law)
    predictors, coef = jax.tree.map(times.like_present, _by_row(law, eta, log_scale, more, cure, knots))
    if knots is not None:
        own, *others = (jnp.sum(design * coef, axis=1) for design in times.spline_designs(baseline_spline(knots), coef))
        predictors = [predictors[0] + own, *predictors[1:], *others]
    terms = jnp.where(times.weights != 0, row_logliks(law, times, predictors), 0)
    return weighted_sum(terms, times.weights, pointwise)


@public("dist", "mixture", shapes=_OTHERS | {"times": "|t"}, row_by_row=True)
def parametric_survival(
    eta: ArrayLike,
    log_scale: ArrayLike,
    times: ArrayLike,
    dist: str | Distribution = "weibull",
    *,
    more: ArrayLike | None = None,
    cure: ArrayLike | None = None,
    mixture: bool = True,
    knots: EitherArray | None = None,
) -> Array:
    """The survival of each row at each time, (n, times), in the model of `parametric_loglik`.

    >>> from survjax import core
    >>> core.parametric_survival(jnp.zeros(1), 0.0, jnp.array([0.0, 1]), "loglogistic").tolist()
    [[1.0, 0.5]]
    """
    eta, law = as_float(eta), law_of(dist, cure is not None, mixture, knots is not None)
    (first, *others), coef = _by_row(
        law, jnp.where(_scale_suits(log_scale, dist), eta, jnp.nan), log_scale, more, cure, knots
    )
    times = jnp.asarray(times, eta.dtype)

    def at(time: Array) -> Array:
        is_early, is_late = time <= (-jnp.inf if law.family._traits.is_signed else 0), time == jnp.inf
        can_level = law.family._traits.may_level
        inside = jnp.where(
            is_early | is_late, jnp.where(is_late & can_level, jnp.finfo(eta.dtype).max ** 0.25, 1), time
        )
        added = 0 if knots is None else coef @ baseline_spline(knots).design(coef, inside[None, None])[0, 0]
        own = law.closed("cumulative", [first + added, *others], inside)
        own = jnp.where(
            ~jnp.isnan(own) & (is_early | (is_late & (not can_level))), jnp.where(is_early, 0, jnp.inf), own
        )
        return jnp.exp(-law.with_cure(own, [first, *others][-1]))

    return jax.vmap(at, out_axes=1)(times) if times.ndim else at(times)

"""Cumulative incidence under competing risks: from cause-specific hazards, and by Aalen and Johansen."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.curves.baseline import accumulate_curve, kaplan_meier, survival_before
from survjax.core.curves.jackknife import jackknife_variance
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, as_float, check_option, previous, safe_divide, safe_root
from survjax.core.numerics.scan import rising_sum, running_sum
from survjax.core.risk.sets import RiskSets, sort_rows, sorted_weights, sum_survivors, unsort_rows


class Incidence(NamedTuple):
    """The probabilities of having failed from each cause, and of not having failed. They sum to 1."""

    survival: Array  #: (steps,), or of new rows (rows, times)
    incidence: Array  #: the same, with a last axis of causes


# A step of hazards is taken in `parts` equal factors I + dA / parts. One is Aalen and Johansen's product, and None
# stands for the limit, exp(dA), which is exact for rates.
STEPS = ("product", "exponential")
NEARLY_ALL = 1 - 1e-6  # a step of a product that is larger than this takes everyone
_CERTAIN = 800.0  # a hazard that nobody survives, in any precision


def parts_of_step(step: str) -> float | None:
    """The `parts` of a named kind of step."""
    check_option("step", step, STEPS)
    return 1.0 if step == "product" else None


def leaving_hazard(total: Array, parts: ArrayLike | None) -> Array:
    """Minus the logarithm of the chance to get through a step. Where hazards sum to 1 or more, a product gives none."""
    if parts is None:
        return total
    is_certain = total > parts * NEARLY_ALL
    return jnp.where(is_certain, _CERTAIN, -jnp.log1p(-jnp.where(is_certain, 0, total) / parts) * parts)


def failing_per_hazard(total: Array, parts: ArrayLike | None = None) -> Array:
    """The chance to fail within a step, over its total hazard."""
    wide, bend = jnp.where(total > 1e-6, total, 0.5), 1 if parts is None else 1 - 1 / parts
    series = 1 - bend * total / 2 + bend * (2 * bend - 1) * total**2 / 6
    return jnp.where(total > 1e-6, -jnp.expm1(-leaving_hazard(wide, parts)) / wide, series)


def failures_in_step(increments: Array, parts: ArrayLike | None = None) -> Array:
    """The probability of failing from each cause within a step, for those who enter it."""
    return increments * failing_per_hazard(jnp.sum(increments, axis=-1), parts)[..., None]


def incidence_in_steps(increments: Array, parts: ArrayLike | None) -> Incidence:
    """`cumulative_incidence`, with the parts of all steps or of each."""
    survival = jnp.exp(-rising_sum(leaving_hazard(jnp.sum(increments, axis=1), parts)))
    return Incidence(survival, rising_sum(previous(survival, 1)[:, None] * failures_in_step(increments, parts)))


@public("step", shapes={"increments": "mk"}, row_by_row=True)
def cumulative_incidence(increments: ArrayLike, step: str = "exponential") -> Incidence:
    """Survival and each cause's incidence after each step (Hempenius and Mulder, equation 2.24).

    Args:
        increments: (steps, causes) of the cumulative hazards: width times rate, or a Cox model's jumps.
        step: "exponential" is exact for rates that keep their ratios within a step. For jumps, use Aalen and
            Johansen's "product", in which any that sum to more than 1 are scaled to 1.

    >>> from survjax import core
    >>> round(float(core.cumulative_incidence(jnp.ones((1, 2))).incidence[0, 0]), 2)
    0.43
    """
    return incidence_in_steps(as_float(increments), parts_of_step(step))


@public(shapes={"rates": "mk", "edges": "e", "a": "", "b": ""})
def crude_probability(rates: EitherArray, edges: EitherArray, a: ArrayLike, b: ArrayLike) -> Array:
    """The probability of failing from each cause in (a, b], if free of failure at a (Hempenius and Mulder, 2.24).

    Args:
        rates: (periods, causes).
        edges: (periods + 1,), rising.

    >>> from survjax import core
    >>> round(float(core.crude_probability(jnp.ones((1, 2)), jnp.array([0.0, 9]), 1, 2)[0]), 2)
    0.43
    """
    if len(edges) != len(rates) + 1 and len(rates) != 1:
        raise ValueError(f"edges has shape {jnp.shape(edges)}; give one more than the {len(rates)} rows of rates.")
    widths = jnp.diff(jnp.clip(as_float(edges), a, b))
    return cumulative_incidence(widths[:, None] * jnp.asarray(rates)).incidence[-1]


def incidence_errors(
    increments: Array, parts: ArrayLike | None, *errors: tuple[Callable[[Array], Array], int, bool]
) -> Incidence:
    """Standard errors of `incidence_in_steps`, by the delta method, with memory for one error at a time.

    Args: errors: kinds of independent errors. Each has a function from an error's number to what one standard deviation
        of it adds to the increments; their count; and whether all steps share it, or each has its own.
    """
    survival, incidence = incidence_in_steps(increments, parts)

    def within_steps(own: Array) -> tuple[Array, Array]:
        return leaving_hazard(jnp.sum(own, axis=1), parts)[:, None], failures_in_step(own, parts)

    def add(change_of: Callable, is_shared: bool, variance: Array, number: Array) -> tuple[Array, None]:
        """A change in one step moves a later incidence F(t) by its `level` less F(t) times its `total`."""
        change = change_of(number)
        total, failures = jax.jvp(within_steps, (increments,), (change,))[1]
        level = previous(survival, 1)[:, None] * failures + incidence * total
        if is_shared:
            level, total = running_sum(level), running_sum(total)
            return variance + jnp.concatenate([total, level - incidence * total], axis=1) ** 2, None
        ll, lt, tt = (running_sum(a * b) for a, b in ((level, level), (level, total), (total, total)))
        return variance + jnp.concatenate([tt, jnp.maximum(ll - 2 * lt * incidence + tt * incidence**2, 0)], 1), None

    variance = jnp.zeros((len(increments), 1 + increments.shape[1]), increments.dtype)
    for change_of, count, is_shared in errors:
        if count:
            variance = loops.scan(partial(add, change_of, is_shared), variance, jnp.arange(count))[0]
    return Incidence(survival * safe_root(variance[:, 0]), safe_root(variance[:, 1:]))


def _aalen_johansen(
    risk: RiskSets, cause: ArrayLike, n_causes: int, weights: ArrayLike | None
) -> tuple[Incidence, Array, Array]:
    """The estimate; what each unit of weight that fails adds to it; and the weights in position order."""
    km = kaplan_meier(risk, weights)
    fails = risk.event[:, None] & (sort_rows(jnp.asarray(cause), risk)[:, None] == jnp.arange(1, n_causes + 1)[None, :])
    gains = jnp.where(fails, safe_divide(survival_before(km.survival, risk), km.n_at_risk)[:, None], 0)
    weights = sorted_weights(weights, risk, gains.dtype)
    return Incidence(km.survival, accumulate_curve(weights[:, None] * gains, risk)), gains, weights


def causes_match_events(risk: RiskSets, cause: Array, n_causes: int, **_: object) -> Array:
    """Marks the rows that have a known cause if they end in an event, and otherwise none."""
    is_empty = risk.entries is not None and risk.entries.start_index > risk.entries.stop_index
    return is_code(cause, n_causes + 1) & unsort_rows((risk.event == (sort_rows(cause, risk) != 0)) | is_empty, risk)


@public("n_causes", valid=causes_match_events)
def aalen_johansen(risk: RiskSets, cause: ArrayLike, n_causes: int, weights: ArrayLike | None = None) -> Incidence:
    """The sum of S(t-) d_j / n (Aalen and Johansen 1978), at each position of the risk sets of failure from any cause.

    Args:
        cause: (n,) from 1 to `n_causes`, or 0 for a censored row, in the caller's row order.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.aalen_johansen(risk, jnp.array([1, 2, 1, 0]), 2).incidence[-1, 0]), 2)
    0.5
    """
    return _aalen_johansen(risk, cause, n_causes, weights)[0]


def aalen_johansen_errors(
    risk: RiskSets, cause: Array, n_causes: int, weights: Array, cluster: Array, start: Array | None, factors: Array
) -> Incidence:
    """The infinitesimal-jackknife standard errors of `aalen_johansen`."""
    (survival, incidence), gains, sorted_w = _aalen_johansen(risk, cause, n_causes, weights)
    exits = jnp.where(risk.event, safe_divide(jnp.ones_like(survival), sum_survivors(sorted_w, risk)), 0)

    def se(gain: Array, curve: Array) -> Array:
        jumps = jnp.stack([gain, exits], axis=1)
        loading = jnp.stack([jnp.ones_like(curve), -curve], axis=1)
        return safe_root(jackknife_variance(risk, weights, cluster, start, jumps, loading, factors=factors))

    gains = jnp.vstack([jnp.zeros_like(exits), (gains + incidence * exits[:, None]).T])
    errors = jax.lax.map(lambda column: se(*column), (gains, jnp.vstack([survival, incidence.T])))
    return Incidence(errors[0], errors[1:].T)

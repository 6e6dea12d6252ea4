"""Lifetimes under proportional hazards or accelerated failure, and censoring of a chosen share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from survjax.core.contract.public import public
from survjax.core.numerics.arrays import EitherArray, as_float, check_option
from survjax.core.simulation.baselines import GivenHazard, rising_root
from survjax.trees import PyTree

MODELS = ("ph", "aft")
LAWS = ("exponential", "uniform", "fixed")


def unit_exponential(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """JAX's draws, one in eight million of which is 0 in float32. That one is moved halfway to the next."""
    return jnp.maximum(jax.random.exponential(key, shape, dtype), jnp.finfo(dtype).eps / 2)


def above_zero(times: Array) -> Array:
    """Times of which none has underflowed to 0, whose logarithm would spoil a fit."""
    return jnp.where(times == 0, jnp.finfo(times.dtype).tiny, times)


@public("baseline", "model", jit=False, shapes={"eta": None}, row_by_row=True)
def simulate_times(
    key: Array,
    baseline: Any,
    eta: EitherArray,
    model: str = "ph",
    *,
    jump: Any = None,
    jump_effect: EitherArray | float = 0.0,
) -> Array:
    """A lifetime for each value of `eta`, by inverting the cumulative hazard (Bender, Augustin and Blettner 2005).

    Args:
        baseline: an `Exponential`, `Weibull`, `Gompertz`, `LogNormal` or `PiecewiseExponential`; or any function from
            an array of times to their cumulative hazards.
        eta: (n,). Under "ph" the log hazard ratios; under "aft" the log time ratios, so a positive one lengthens life.
        jump, jump_effect: (n,) the time from which eta is larger by `jump_effect`; infinity for never.

    >>> from survjax import core
    >>> times = core.simulate_times(jax.random.key(0), core.Weibull(shape=2.0), jnp.zeros(10_000))
    >>> round(float(jnp.mean(times**2)), 1)
    1.0
    """
    eta = as_float(eta)
    for name, values in (("jump", jump), ("jump_effect", jump_effect)):
        if np.shape(values) not in ((), eta.shape, eta.shape[-1:]):
            raise ValueError(f"{name} has shape {np.shape(values)}, but eta has {eta.shape}. Give one value a row.")
    times = above_zero(times_at(unit_exponential(key, eta.shape, eta.dtype), baseline, eta, model, jump, jump_effect))
    if times.shape != eta.shape:
        raise ValueError(
            f"eta has shape {eta.shape}, but with the baseline's parameters it broadcasts to {times.shape}."
        )
    if jump is None:
        return times
    return jnp.where(jnp.isnan(as_float(jump)) | jnp.isnan(jump_effect), jnp.nan, times)


def times_at(
    exposure: Array,
    baseline: PyTree,
    eta: Array,
    model: str = "ph",
    jump: ArrayLike | None = None,
    effect: EitherArray | float = 0.0,
) -> Array:
    """The times at which subjects' own cumulative hazards reach `exposure`."""
    check_option("model", model, MODELS)
    if isinstance(baseline, type) or not (hasattr(baseline, "time_at") or callable(baseline)):
        raise TypeError(f"baseline must be such as core.Weibull(1.5), or a cumulative hazard, not {baseline!r}.")
    baseline = baseline if hasattr(baseline, "time_at") else GivenHazard(baseline)
    if model == "aft":
        time = baseline.time_at(exposure) * jnp.exp(eta)
        return time if jump is None else _scaled_past(time, jnp.asarray(jump), jnp.exp(effect))
    hazard = exposure * jnp.exp(-eta)
    if jump is not None:
        comes = jnp.isfinite(jnp.asarray(jump))
        at_jump = jnp.where(comes, baseline.cumulative_hazard(jnp.where(comes, jnp.asarray(jump), 1.0)), jnp.inf)
        hazard = _scaled_past(hazard, at_jump, jnp.exp(-effect))
    return baseline.time_at(hazard)


def _scaled_past(values: Array, start: Array, factor: Array) -> Array:
    """The values, with what lies past `start` multiplied by the factor."""
    is_past = values > start
    return jnp.where(is_past, start + jnp.where(is_past, values - start, 0) * factor, values)


class Censored(NamedTuple):
    """What is observed."""

    time: Array
    event: Array
    scale: Array  #: of the censoring times: their mean, their upper limit, or the one time


@public("law", shapes={"times": "n|nk", "share": "", "pilot": "m|mj"})
def censor(
    key: Array, times: Array, share: Array, law: str = "exponential", *, pilot: ArrayLike | None = None
) -> Censored:
    """Censor lifetimes independently, at the scale at which the expected share censored is `share`.

    Args:
        law: "exponential", "uniform" from zero, or "fixed" for one end of follow-up.
        pilot: a large sample of lifetimes on which to set the scale, so that it is the same in every replicate. By
            default it is set on `times`, which lets the share vary a little less than it would.

    Returns NaN times if `share` is not in [0, 1), or is below the share of lifetimes that are infinite.

    >>> from survjax import core
    >>> core.censor(jax.random.key(0), jnp.arange(1.0, 5), 0.5, "fixed").event.tolist()
    [True, True, False, False]
    """
    check_option("law", law, LAWS)
    times = as_float(times)
    lifetimes = times if pilot is None else as_float(pilot).astype(times.dtype)

    def shortfall(scale: Array) -> Array:
        ratio = lifetimes / scale
        chance = {"exponential": -jnp.expm1(-ratio), "uniform": jnp.minimum(ratio, 1), "fixed": 1.0 * (ratio > 1)}[law]
        return (share - jnp.mean(chance)).astype(times.dtype)

    least = jnp.mean(jnp.isinf(lifetimes))
    scale = jnp.where(share == 0, jnp.inf, rising_root(shortfall, jnp.zeros((), times.dtype)))
    scale = jnp.where((share >= least) & (share < 1), scale, jnp.nan)
    uniform = 1 - jax.random.uniform(key, times.shape, times.dtype)  # never 0, which infinity would spoil
    draws: Any = 1 + 1e-6  # so that a lifetime that sets the scale is not lost to rounding
    if law != "fixed":
        draws = uniform if law == "uniform" else jnp.maximum(-jnp.log(uniform), jnp.finfo(times.dtype).eps / 2)
    return Censored(jnp.minimum(times, scale * draws), times <= scale * draws, scale)

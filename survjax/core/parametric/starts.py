"""Where the searches for a parametric model's maximum begin, and which nested models they pass through."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from survjax.core.numerics.arrays import invert_information, weighted_gram
from survjax.core.numerics.searches import Searches
from survjax.core.parametric.distribution import LINKS, TIED
from survjax.core.parametric.form import Form, Law
from survjax.core.parametric.likelihood import Times, row_logliks
from survjax.core.parametric.objective import Problem
from survjax.runtime.padding import thinning

_SCALES = 1, 1 / 3, 1 / 8  # of further starts. On the scale of age, hazards rise steeply
_NO_CURE = -14.0  # a logit
_TRIALS, _TRIAL_ROWS, _KEPT = 1024, 512, 4


class _Seed(NamedTuple):
    eta: Array  # the intercept of each of the family's linear predictors
    scale: Array  # of log time
    has_nested: bool = False  # the shape is held at first
    logit: Array | float = _NO_CURE
    is_tied: bool = False  # and it is held at the value of the parameter before it


def has_several_maxima(form: Form, has_entry: bool, has_background: bool) -> bool:
    """Whether delayed entry or a background hazard takes the likelihood's concavity away."""
    is_log_linear = form.law.family._traits.is_proportional and form.spline is None
    return has_background or (has_entry and not is_log_linear)


def _weibull(times: Times, y: Array, weights: Array, scale: Array, is_signed: bool) -> Array:
    """The location at which an extreme value distribution of this scale expects as many events as there are."""
    top, spans = jnp.max(y), jnp.exp((y - jnp.max(y)) / scale)
    if times.entry is not None:
        entry, has_entry = times.entry
        spans -= jnp.where(has_entry, jnp.exp(((entry if is_signed else jnp.log(entry)) - top) / scale), 0)
    events = weights @ times.fails.astype(y.dtype)
    return top + scale * jnp.log(weights @ spans / jnp.where(events > 0, events, 1))


def _screened(law: Law, times: Times, location: Array, scale: Array) -> Array:
    """For a family with no starting values: the best of many, whose sizes suit any usual unit of time."""
    rate, one = jnp.exp(-location), jnp.ones_like(location)
    sizes = [-location, location, -location / scale, -2 * location, 0 * one, one, -one]
    choices = {
        "log": [*sizes, -jnp.log(scale), -2 * one, -4 * one, -location - 3],
        "identity": [*sizes, 1 / scale, rate, -rate / 4, rate**2, 1 / rate, one / 10],
        "logit": [0 * one, -2 * one, 2 * one],
    }
    rng, columns = np.random.default_rng(0), []
    for link in law.family.links.values():
        values = jnp.stack(choices[link])[rng.integers(len(choices[link]), size=_TRIALS)]
        noise = rng.normal(0, 0.3, _TRIALS).astype(one.dtype)
        columns.append(values * (1 + noise) if link == "identity" else values + noise)
    some = jax.tree.map(lambda part: part[thinning(len(part), _TRIAL_ROWS)], times)
    trials = jnp.stack(columns, axis=1)
    logliks = jax.vmap(lambda eta: row_logliks(Law(law.dist), some, list(eta)) @ some.weights)(trials)
    return trials[lax.top_k(jnp.where(jnp.isfinite(logliks), logliks, -jnp.inf), _KEPT)[1]]


def _seeds(form: Form, problem: Problem, constant: Array | float) -> list[_Seed]:
    """Args: constant: the nearest that the first design comes to a column of ones."""
    times, family = problem.times, form.law.family
    is_signed, shares = family._traits.is_signed, times.weights / jnp.sum(times.weights)
    y = times.lower if times.upper is None else times.upper[0]
    y = y if is_signed else jnp.log(y)
    offset = problem.offset - jnp.sum(shares * problem.offset)
    residuals = jnp.where(shares != 0, jnp.abs(offset) + y - constant * (shares @ y), 0)
    spread = jnp.sqrt(shares @ residuals**2)
    # An extreme value's likelihood is steep far above its location.
    spread = jnp.maximum(jnp.where(spread > 1e-6 * jnp.abs(shares @ y), spread, 1), jnp.max(residuals) / 8)
    spread = spread if family._traits.starts_spread else jnp.ones_like(spread)
    can_tie = form.strata == 1 and problem.log_scale is None

    def near(scale: Array, weights: Array) -> list[_Seed]:
        location = _weibull(times, y, weights, scale, is_signed)
        if "start" not in family._forms:
            return [_Seed(eta, scale) for eta in _screened(form.law, times._replace(weights=weights), location, scale)]
        values = family._forms["start"](location, scale)
        if len(values) != len(family.links):
            raise ValueError(f"start must give a value for each of {list(family.links)}.")
        eta = jnp.stack([LINKS[link][0](value) for link, value in zip(family.links.values(), values)])
        nested = [value for value in family._traits.nested if value != TIED or can_tie]
        own = [
            _Seed(eta.at[-1].set(scale if value == TIED else value), scale, True, is_tied=value == TIED)
            for value in nested
        ]
        return own or [_Seed(eta, scale)]

    seeds = near(spread, shares)
    if has_several_maxima(form, times.entry is not None, times.background is not None):
        seeds[0] = seeds[0]._replace(has_nested=seeds[0].has_nested or form.spline is not None)
        further = [spread * 3, spread / 3] if is_signed else [jnp.full_like(spread, scale) for scale in _SCALES]
        seeds += [near(scale, shares)[0]._replace(has_nested=False) for scale in further if "start" in family._forms]
    if form.law.cure:  # as if those who failed were all who ever would
        fails = times.fails.astype(y.dtype)
        censored = jnp.clip(1 - shares @ fails, 0.05, 0.95)
        uncured = near(spread, shares * fails)
        seeds += [seed._replace(logit=LINKS["logit"][0](0.9 * censored)) for seed in uncured]
        seeds += [seeds[0]._replace(logit=LINKS["logit"][0](0.3 * censored))]
    return seeds


def searches_of(form: Form, problem: Problem, from_origin: Array) -> Searches:
    """From each seed, the models that this one contains are fitted in turn, so that it never ends below them."""
    blocks, times = form.blocks, problem.times
    unit = np.eye(form.size, dtype=from_origin.dtype)
    into: list = [unit[block.intercepts].sum(axis=0) for block in blocks]
    constant: Array | float = 1.0
    if not form.intercept and (X := problem.designs[0]) is not None:
        gram = weighted_gram(X, times.weights)
        coef = invert_information(gram, jnp.finfo(X.dtype).eps ** 0.5 * jnp.diagonal(gram))[0] @ (times.weights @ X)
        into[0], constant = coef @ unit[blocks[0].places], X @ coef
    offset = jnp.sum(times.weights * problem.offset) / jnp.sum(times.weights)

    def held(*places: np.ndarray) -> np.ndarray:
        return ~np.isin(np.arange(form.size), np.concatenate([[], *places]))

    is_spline, line = form.spline is not None, form.n_coef + 1
    cure = held(*((blocks[-1].intercepts, blocks[-1].places) if form.law.cure else ()))
    shape = held(form.timed[form.timed != line] if is_spline else blocks[len(form.law.family.links) - 1].intercepts)
    plain, whole, searches = held(*(block.places for block in blocks[1:])), held(), []
    untied = np.full(form.size, -1, np.int32)
    for seed in _seeds(form, problem, constant):
        values = [seed.eta[0] - offset, *seed.eta[1:], seed.logit]
        theta = sum((value * own for value, own in zip(values, into)), unit[line] / seed.scale if is_spline else 0)
        level = cure if seed.logit is _NO_CURE else whole
        masks = [plain & level & (shape | (not seed.has_nested)), plain & level, level, whole]
        tied = np.where(shape | (not seed.is_tied), untied, np.argmin(shape) - 1)
        searches.append((from_origin @ theta, masks, [tied, untied, untied, untied]))
    coef, free, ties = zip(*searches)
    is_new = np.append(True, np.diff(free, axis=1).any(axis=(0, 2)))  # a stage that frees nothing is left out
    return Searches(
        jnp.stack(coef), np.array(free)[:, is_new], np.array(ties)[:, is_new] if np.max(ties) >= 0 else None
    )

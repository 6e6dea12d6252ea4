"""The maximum of a parametric likelihood."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import count_codes, has_numbered_clusters, is_code
from survjax.core.contract.public import public
from survjax.core.contract.weights import fit_covariance
from survjax.core.inference.resampling import Draw, drawn
from survjax.core.numerics.arrays import EitherArray, as_float
from survjax.core.numerics.newton import MAX_ITER, Start, Status, maximize_from, ridge_penalty, standard_errors
from survjax.core.numerics.searches import best_maximum
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.form import Form, Law
from survjax.core.parametric.likelihood import LIMITS, Lifetimes, baseline_spline, law_of
from survjax.core.parametric.objective import (
    ParametricRows,
    arranged,
    evaluated,
    objective,
    predictors_of,
    row_derivatives,
    row_scores,
)
from survjax.core.parametric.starts import searches_of
from survjax.runtime.boundary import as_array


class ParametricFit(NamedTuple):
    """A maximum over all of a model's parameters. The first five fields are differentiable."""

    coef: Array  #: the intercept, the coefficients, and then the other parameters, such as log scales
    loglik: Array
    information: Array
    covariance: Array
    scores: Array  #: (n, parameters of the family) each row's weighted derivatives in its linear predictors
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array

    @property
    def se(self) -> Array:
        """The standard errors of `coef`."""
        return standard_errors(self.covariance, self.aliased, self.infinite)


class Maximum(NamedTuple):
    """A fit whose matrices are those of the centred designs, since variances about a far origin would cancel."""

    coef: Array  # at X = 0
    loglik: Array
    information: Array
    covariance: Array
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array
    to_origin: Array
    lead: Array | float = float("inf")  # over any other maximum that its searches found


def _inverse(to_origin: Array) -> Array:
    return 2 * jnp.eye(len(to_origin), dtype=to_origin.dtype) - to_origin


def solve(
    rows: ParametricRows, form: Form, init: Start | Array | None, max_iter: ArrayLike, draw: Draw | None = None
) -> Maximum:
    """From `init`, or else the best of the form's own searches."""
    problem, layout, to_origin = arranged(rows, form)
    times = problem.times._replace(weights=drawn(problem.times.weights, draw))
    problem, own, from_origin = problem._replace(times=times), partial(objective, layout), _inverse(to_origin)
    rival = jnp.full((), -jnp.inf, to_origin.dtype)
    if isinstance(init, Start):
        found = maximize_from(own, init._replace(coef=from_origin @ init.coef), problem, max_iter)
    elif init is None and (plan := searches_of(form, lax.stop_gradient(problem), from_origin)).free.size > form.size:
        found = best_maximum(
            partial(evaluated, layout), plan._replace(free=plan.free & layout.is_free), problem, max_iter
        )
        rival = found.start_value
    else:
        start = jnp.asarray(plan.coef[0]) if init is None else lax.stop_gradient(from_origin @ init)
        problem = problem if init is None else problem._replace(stays=jnp.asarray(max_iter) == 0)
        found = maximize_from(own, start if layout.is_free.all() else Start(start, layout.is_free), problem, max_iter)
    coef = found.coef if problem.log_scale is None else jnp.where(layout.is_free, found.coef, problem.log_scale)
    status = jnp.where(jnp.any(times.fails & (times.weights != 0)), found.status, Status.NO_EVENTS.value)
    # The mean row's predictor diverges with any coefficient, and an intercept only if it has a part in that.
    has_part = jnp.sum(to_origin @ found.covariance * to_origin, axis=1) >= 1e-3 * jnp.diagonal(found.covariance)
    return Maximum(
        to_origin @ coef,
        found.value if problem.ridge is None else found.value + ridge_penalty(coef, problem.ridge),
        found.information,
        found.covariance,
        jnp.where(jnp.any(times.weights < 0), Status.NON_FINITE.value, status),
        found.n_iter,
        found.aliased,
        found.infinite & has_part,
        to_origin,
        found.value - rival,
    )


def scores_at(rows: ParametricRows, form: Form, coef: Array) -> tuple[Array, Array]:
    """Each row's weighted derivatives: in its linear predictors, and in the parameters of the centred designs."""
    problem, layout, to_origin = arranged(rows, form)
    theta = _inverse(to_origin) @ coef
    slopes = row_derivatives(form.law, problem.times, predictors_of(layout, theta, problem))[1]
    return slopes[: len(form.widths)].T, row_scores(layout, theta, problem, slopes)


def check_parts(law: Law, covariates: Mapping[str, object], has_strata: bool, has_fixed_scale: bool) -> None:
    """Refuse covariates, strata or a fixed value for a parameter that the family lacks, or that has another."""
    first, *others = ["location"] if law.dist == "exponential" else law.family.links
    if unknown := [name for name in covariates if name not in others]:
        raise ValueError(
            f"covariates= names {unknown}, but this family's other parameters are {others}. Those of {first!r} "
            "are the formula's, and a cured share takes its own in cure=."
        )
    if has_strata and (not others or others[0] in covariates):
        raise ValueError(
            "strata() gives each stratum its own second parameter, such as a scale. The exponential has none, and a "
            "parameter that has covariates= takes the factor among those."
        )
    if has_fixed_scale and (others[:1] != ["scale"] or has_strata or "scale" in covariates):
        raise ValueError(
            "scale= goes with neither strata() nor covariates on the scale, nor with a family that has none to "
            "estimate, such as the exponential, whose scale is 1."
        )


def form_of(
    X: Array,
    dist: str | Distribution,
    n_strata: int = 1,
    covariates: Mapping[str, EitherArray] | None = None,
    cure: EitherArray | None = None,
    *,
    knots: EitherArray | None,
    varying: tuple[int, ...],
    has_scale: bool = False,
    intercept: bool = True,
    mixture: bool = True,
) -> tuple[Form, Array]:
    """From `parametric_fit`'s arguments, with the columns of all its parameters."""
    law = law_of(dist, cure is not None, mixture, knots is not None)
    n_strata = 1 if dist == "exponential" else n_strata
    check_parts(law, covariates or {}, n_strata > 1, has_scale and not (n_strata > 1 and "scale" in law.links))
    if (knots is None and varying) or (knots is not None and not intercept) or set(varying) - set(range(X.shape[1])):
        raise ValueError("varying= numbers some columns of X and needs knots=, and a spline has its own intercept.")
    given = dict(covariates or {}, cure=cure)
    parts = [X, *(jnp.asarray(given.get(name, X[:, :0]), X.dtype) for name in list(law.links)[1:])]
    if any(part.ndim != 2 or len(part) != len(X) for part in parts):
        raise ValueError("Each of the covariates must be a matrix with the rows of X. Give one column as x[:, None].")
    spline = None if knots is None else baseline_spline(jnp.asarray(knots, X.dtype), varying)
    return Form(law, tuple(part.shape[1] for part in parts), intercept, n_strata, spline), jnp.hstack(parts)


def implied_options(strata: EitherArray | None = None, n_strata: int = 1, **given: Mapping) -> dict[str, object]:
    """The static options that follow from some arguments."""
    covariates = {name: as_array(own) for name, own in (given.get("covariates") or {}).items()}
    n_strata = count_codes(strata, n_strata) if n_strata == 1 else n_strata
    return {"n_strata": n_strata, "covariates": covariates, "varying": tuple(map(int, given.get("varying", ())))}


@public(
    *("dist", "n_strata", "intercept", "robust", "mixture", "varying"),
    shapes=LIMITS | {"strata": "n", "init": "q", "scale": "", "cure": "nc", "knots": "j"},
    implied=implied_options,
    valid=lambda strata, n_strata, cluster, **_: (
        (strata is None or is_code(strata, n_strata)) & has_numbered_clusters(cluster)
    ),
)
def parametric_fit(
    X: EitherArray,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    dist: str | Distribution = "weibull",
    *,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    n_strata: int = 1,
    init: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    intercept: bool = True,
    ridge: ArrayLike | None = None,
    scale: EitherArray | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
    background: ArrayLike | None = None,
    covariates: Mapping[str, EitherArray] | None = None,
    cure: EitherArray | None = None,
    mixture: bool = True,
    knots: EitherArray | None = None,
    varying: tuple[int, ...] = (),
) -> ParametricFit:
    """Maximise `parametric_loglik`, where eta is an intercept + X coef + offset. Check its `status`.

    Arguments that are not listed are as there. The result's `coef` is in the order of `full_coef` of `survreg` or of
    `royston_parmar`. Where the likelihood may have several maxima, it is the best of several searches.

    Args:
        strata: (n,) numbers from 0, each with its own second parameter. Traced ones need `n_strata`.
        init: in the form of the result's `coef`. There is then one search, from it.
        intercept: False leaves it out of the model and of `coef`.
        ridge: as in `cox_fit`, on the columns of X.
        scale: holds every scale at this value, with no variance.
        robust, cluster: as in `cox_fit`.
        covariates: for any of the family's other parameters, by name, its (n, k) columns.
        cure: (n, k) the columns of the logit of the cured share. For none but its intercept, give X[:, :0].
        varying: with `knots`, the columns of X whose effects are splines of log time.

    >>> from survjax import core
    >>> fit = core.parametric_fit(jnp.zeros((3, 0)), jnp.array([1.0, 2, 3]), jnp.array([1, 1, 0]), dist="exponential")
    >>> round(float(jnp.exp(fit.coef[0])), 3)
    3.0
    """
    X = as_float(X)
    form, columns = form_of(
        X,
        dist,
        1 if strata is None else n_strata,
        covariates,
        cure,
        knots=knots,
        varying=varying,
        has_scale=scale is not None,
        intercept=intercept,
        mixture=mixture,
    )
    if init is not None and jnp.shape(init) != (form.size,):
        raise ValueError(f"init has shape {jnp.shape(init)}; give all {form.size} parameters, the log scales last.")
    if ridge is not None:
        ridge = jnp.broadcast_to(jnp.asarray(ridge, X.dtype), X.shape[1:])
        ridge = jnp.pad(ridge, (form.first, form.size - form.first - X.shape[1]))
    outcomes = Lifetimes(time, event, weights, upper, entry, background)
    rows = ParametricRows(columns.T, outcomes, offset, strata, ridge, None if scale is None else jnp.log(scale))
    found = solve(rows, form, None if init is None else jnp.asarray(init, X.dtype), max_iter)
    by_row, scores = scores_at(rows, form, found.coef)
    covariance, back = fit_covariance(found.covariance, lambda: scores, weights, robust, cluster), found.to_origin
    information = _inverse(back).T @ found.information @ _inverse(back)
    return ParametricFit(*found[:2], information, back @ covariance @ back.T, by_row, *found[4:8])

"""`survreg` and `royston_parmar`."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.families import SCALES
from survjax.core.parametric.fit import Maximum, check_parts
from survjax.core.parametric.form import Spline
from survjax.core.parametric.likelihood import law_of
from survjax.frames.arguments import read_init, read_max_iter
from survjax.frames.formula.terms import part_of
from survjax.frames.inputs import Numbers, PerColumn, PerRow, Subjects, Table, Weights
from survjax.frames.life_tables import LifeTable
from survjax.messages import show, warn
from survjax.models.inference.estimates import without_aliased
from survjax.models.inference.smoothing import lost_df, smooths_of, tuned_ridge
from survjax.models.parametric.estimator import ParametricEstimator
from survjax.models.parametric.forecaster import ParametricForecaster
from survjax.models.parametric.model import ParametricModel, parametric_result
from survjax.models.parametric.reading import Given, Reading, read_knots, read_rows, require_a_scale
from survjax.models.parametric.solving import Task, columns_of, form_of, parameter_names


def survreg(
    formula: str,
    data: Table,
    dist: str | Distribution = "weibull",
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    *,
    covariates: Mapping[str, str] | None = None,
    cure: str | None = None,
    mixture: bool = True,
    background: LifeTable | PerRow | None = None,
    entry: PerRow | None = None,
    id: Subjects | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    max_iter: int = MAX_ITER,
    scale: float | None = None,
    init: PerColumn | None = None,
) -> ParametricModel:
    """Fit a parametric model by maximum likelihood, as R's survreg and flexsurvreg (Kalbfleisch and Prentice 2002).

    Args:
        formula: of the first parameter, with Surv(time, status), Surv(start, stop, status) for delayed entry,
            Surv(time, status, type='left'), or Surv(left, right, type='interval2') with a missing value for no limit.
            strata() gives each its own second parameter, - 1 removes the intercept, and pspline(x) is as in `coxph`.
        data: a pandas, Polars or Arrow table.
        dist: "weibull", "exponential", "lognormal", "loglogistic", "gompertz", "gamma" or "gengamma"; for times that
            may be negative, "gaussian" or "logistic"; or your own `Distribution`.
        weights, cluster, id, robust, correction: as in `coxph`. R's survreg takes fractional weights for counts, as
            robust=False does.
        covariates: formulas for the family's other parameters, such as {"scale": "~ sex"}.
        cure: the formula for the logit of a cured share, such as "~ 1" or "~ trt".
        mixture: False gives the non-mixture cure model.
        background: for relative survival, a `life_table`; or a column or array of the population's hazard at each row's
            last time.
        entry: a column or array of times of delayed entry, for any kind of censoring.
        scale: a fixed one, in place of an estimate.
        init: starting values, as in `coxph`: those of `full_coef` that are free. There is then one search, from them.

    >>> import survjax as sj
    >>> fit = sj.survreg("Surv(time, status) ~ karno", sj.datasets.load("veteran"))
    >>> fit.coef.round(3).tolist(), round(fit.scale, 2)
    ([2.645, 0.035], 1.02)
    """
    if scale is not None and (not isinstance(scale, Real) or not 0 < scale < np.inf):
        raise ValueError(f"scale must be one positive number, not {scale!r}. To estimate it, leave it out.")
    if not isinstance(covariates := covariates or {}, Mapping):
        raise TypeError("covariates must give a formula for each parameter by name, as in {'scale': '~ sex'}.")
    law = law_of(dist, cure is not None, mixture, False)
    check_parts(law, covariates, False, False)
    given = Given(weights, cluster, background, entry, id, robust, correction)
    read = read_rows(formula, data, law, dict(covariates, cure=cure), given)
    check_parts(law, covariates, read.frame.strata is not None, scale is not None)
    task = Task(read.frame, form_of(read.frame.coding, law, None), read.background, None, scale and float(scale))
    if init is not None:
        names = parameter_names(read.frame.coding, task.form)
        held = np.zeros(0, int) if scale is None else task.form.blocks[1].intercepts
        init = np.insert(
            read_init(init, tuple(name for k, name in enumerate(names) if k not in held)), held, np.log(scale or 1)
        )
    return fitted(task, read, read_max_iter(max_iter), init)


def royston_parmar(
    formula: str,
    data: Table,
    df: int | None = None,
    scale: str = "hazard",
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    *,
    knots: Numbers | None = None,
    varying: str | list[str] | None = None,
    varying_df: int | None = None,
    cure: str | None = None,
    mixture: bool = True,
    background: LifeTable | PerRow | None = None,
    entry: PerRow | None = None,
    id: Subjects | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    max_iter: int = MAX_ITER,
) -> ParametricModel:
    """Fit a flexible parametric model (Royston and Parmar 2002), as flexsurvspline with k = df - 1 does.

    The log cumulative hazard, or the log odds or the probit of failure, is x'b plus a natural cubic spline of log time.

    Args:
        formula: as in `survreg`, with no strata().
        df: of the spline, 3 by default. Its knots are at even quantiles of the events' log times. 1 is a straight line.
        scale: "hazard", "odds" or "normal".
        knots: the inner knots, as times, in place of `df`.
        varying: terms of the formula whose effects change with time. Each column gets a spline of its own.
        varying_df: of those splines. By default they have the baseline's knots.
        weights, cluster, cure, mixture, background, entry, id, robust, correction: as in `survreg`.

    >>> import survjax as sj
    >>> fit = sj.royston_parmar("Surv(time, status) ~ karno", sj.datasets.load("veteran"), df=3)
    >>> round(fit.hazard_ratio("karno", per=10).estimate, 2)
    0.71
    """
    check_option("scale", scale, tuple(SCALES))
    if (df is not None and knots is not None) or (varying_df is not None and not varying):
        raise ValueError("Give either df or knots, and give varying_df only with varying.")
    law, given = (
        law_of(scale, cure is not None, mixture, True),
        Given(weights, cluster, background, entry, id, robust, correction),
    )
    read = read_rows(formula, data, law, {"cure": cure}, given)
    frame, wanted = read.frame, [varying] if isinstance(varying, str) else list(varying or ())
    terms = [frame.coding.formula.label(":".join(term)) for term in frame.coding.formula.terms if not part_of(term)]
    if unknown := [term for term in wanted if term not in terms or term.startswith("pspline(")]:
        raise ValueError(
            f"varying names {show(unknown)}, but the terms are {show(terms, 20)}, and no pspline() can vary."
        )
    own = read_knots(frame, 3 if df is None else df, "df", knots)
    timed = own if varying_df is None else read_knots(frame, varying_df, "varying_df")
    form = form_of(frame.coding, law, Spline(own, columns_of(frame.coding, wanted), timed))
    return fitted(Task(frame, form, read.background), read, read_max_iter(max_iter))


def fitted(task: Task, read: Reading, max_iter: int = MAX_ITER, init: np.ndarray | None = None) -> ParametricModel:
    """The result, with warnings of its faults."""
    require_a_scale(task)
    found = (task := _tuned(task, max_iter)).best(init, max_iter)
    if init is not None and (found.aliased & (found.coef != 0)).any():
        null = task.solve(None, 0)
        init = np.matmul(null.to_origin, without_aliased(np.linalg.solve(null.to_origin, found.coef), null))
        if (lost := (found := task.solve(init, max_iter)).aliased & (found.coef != 0)).any():
            names = np.array(parameter_names(task.frame.coding, task.form))
            raise ValueError(f"At init the data say nothing about {show(names[lost])}. Change it.")
    fit, count = ParametricEstimator(task.frame, task, found), task.form.n_coef
    if isinstance(task.form.law.dist, Distribution):
        _check_own_family(fit)
    every, times = fit.estimates(read.robust)
    flags = read.has_entry, task.background is not None, fit.is_at_edge
    forecaster = ParametricForecaster(task.frame.coding, times, every.infinite[count:], *flags)
    result = parametric_result(every.part(np.arange(count), every.names[:count]), forecaster, fit, read.robust)
    for note in result._caveats:
        warn(note)
    return result


def _check_own_family(fit: ParametricEstimator) -> None:
    if fit.status == Status.NON_FINITE:
        raise ValueError(
            "At every starting value the hazard is negative or zero at some event, or overflows. The function must "
            "be a cumulative hazard, which rises with time. If it is one, give init=, or rescale the times."
        )
    eta = fit.times.predictors(fit.frame.as_new_rows().take(slice(1)))
    if abs(start := fit.times.pointwise("uncured", False, [np.zeros(1), *eta]).item()) > 1e-9:
        raise ValueError(f"A cumulative hazard is 0 at time 0, but this function gives {start:.3g}. Subtract that.")


def _tuned(task: Task, max_iter: int) -> Task:
    """With the penalties of any splines."""
    coding, first = task.frame.coding, task.form.first
    if not (smooths := smooths_of(coding, first)):
        return task
    own = slice(first, first + len(task.frame.names))

    def solve(ridge: np.ndarray, near: np.ndarray | None, iterations: int) -> Maximum:
        return replace(task, ridge=ridge[own]).solve(near, iterations)

    criteria = {"aic": lambda ridge, found: found.loglik + lost_df(coding, found.covariance, ridge, first)}
    return replace(task, ridge=tuned_ridge(smooths, task.penalties, solve, max_iter, criteria)[0][own])

"""`coxph`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Solution, Start, Status
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import read_init, read_max_iter
from survjax.frames.formula.terms import FRAILTY_OPTIONS
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.inputs import PerColumn, PerRow, Subjects, Table, Weights
from survjax.frames.rows.folds import read_folds
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import has_dependent_events, with_subjects
from survjax.messages import show
from survjax.models.cox.crossval import cvl_of
from survjax.models.cox.model import CoxModel, cox_result
from survjax.models.cox.special.exact import fit_exact
from survjax.models.cox.special.frailty import fit_frailty
from survjax.models.cox.special.transformed import fit_transformed
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.inference.estimates import without_aliased
from survjax.models.inference.smoothing import smooths_of, tuned_ridge

_EXACT_FOLDS = 1000  # beyond so many, a spline's cvl takes one step in each


def coxph(
    formula: str,
    data: Table,
    ties: str = "efron",
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    ridge: PerColumn = 0.0,
    *,
    id: Subjects | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    tt: Callable | Sequence[Callable] | None = None,
    init: PerColumn | None = None,
    firth: bool = False,
) -> CoxModel:
    """Fit a Cox proportional hazards model (Cox 1972; Collett, chapter 3), as R's coxph does.

    Args:
        formula: such as "Surv(time, status == 2) ~ age + log(bili) + strata(sex)". It may hold pspline(x), and tt(x) or
            frailty(g).
        data: a pandas, Polars or Arrow table.
        ties: "efron", "breslow", or "exact" for discrete times and conditional logistic regression.
        weights, cluster: column names or arrays. Rows of weight zero are left out.
        ridge: subtracts ridge * coef^2 / 2 from the log-likelihood, on the columns' own scales. A number, one number a
            column, or a dict by column name.
        id: the subjects of (start, stop] rows. A subject's rows may not overlap, and stay together in any refit. False
            says that each row is a subject, where the rows look like histories.
        robust: use the sandwich variance. As in R, it is on by default with a cluster, with fractional weights, or if a
            subject has several events. Whole weights count identical subjects, unless this is True.
        correction: of a robust variance, for G clusters. "jackknife" leaves out each in turn and takes limits from t on
            G - 1 df, and is the default under 25. "cr1p" multiplies by G / (G - p), for p columns. "none" is R's.
        merge_times: treat times that differ only by rounding error as tied.
        tt: a JAX function of (x, t), which gives the value of tt(x) at time t; or a list, with one for each such term.
        init: starting values: a list, or a dict by column name. With max_iter=0 they are the fit's coefficients.
        firth: penalise by Firth's rule, which keeps all coefficients finite. The summary then has profile limits.

    >>> import survjax as sj
    >>> fit = sj.coxph("Surv(time, status) ~ age + karno", sj.datasets.load("veteran"))
    >>> round(fit.hazard_ratio("karno", per=10).estimate, 2)
    0.71
    """
    check_option("ties", ties, (*TIES, "exact"))
    check_option("firth", firth, (False, True))
    specials = ("strata", "offset", "cluster", "tt", "frailty", FRAILTY_OPTIONS, "pspline")
    max_iter = read_max_iter(max_iter)
    frame = with_subjects(
        build_frame(formula, data, weights, cluster, merge_times=merge_times, specials=specials, robust=robust),
        data,
        id,
    )
    require_events(frame)
    if (tt is None) != (frame.tt is None):
        raise ValueError("tt(x) in the formula goes with tt=, such as tt=lambda x, t: x * jnp.log(t). Give both.")
    marks = {"tt()": tt is not None, "frailty()": frame.frailty is not None, "ties='exact'": ties == "exact"}
    if len(features := [name for name, is_used in marks.items() if is_used]) > 1:
        raise ValueError(f"{' and '.join(features)} cannot be combined. Use one, with Efron's rule for ties.")
    if frame.frailty is not None and firth:
        raise ValueError(
            "firth=True and frailty() cannot be combined: Firth's penalty removes the bias of a maximum-likelihood "
            "estimate, and the groups' effects are not estimated so. To keep the coefficients finite, use ridge=."
        )
    if frame.frailty is not None and init is not None:
        raise ValueError("frailty() takes no init=. Leave it out.")
    if ties == "exact" or frame.frailty is not None:
        is_plain = frame.cluster is None or frame.clusters_are_subjects
        if robust or correction not in (None, "none") or not is_plain or (frame.case_weights != 1).any():
            raise ValueError(
                f"{features[0]} takes no weights, clusters, robust variance or correction. Leave them out."
            )
        robust = False
    else:
        is_default = robust is None and correction is None and not has_dependent_events(frame)
        frame, robust = read_variance(frame, robust, correction)
        frame = replace(
            frame, is_lin_ying=is_default and bool(frame.estimation and frame.estimation.model.is_two_phase)
        )
    if firth and robust:
        raise ValueError(
            "Firth's limits assume independent rows, but this fit is robust, as it is by default with clusters or "
            "fractional weights. Use ridge=, or robust=False if the rows are independent."
        )

    def without_firth(iterations: int) -> CoxState:
        if ties == "exact":
            return fit_exact(frame, ridge, iterations)
        if tt is not None:
            return fit_transformed(frame, ties, ridge, iterations, tt)
        return (fit_state if frame.frailty is None else fit_frailty)(frame, ties, ridge, iterations)

    state = _fitted(
        (lambda limit: without_firth(0).with_firth(limit)) if firth else without_firth, frame, init, max_iter
    )
    has_cure = not (firth or robust or frame.frailty is not None)
    cure = "Firth's correction, firth=True, gives a finite estimate." if has_cure else ""
    return cox_result(state, state.estimates(robust, cure=cure), robust)


def _fitted(fit: Callable[[int], CoxState], frame: ModelFrame, init: PerColumn | None, max_iter: int) -> CoxState:
    """`fit(max_iter)`, from any starting values, and with the penalties of any splines."""
    if not (smooths := smooths_of(frame.coding)) and init is None:
        return fit(max_iter)
    state = fit(0)
    zeros = np.zeros(len(state.names))
    given = zeros if init is None else without_aliased(read_init(init, state.names), state.solution)

    def solve(ridge: np.ndarray, near: np.ndarray | None, iterations: int) -> Solution:
        return state.solve(ridge, Start.at(given if near is None else near), iterations)

    def aic(ridge: np.ndarray, solution: Solution) -> float:
        there = state.moved(ridge, solution)
        return there.logliks[0] - there.df

    def cvl(ridge: np.ndarray, solution: Solution) -> float:
        folds = read_folds(frame, None, 0)
        return cvl_of(state.moved(ridge, solution), "exact" if len(folds.labels) <= _EXACT_FOLDS else "one-step", folds)

    criteria: dict[str, Callable] = {"aic": aic} if state.SPECIAL or state.firth else {"aic": aic, "cvl": cvl}
    penalty, near = tuned_ridge(smooths, state.ridge, solve, max_iter, criteria)
    found = solve(penalty, near, max_iter)
    if init is not None:
        null = state.solve(penalty, Start.at(zeros), 0)
        if (lost := found.aliased & ~null.aliased).any():
            raise ValueError(
                f"At init the data say nothing about {show(np.array(state.names)[lost])}. Start nearer to zero."
            )
        if found.status == Status.CONVERGED and max_iter:  # steps are measured by the curvature at their start
            found = solve(penalty, np.asarray(found.coef), max_iter)._replace(n_iter=found.n_iter)
    return state.moved(penalty, found)

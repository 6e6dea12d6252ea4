"""`coxph`."""

from typing import Any

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import read_max_iter
from survjax.frames.frame import build_frame, require_events
from survjax.frames.rows.subjects import with_subjects
from survjax.models.cox.exact import fit_exact
from survjax.models.cox.frailty import FrailtyCox, fit_frailty
from survjax.models.cox.model import CoxModel
from survjax.models.cox.state import fit_state
from survjax.models.cox.transformed import TransformedCox, fit_transformed
from survjax.models.inference.clusters import read_variance


def coxph(
    formula: str,
    data: Any,
    ties: str = "efron",
    weights: Any = None,
    cluster: Any = None,
    ridge: Any = 0.0,
    *,
    id: Any = None,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    tt: Any = None,
) -> CoxModel:
    """Fit a Cox proportional hazards model (Cox 1972; Collett, chapter 3), as R's coxph does.

    Args:
        formula: such as "Surv(time, status == 2) ~ age + log(bili) + strata(sex)". It may hold tt(x) or frailty(g).
        data: a pandas, Polars or Arrow table.
        ties: "efron", "breslow", or "exact" for discrete times and conditional logistic regression.
        weights, cluster: column names or arrays. Rows of weight zero are left out.
        ridge: subtracts ridge * coef^2 / 2 from the log-likelihood, on the columns' own scales. A number, one number a
            column, or a dict by column name.
        id: the subjects of (start, stop] rows. A subject's rows may not overlap, and stay together in any refit.
        robust: use the sandwich variance. As in R, it is on by default with a cluster, with fractional weights, or if a
            subject has several events.
        correction: "cr1p" multiplies a robust variance by G / (G - p), for G clusters and p columns.
        merge_times: treat times that differ only by rounding error as tied.
        tt: a JAX function of (x, t), which gives the value of tt(x) at time t; or a list, with one for each such term.

    >>> import survjax as sj
    >>> fit = sj.coxph("Surv(time, status) ~ age + karno", sj.datasets.load("veteran"))
    >>> round(fit.hazard_ratio("karno", per=10).estimate, 2)
    0.71
    """
    check_option("ties", ties, (*TIES, "exact"))
    specials, max_iter = ("strata", "offset", "cluster", "tt", "frailty"), read_max_iter(max_iter)
    frame = with_subjects(
        build_frame(formula, data, weights, cluster, merge_times=merge_times, specials=specials), data, id
    )
    require_events(frame)
    if (tt is None) != (frame.tt is None):
        raise ValueError("tt(x) in the formula goes with tt=, such as tt=lambda x, t: x * jnp.log(t). Give both.")
    if (ties == "exact") + (tt is not None) + (frame.frailty is not None) > 1:
        raise ValueError("tt(), frailty() and ties='exact' cannot be combined. Use one, with Efron's rule for ties.")
    if ties == "exact" or frame.frailty is not None:
        is_plain = frame.cluster is None or frame.clusters_are_subjects
        if robust or correction is not None or not is_plain or (frame.case_weights != 1).any():
            feature = "ties='exact'" if ties == "exact" else "frailty()"
            raise ValueError(f"{feature} takes no weights, clusters or robust variance. Leave those out.")
        if ties == "exact":
            return CoxModel._of(fit_exact(frame, ridge, max_iter))
        return FrailtyCox._of(fit_frailty(frame, ties, ridge, max_iter), has_ridge=False)
    frame, robust = read_variance(frame, robust, correction)
    if tt is not None:
        return TransformedCox._of(fit_transformed(frame, ties, ridge, max_iter, tt), robust)
    return CoxModel._of(fit_state(frame, ties, ridge, max_iter), robust)

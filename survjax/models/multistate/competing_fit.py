"""`competing_risks`."""

from collections.abc import Mapping

import numpy as np

from survjax.core.multistate.incidence import STEPS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import read_max_iter, warn_of_no_effect
from survjax.frames.causes import CauseValues, read_causes, read_censoring_groups
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import build_frame
from survjax.frames.inputs import CauseChoice, Label, Numbers, PerColumn, PerRow, Subjects, Table, Weights
from survjax.frames.rows.intervals import read_cuts
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import check_single_failures, require_one_row_each, with_subjects
from survjax.messages import show
from survjax.models.multistate.competing import MODELS, CompetingRisks, competing_result
from survjax.models.multistate.forecasters import Causes
from survjax.models.multistate.joint import Options
from survjax.models.multistate.plan import read_terms, separate, with_all_terms
from survjax.models.weights.censored import CensoringFit, fit_censoring


def competing_risks(
    formula: str,
    data: Table,
    censored: Label | None = 0,
    model: str = "cox",
    *,
    cuts: Numbers | None = None,
    causes: CauseChoice | None = None,
    id: Subjects | None = None,
    ties: str | None = None,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    ridge: PerColumn = 0.0,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    censoring_groups: PerRow | None = None,
    terms: Mapping[Label, str] | None = None,
    step: str = "product",
    censoring: str | None = None,
) -> CompetingRisks:
    """Fit a model for each cause of failure. Options that are not listed here are those of `coxph`.

    Args:
        formula: such as "Surv(time, cause) ~ age" or "Surv(start, stop, cause) ~ log(bili)".
        censored: the value that means no failure; None if there is none. Every other number or label is a cause.
        model: "cox", "piecewise", "shared-baseline" or "fine-gray".
        cuts: times at which the rates of "piecewise" may change. With them, a shared baseline is piecewise too.
        causes: the causes in order, or a dict from their values to labels; values with one label are merged.
        id: the subjects of (start, stop] rows, whose intervals and outcomes are then checked.
        ties: "efron" (the default) or "breslow", for a baseline that is left free. Fine-Gray uses "breslow".
        censoring_groups: for Fine-Gray, a column or array of groups that each have their own censoring distribution.
        censoring: for Fine-Gray, the terms of a Cox model of censoring, such as "~ age + strata(centre)".
        terms: for "cox", a dict from causes to their own terms, such as {"death": "age + sex"}.
        step: how predictions combine the jumps of a free baseline. The "product" of I + dA is that of mstate and
            riskRegression, and with no covariates gives `aalen_johansen`. The "exponential" exp(dA) is R survival's.

    The first three models are those of Hempenius and Mulder, and the last is Fine and Gray's (1999).

    >>> import survjax as sj
    >>> fit = sj.competing_risks("Surv(time, status) ~ age", sj.datasets.load("pbc"), causes={1: "graft", 2: "death"})
    >>> fit.coef.round(2).to_dict()
    {'graft: age': -0.09, 'death: age': 0.04}
    """
    check_option("model", model, tuple(MODELS))
    is_cox = model == "cox" or (model == "shared-baseline" and cuts is None)
    if cuts is not None and model in ("cox", "fine-gray"):
        raise ValueError(f"model={model!r} leaves its baseline free, so it takes no cuts. Use model='piecewise'.")
    if model == "fine-gray" and ties not in (None, "breslow"):
        raise ValueError("The Fine-Gray model uses Breslow's rule for ties, as cmprsk does. Leave ties out.")
    for name, given in ("censoring_groups", censoring_groups), ("censoring", censoring):
        if given is not None and model != "fine-gray":
            raise ValueError(f"model={model!r} holds whatever covariates censoring depends on. Leave {name} out.")
    if censoring is not None and censoring_groups is not None:
        raise ValueError("Give either censoring= or censoring_groups=. The formula can have the groups as strata().")
    if terms and model != "cox":
        raise ValueError(f"model={model!r} gives every cause the same terms. Leave terms out, or use model='cox'.")
    check_option("ties", ties, (None, *TIES))
    check_option("step", step, STEPS)
    has_rates = not is_cox and model != "fine-gray"
    warn_of_no_effect("in a model of rates, which takes times as they are", ties=has_rates and ties is not None)
    specials: tuple[str, ...] = ("offset", "cluster") if has_rates else ("strata", "offset", "cluster")
    specials += (NO_INTERCEPT,) if model in ("piecewise", "shared-baseline") else ()
    whole = with_all_terms(formula, terms)
    frame = build_frame(
        whole,
        data,
        weights,
        cluster,
        merge_times=merge_times,
        specials=specials,
        causes=True,
        censored=(censored,),
        robust=robust,
    )
    if not frame.coding.formula.has_intercept:
        raise ValueError(
            f"model={model!r} has an intercept for each cause, which - 1 or 0 + cannot remove. Take that out; for one "
            "constant rate with none, use survreg with dist='exponential'."
        )
    frame, labels = read_causes(frame, data, censored, causes)
    values = CauseValues(censored, dict(causes) if isinstance(causes, Mapping) else dict(zip(labels, labels)))
    if id is None:
        check_single_failures(frame)
    frame = with_subjects(frame, data, id, recurrent=False)
    if model == "fine-gray" and frame.start is not None:
        require_one_row_each(frame)
    is_sandwich = model == "fine-gray" and frame.weights is None
    warn_of_no_effect("on the Fine-Gray model, whose variance is a sandwich", robust=is_sandwich and robust is False)
    frame, robust = read_variance(frame, robust, correction)
    groups: np.ndarray | CensoringFit | None = None if censoring is None else fit_censoring(frame, censoring, data)
    groups = groups if censoring_groups is None else read_censoring_groups(frame, data, censoring_groups)
    cuts = None if cuts is None else np.unique(frame.snapped(read_cuts(cuts)))
    options = Options(ties or "efron", ridge, robust, read_max_iter(max_iter), cuts, groups, step=step)
    if terms:
        if unknown := [cause for cause in terms if cause not in labels]:
            raise ValueError(f"terms names {show(unknown)}, but the causes are {show(labels, 20)}. Use those.")
        own = tuple(read_terms(frame, data, formula, terms.get(cause)) for cause in labels)
        options = options._replace(plan=separate(frame, tuple(map(str, labels)))._replace(terms=own))
    fits = MODELS[model][0](frame, labels, options)
    described = Causes(model, labels, cuts, values, fits.estimator.columns)
    return competing_result(frame, described, robust, *fits, fits.estimator.loglik)

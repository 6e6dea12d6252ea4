"""`competing_risks`, and its result."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.competing.incidence import STEPS
from survjax.core.curves.pooling import FEWEST, Counts
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import read_max_iter, read_ridge, ridge_for, warn_of_no_effect
from survjax.frames.causes import CauseValues, read_causes, read_censoring_groups
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.exposure import exposures
from survjax.frames.rows.intervals import read_cuts
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.steps import Steps
from survjax.frames.rows.subjects import check_single_failures, require_one_row_each, with_subjects
from survjax.messages import counted, show, silenced
from survjax.models.competing import fits
from survjax.models.competing.curves import CompetingPredictions
from survjax.models.competing.estimator import CompetingEstimator
from survjax.models.competing.fine_gray import fine_gray
from survjax.models.competing.hazards import cox_hazards, period_hazards, rule_of_jumps
from survjax.models.competing.joint import Joint, Options, parts_of
from survjax.models.competing.saved import SavedCompetingRisks
from survjax.models.competing.transitions import read_terms, separate, with_all_terms
from survjax.models.contracts import Estimator, Unavailable, Wanted
from survjax.models.prediction.curves import by_cause
from survjax.models.prediction.pooling import Kept, counts_at
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.prediction.transitions import Transitions
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import HazardRatios
from survjax.models.results.regression import Regression
from survjax.models.results.standardizing import Standardizing
from survjax.storage.small_cells import count_subjects

_MODELS = {
    "cox": (fits.cause_specific_cox, "cause-specific Cox"),
    "piecewise": (fits.piecewise, "piecewise-constant rates"),
    "shared-baseline": (fits.shared_baseline, "shared baseline"),
    "fine-gray": (fine_gray, "Fine-Gray"),
}


def competing_risks(
    formula: str,
    data: Any,
    censored: Any = 0,
    model: str = "cox",
    *,
    cuts: Any = None,
    causes: Any = None,
    id: Any = None,
    ties: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    ridge: Any = 0.0,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    censoring_groups: Any = None,
    terms: Mapping[Any, str] | None = None,
    step: str = "product",
) -> "CompetingRisks":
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
        terms: for "cox", a dict from causes to their own terms, such as {"death": "age + sex"}.
        step: how predictions combine the jumps of a free baseline. The "product" of I + dA is that of mstate and
            riskRegression, and with no covariates gives `aalen_johansen`. The "exponential" exp(dA) is R survival's.

    The first three models are those of Hempenius and Mulder, and the last is Fine and Gray's (1999).

    >>> import survjax as sj
    >>> fit = sj.competing_risks("Surv(time, status) ~ age", sj.datasets.load("pbc"), causes={1: "graft", 2: "death"})
    >>> fit.coef.round(2).to_dict()
    {'graft: age': -0.09, 'death: age': 0.04}
    """
    check_option("model", model, tuple(_MODELS))
    is_cox = model == "cox" or (model == "shared-baseline" and cuts is None)
    if cuts is not None and model in ("cox", "fine-gray"):
        raise ValueError(f"model={model!r} leaves its baseline free, so it takes no cuts. Use model='piecewise'.")
    if model == "fine-gray" and ties not in (None, "breslow"):
        raise ValueError("The Fine-Gray model uses Breslow's rule for ties, as cmprsk does. Leave ties out.")
    if censoring_groups is not None and model != "fine-gray":
        raise ValueError(f"model={model!r} holds whatever covariates censoring depends on. Leave censoring_groups out.")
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
    groups = None if censoring_groups is None else read_censoring_groups(frame, data, censoring_groups)
    cuts = None if cuts is None else np.unique(frame.snapped(read_cuts(cuts)))
    options = Options(ties or "efron", ridge, robust, read_max_iter(max_iter), cuts, groups, step=step)
    if terms:
        if unknown := [cause for cause in terms if cause not in labels]:
            raise ValueError(f"terms names {show(unknown)}, but the causes are {show(labels, 20)}. Use those.")
        own = tuple(read_terms(frame, data, formula, terms.get(cause)) for cause in labels)
        options = options._replace(plan=separate(frame, tuple(map(str, labels)))._replace(terms=own))
    return _fit_frame(frame, model, labels, values, options)


def _fit_frame(frame: ModelFrame, model: str, causes: tuple, values: Any, options: Options) -> "CompetingRisks":
    joint = _MODELS[model][0](frame, causes, options)
    robust = options.robust or model == "fine-gray"
    return CompetingRisks(joint.estimates, model, causes, robust, frame, joint, options.cuts, values, options)


@dataclass(frozen=True, repr=False, eq=False)
class CompetingRisks(CompetingPredictions, Tested, HazardRatios, Standardizing):
    """A competing-risks fit. `fit[cause]` is one cause's model; `coef` and `vcov` cover all, as "cause: term"."""

    model: str
    causes: tuple
    robust: bool
    _frame: ModelFrame
    _joint: Joint
    _cuts: np.ndarray | None
    _values: CauseValues | None = None  # the first release did not keep these two
    _options: Options | None = None

    def __getitem__(self, cause: Any) -> Regression:
        return by_cause(self._joint.fits, cause)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.causes)

    @property
    def n_events(self) -> pd.Series:
        """How many of them end in each cause."""
        return pd.Series(np.bincount(self._frame.status)[1:], list(self.causes), name="events")

    @property
    def loglik(self) -> float:
        """The log-likelihood, or partial one, of all causes. NaN for Fine-Gray, whose models share none."""
        return float(self._joint.loglik)

    @property
    def df(self) -> float:
        """The number of coefficients. Under a ridge penalty on Cox models, it is their effective number."""
        is_cox = self.model == "cox"
        return sum(fit.df for fit in self._joint.fits.values()) if is_cox else int((~self._estimates.aliased).sum())

    def test_equal_effects(self) -> pd.DataFrame:
        """Wald tests that each term, and then "GLOBAL" for all, has the same coefficients for every cause."""
        terms = {k: own for k, own in self._coding.design.term_columns.items() if (self._columns[:, own] >= 0).all()}
        if self.model == "fine-gray" or len(self.causes) < 2 or not terms:
            raise ValueError(
                "The test needs a model of cause-specific hazards, with covariates and two or more causes."
            )
        places, tests = np.eye(len(self._estimates.names))[self._joint.columns], {}
        for term, columns in (terms | {"GLOBAL": sum(terms.values(), ())}).items():
            estimable = [k for k in columns if not self._estimates.aliased[self._joint.columns[:, k]].any()]
            differences = (places[1:] - places[:1])[:, estimable].reshape(-1, places.shape[2])
            tests[term] = self._estimates.test(differences)
        return pd.DataFrame(list(tests.values()), list(tests))

    @property
    def _fitted(self) -> ModelFrame:
        return self._frame

    @property
    def _step(self) -> str:
        return "exponential" if self._options is None else self._options.step

    @property
    def _columns(self) -> np.ndarray:
        return self._joint.columns

    @property
    def _estimator(self) -> Estimator:
        joint = self._joint if self._joint.parts else self._with_terms(None)._joint
        baselines = np.zeros(len(self.causes), int) if self.model == "shared-baseline" else np.arange(len(self.causes))
        parts = parts_of(joint.parts, len(self._frame))
        return CompetingEstimator(self._frame, parts, baselines, self.model, joint, self._cuts, step=self._step)

    def _with_terms(self, terms: Any) -> "CompetingRisks":
        """With None, the same model again."""
        if (options := self._options) is None:
            raise Unavailable("An earlier release pickled this fit without its options. Fit it again.")
        frame = self._frame if terms is None else self._frame.with_terms(terms)
        options = options._replace(ridge=ridge_for(frame.names, options.ridge, self._frame.names))
        if options.plan is not None and terms is not None:
            options = options._replace(plan=options.plan.with_terms(self._coding.formula.terms, terms))
        with silenced():
            return _fit_frame(frame, self.model, self.causes, self._values, options)

    def _read_test(self, test: str | None) -> str:
        is_penalised = self._options is None or read_ridge(self._options.ridge, self._frame.names).any()
        return super()._read_test(test or ("wald" if is_penalised else None))

    def _transitions(self, wanted: Wanted) -> Transitions:
        if self._has_rates:
            cuts = np.zeros(0) if self._cuts is None else self._cuts
            return Transitions(*period_hazards(self._frame, cuts, self._joint), has_rates=True)
        return Transitions(
            *cox_hazards(self._frame, self._joint, self.robust and not wanted.estimates_only, self._step)
        )

    def _subdistribution(self, number: int, wanted: Wanted) -> ProportionalHazards:
        return self._joint.fits[self.causes[number]]._curves(not wanted.estimates_only)

    def _counts(self, steps: Steps) -> list[Counts]:
        """For each cause, or with a shared baseline, for all."""
        status = self._frame.status
        ties = rule_of_jumps(self._options.ties if self._options else "efron", self._step)
        marks = [status == k + 1 for k in range(len(self.causes))] if self.model == "cox" else [status > 0]
        return [counts_at(steps, self._frame, own, ties) for own in marks]

    def _small_cells(self) -> list[str]:
        """The covariance of a period's rate holds the mean of X over those at risk in it."""
        periods = exposures(self._frame, self._cuts) > 0 if self._has_rates else np.zeros((0, 0), bool)
        is_thin = any(count_subjects(self._frame, marked) < FEWEST for marked in periods)
        return super()._small_cells() + ["those at risk in one of the periods"] * is_thin

    def _saved(self, kept: Kept) -> SavedCompetingRisks:
        """Rates tell no time of failure, and so need no pooling."""
        baseline: Any
        kept = Kept(exact=True) if self._has_rates else kept
        if self.model == "fine-gray":
            pairs = ((fit._curves(True), fit) for fit in self._joint.fits.values())
            baseline = [curves.for_saving(kept, self._frame, fit._counts) for curves, fit in pairs]
        else:
            found = self._transitions(Wanted()).for_saving(kept, self._frame, self._counts)
            baseline = found.steps, found.table
        own = self.model, self.causes, self._cuts, self._cause_values, self._columns, baseline
        return SavedCompetingRisks(self._estimates, self._coding, self.n, kept.times, *own)

    def _blocks(self) -> list[str | pd.DataFrame]:
        events = ", ".join(f"{counted(count, 'event')} of {cause}" for cause, count in self.n_events.items())
        likelihood = [] if self.model == "fine-gray" else [f"Log-likelihood {self.loglik:.2f}"]
        return [
            f"Competing risks, {_MODELS[self.model][1]}: {self._frame.coding.formula.text}",
            f"{describe_rows(self._frame, events)}; {describe_variance(self._frame, self.robust)}",
            self.summary(),
            *likelihood,
            *([self._overall_test()] if self.robust and self._frame.names else []),
            *self._notes(),
        ]

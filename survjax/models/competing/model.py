"""`competing_risks`, and its result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.risk.terms import TIES
from survjax.frames.causes import read_causes
from survjax.frames.coding import Coding
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.intervals import read_cuts
from survjax.frames.subjects import check_subjects
from survjax.messages import counted, warn
from survjax.models.common.chi_square import quadratic_test
from survjax.models.common.clusters import inflation
from survjax.models.common.display import describe_rows
from survjax.models.common.incidences import by_cause
from survjax.models.common.inference import Regression
from survjax.models.common.options import read_max_iter, wants_robust, warn_of_no_effect
from survjax.models.common.rounding import MAX_SHIFT, rounding_shift, time_label
from survjax.models.competing import fits
from survjax.models.competing.bootstrap import replicates
from survjax.models.competing.curves import CauseValues, CompetingPredictions
from survjax.models.competing.fine_gray import fine_gray, read_censoring_groups, require_one_row_each
from survjax.models.competing.joint import Joint, Options
from survjax.models.competing.piecewise import exposures
from survjax.models.competing.saved import SavedCompetingRisks, saved_competing_risks
from survjax.models.cox.curves import CoxCurves
from survjax.models.resampling.refitted import Resamples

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
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    censoring_groups: Any = None,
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
    check_option("ties", ties, (None, *TIES))
    has_rates = not is_cox and model != "fine-gray"
    warn_of_no_effect("in a model of rates, which takes times as they are", ties=has_rates and ties is not None)
    specials: tuple[str, ...] = ("offset", "cluster") if has_rates else ("strata", "offset", "cluster")
    specials += (NO_INTERCEPT,) if model in ("piecewise", "shared-baseline") else ()
    frame = build_frame(formula, data, weights, cluster, merge_times=merge_times, specials=specials, causes=True)
    if not frame.coding.formula.has_intercept:
        raise ValueError(
            f"model={model!r} has an intercept for each cause, which - 1 or 0 + cannot remove. Take that out; for one "
            "constant rate with none, use survreg with dist='exponential'."
        )
    frame, labels = read_causes(frame, data, censored, causes)
    values = CauseValues(censored, dict(causes) if isinstance(causes, Mapping) else dict(zip(labels, labels)))
    subjects = check_subjects(frame, data, id)
    if model == "fine-gray" and frame.start is not None:
        require_one_row_each(frame, subjects)
    is_sandwich = model == "fine-gray" and frame.weights is None
    warn_of_no_effect("on the Fine-Gray model, whose variance is a sandwich", robust=is_sandwich and robust is False)
    robust = wants_robust(frame, robust)
    groups = None if censoring_groups is None else read_censoring_groups(frame, data, censoring_groups)
    cuts = None if cuts is None else np.unique(frame.snapped(read_cuts(cuts)))
    options = Options(ties or "efron", ridge, robust, read_max_iter(max_iter), cuts, groups)
    return _fit_frame(frame, model, labels, values, options)


def _fit_frame(frame: ModelFrame, model: str, causes: tuple, values: Any, options: Options) -> "CompetingRisks":
    joint = _MODELS[model][0](frame, causes, options)
    robust = options.robust or model == "fine-gray"
    return CompetingRisks(joint.estimates, model, causes, robust, frame, joint, options.cuts, values, options)


@dataclass(frozen=True, repr=False, eq=False)
class CompetingRisks(CompetingPredictions, Regression, Resamples):
    """A competing-risks fit. `fit[cause]` is one cause's model; `coef` and `vcov` cover all, as "cause: term"."""

    model: str
    causes: tuple
    robust: bool
    _frame: ModelFrame
    _joint: Joint
    _cuts: np.ndarray | None
    _values: CauseValues | None = None  # the first release did not keep these two
    _options: Options | None = None
    _REPLICATES_SPREAD_TOO_LITTLE: ClassVar[bool] = False  # with few events, log hazard ratios spread more

    def __getitem__(self, cause: Any) -> Any:
        return by_cause(self._joint.fits, cause)

    def __iter__(self) -> Any:
        return iter(self.causes)

    @property
    def n(self) -> int:
        """The number of rows fitted."""
        return len(self._frame)

    @property
    def n_events(self) -> pd.Series:
        """How many of them end in each cause."""
        return pd.Series(np.bincount(self._frame.status)[1:], list(self.causes), name="events")

    @property
    def loglik(self) -> float:
        """The log-likelihood, or partial one, of all causes. NaN for Fine-Gray, whose models share none."""
        return float(self._joint.loglik)

    def test_equal_effects(self) -> pd.DataFrame:
        """Wald tests that each term, and then "GLOBAL" for all, has the same coefficients for every cause."""
        terms = dict(self._frame.coding.design.term_columns)
        if self.model == "fine-gray" or len(self.causes) < 2 or not terms:
            raise ValueError(
                "The test needs a model of cause-specific hazards, with covariates and two or more causes."
            )
        places, tests = np.eye(len(self._estimates.names))[self._joint.columns], {}
        correction = inflation(self._frame) ** 2 if self.robust else 1
        for term, columns in (terms | {"GLOBAL": tuple(range(places.shape[1]))}).items():
            estimable = [k for k in columns if not self._estimates.aliased[self._joint.columns[:, k]].any()]
            differences = (places[1:] - places[:1])[:, estimable].reshape(-1, places.shape[2])
            estimate, covariance = self._estimates.combine(differences)
            tests[term] = quadratic_test(estimate, correction * covariance)
        return pd.DataFrame(list(tests.values()), list(tests))

    @property
    def _coding(self) -> Coding:
        return self._frame.coding

    @property
    def _fitted(self) -> ModelFrame:
        return self._frame

    @property
    def _hazards(self) -> Callable | None:
        return self._joint.hazards

    @property
    def _columns(self) -> np.ndarray:
        return self._joint.columns

    @property
    def _subdistributions(self) -> list[CoxCurves]:
        return [fit._curves for fit in self._joint.fits.values()]

    def _default_times(self) -> np.ndarray:
        frame = self._frame
        if self._has_rates:
            return np.linspace(0, frame.time.max(), 201)
        return np.unique(np.concatenate([[0], frame.time[frame.status > 0], [frame.time.max()]]))

    def _warn_of_ties(self) -> None:
        # Each cause's model keeps those who fail from another at the same time fully at risk.
        if self.model == "cox" and len(self.causes) > 1 and rounding_shift(self._frame) / 2 > MAX_SHIFT:
            warn(
                f"{time_label(self._frame)!r} is so coarse that many failures from different causes are tied. The "
                "curves then understate the risk. Use finer times, or aalen_johansen within groups."
            )

    def _replicates(self, scheme: Any, count: int, seed: int, advance: Any) -> tuple[np.ndarray, np.ndarray]:
        if self._options is None:
            raise ValueError("An earlier release pickled this fit without its options. To bootstrap, fit it again.")
        return replicates(self._frame, self.model, self._joint, self._options, scheme, count, advance)

    def _on_rows(self, frame: ModelFrame, rows: np.ndarray) -> "CompetingRisks":
        assert self._options is not None
        groups = self._options.censoring_groups
        options = self._options._replace(robust=False, censoring_groups=None if groups is None else groups[rows])
        return _fit_frame(frame, self.model, self.causes, self._values, options)

    @property
    def _smallest_group(self) -> int:
        """The covariance of a period's rate holds the mean of X over those at risk in it."""
        exposed = np.count_nonzero(exposures(self._frame, self._cuts), axis=1).min() if self._has_rates else self.n
        return min(super()._smallest_group, int(exposed))

    def _saved(self, times: np.ndarray | None) -> SavedCompetingRisks:
        self._warn_of_ties()
        return saved_competing_risks(self, self.n, times)

    def _blocks(self) -> list[str | pd.DataFrame]:
        events = ", ".join(f"{counted(count, 'event')} of {cause}" for cause, count in self.n_events.items())
        robust = "; robust se" if self.robust else ""
        likelihood = [] if self.model == "fine-gray" else [f"Log-likelihood {self.loglik:.2f}"]
        return [
            f"Competing risks, {_MODELS[self.model][1]}: {self._frame.coding.formula.text}",
            f"{describe_rows(self._frame, events)}{robust}; 95% intervals",
            self.summary(),
            *likelihood,
            *self._notes(),
        ]

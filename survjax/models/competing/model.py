"""`competing_risks`, and its result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER
from survjax.frames.causes import read_causes
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.intervals import read_cuts
from survjax.frames.paths import path_starts
from survjax.frames.response import read_requested_times
from survjax.frames.subjects import check_subjects
from survjax.messages import counted, warn
from survjax.models.common.chi_square import quadratic_test
from survjax.models.common.clusters import inflation
from survjax.models.common.curves import Curves, check_size, without_bands
from survjax.models.common.display import describe_rows
from survjax.models.common.incidences import Incidences, by_cause, labelled_curves, with_score_limits
from survjax.models.common.inference import Regression
from survjax.models.common.options import wants_robust
from survjax.models.common.rounding import MAX_SHIFT, rounding_shift, time_label
from survjax.models.common.sample import pad
from survjax.models.competing import fits
from survjax.models.competing.fine_gray import fine_gray, read_censoring_groups
from survjax.models.competing.joint import Joint, Options
from survjax.models.competing.prediction import States, predict_states, rates_at
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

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
    """
    check_option("model", model, tuple(_MODELS))
    is_cox = model == "cox" or (model == "shared-baseline" and cuts is None)
    if cuts is not None and model in ("cox", "fine-gray"):
        raise ValueError(f"model={model!r} leaves its baseline free, so it takes no cuts. Use model='piecewise'.")
    if model == "fine-gray" and ties not in (None, "breslow"):
        raise ValueError("The Fine-Gray model uses Breslow's rule for ties, as cmprsk does. Leave ties out.")
    if censoring_groups is not None and model != "fine-gray":
        raise ValueError(f"model={model!r} holds whatever covariates censoring depends on. Leave censoring_groups out.")
    specials = ("strata", "offset", "cluster") if is_cox else ("offset", "cluster")
    frame = build_frame(formula, data, weights, cluster, merge_times=merge_times, specials=specials, causes=True)
    frame, labels = read_causes(frame, data, censored, causes)
    check_subjects(frame, data, id)
    robust = wants_robust(frame, robust)
    groups = None if censoring_groups is None else read_censoring_groups(frame, data, censoring_groups)
    options = Options(ties or "efron", ridge, robust, max_iter, None if cuts is None else read_cuts(cuts), groups)
    joint = _MODELS[model][0](frame, labels, options)
    return CompetingRisks(joint.estimates, model, labels, robust or model == "fine-gray", frame, joint, options.cuts)


@dataclass(frozen=True, repr=False, eq=False)
class CompetingRisks(Regression):
    """A competing-risks fit. `fit[cause]` is one cause's model; `coef` and `vcov` cover all, as "cause: term"."""

    model: str
    causes: tuple
    robust: bool
    _frame: ModelFrame
    _joint: Joint
    _cuts: np.ndarray | None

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

    def cause_probabilities(self, new: Any, *, path: Any = None) -> pd.DataFrame:
        """The probability that each new row ever fails from each cause (2.6), if the last period's rates go on.

        It needs piecewise rates, or one baseline for all causes (2.29). `path` is as in `predict_incidence`.
        """
        if self.model == "piecewise" or (self._cuts is not None and path is not None):
            return self.crude_probability(new, 0, np.inf, path=path)
        if self.model != "shared-baseline" or path is not None:
            raise ValueError(
                "These probabilities need one baseline and fixed covariates, or rates that go on past the data. Use "
                "model='shared-baseline' or 'piecewise', or predict_incidence up to the end of follow-up."
            )
        rows, coef = self._frame.coding.unstratified().new_rows(new), self._estimates.coef
        intercepts = np.array([fit.coef.get("Intercept", 0.0) for fit in self._joint.fits.values()])
        X = pad(rows.X.T, padded_size(len(rows.X))).T
        found = run(core.cause_probabilities, intercepts, coef[self._joint.columns], X)[: len(rows.X)]
        return pd.DataFrame(np.where(rows.complete[:, None], found, np.nan), rows.index, list(self.causes))

    def predict_incidence(
        self,
        new: Any,
        times: Any = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "log",
    ) -> Incidences:
        """Each cause's cumulative incidence for new rows: `predict_incidence(new, times)[cause]` is a `Curves`.

        Args:
            path: the column that says from when each row holds, if the rows are one subject's covariate path.
            after: condition on being free of failure at this time, which gives the crude probability 2.24.
        """
        return self._predict(new, times, path, after, level, interval)[1]

    def predict_survival(
        self,
        new: Any,
        times: Any = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "log",
    ) -> Curves:
        """The probability of no failure from any cause. With the incidences it sums to 1."""
        if self.model == "fine-gray":
            raise ValueError(
                "Fine-Gray models of different causes need not add up, so they give no survival curve. Use model='cox'."
            )
        return self._predict(new, times, path, after, level, interval)[0]

    def predict_net_survival(
        self,
        cause: Any,
        new: Any,
        times: Any = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "log",
    ) -> Curves:
        """Survival if only this cause acted (2.19, 2.26). The causes must be independent, which no data can show."""
        if self.model == "fine-gray":
            raise ValueError("Net survival needs cause-specific hazards. Use model='cox'.")
        found = self._predict(new, times, path, after, level, interval, self._number(cause))[0]
        return replace(found, quantity=f"Net survival of {cause}")

    def conditional_density(self, cause: Any, new: Any, times: Any = None, *, path: Any = None) -> Curves:
        """The density of the time of failure, given failure from this cause (2.8, 2.13). It has no intervals."""
        if self._joint.hazards is None or not self._has_rates:
            raise ValueError("A density needs rates, not steps. Use model='piecewise', or 'shared-baseline' with cuts.")
        number, survival = self._number(cause), self.predict_survival(new, times, path=path)
        starts = np.zeros(1) if path is None else path_starts(new, path)
        inside = np.clip(survival.times, 1e-100, 1e30)  # at time 0 the first period's rate holds
        table = self._joint.hazards(np.concatenate([inside, starts]))[1]
        rates = rates_at(table, self._frame.coding.new_rows(new), starts, inside, number) * (survival.times >= 0)
        density = rates * survival.estimate / self.cause_probabilities(new, path=path).to_numpy()[:, [number]]
        return without_bands(survival.times, density, survival.labels, f"Density, given failure from {cause}")

    def crude_probability(self, new: Any, a: Any, b: Any, *, path: Any = None) -> pd.DataFrame:
        """The probability of failing from each cause in (a, b], if free of failure at a (2.24): rows x causes."""
        start, end = read_requested_times(a, "a"), read_requested_times(b, "b")
        if len(start) != 1 or len(end) != 1 or start[0] > end[0]:
            raise ValueError(f"a and b must be single times with a <= b, not {a!r} and {b!r}.")
        found = self.predict_incidence(new, end, path=path, after=start)
        return pd.DataFrame({cause: found[cause].estimate[:, 0] for cause in found}, found[self.causes[0]].labels)

    @property
    def _has_rates(self) -> bool:
        return self.model == "piecewise" or self._cuts is not None

    def _number(self, cause: Any) -> int:
        return by_cause({label: number for number, label in enumerate(self.causes)}, cause)

    def _predict(
        self, new: Any, times: Any, path: Any, after: Any, level: float, interval: str, alone: int | None = None
    ) -> tuple[Curves, Incidences]:
        frame, rows = self._frame, self._frame.coding.new_rows(new)
        if times is None and self._has_rates:
            times = np.linspace(0, frame.time.max(), 201)
        elif times is None:
            times = np.unique(np.concatenate([[0], frame.time[frame.status > 0], [frame.time.max()]]))
        times, starts = read_requested_times(times), np.zeros(1) if path is None else path_starts(new, path)
        check_size(len(rows.index) // len(starts), len(times) * (len(self.causes) + 1))
        # Each cause's model keeps those who fail from another at the same time fully at risk.
        if self.model == "cox" and len(self.causes) > 1 and rounding_shift(frame) / 2 > MAX_SHIFT:
            warn(
                f"{time_label(frame)!r} is so coarse that many failures from different causes are tied. The curves "
                "then understate the risk. Use finer times, or aalen_johansen within groups."
            )
        if self._joint.hazards is not None:
            since = read_requested_times(-np.inf if after is None else after, "after")[:1]
            steps, table = self._joint.hazards(np.concatenate([times, starts, since]))
            found = predict_states(table if alone is None else table.alone(alone), steps, rows, starts, times, since[0])
        elif path is not None or after is not None:
            raise ValueError("A Fine-Gray model predicts from time 0 with fixed covariates only. Use model='cox'.")
        else:
            parts = zip(*(fit._incidence(rows, times) for fit in self._joint.fits.values()))
            found = States(*(np.stack([np.full_like(part[0], np.nan), *part], axis=2) for part in parts))
        labels = rows.index[:: len(starts)]
        survival, incidences = labelled_curves(
            times, found.estimate, found.se, labels, self.causes, level, interval, found.first
        )
        return with_score_limits(survival, level, interval), incidences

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

"""What a competing-risks fit and a saved one both predict."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax import core
from survjax.frames.causes import read_causes
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.paths import path_starts
from survjax.frames.response import read_requested_times, read_time_point
from survjax.messages import show
from survjax.models.common.curves import Curves, check_size, without_bands
from survjax.models.common.estimates import Estimates
from survjax.models.common.incidences import Incidences, by_cause, labelled_curves, with_score_limits
from survjax.models.common.sample import pad
from survjax.models.competing.prediction import States, predict_states, rates_at, subdistribution_states
from survjax.models.cox.curves import CoxCurves
from survjax.models.validation.given import against_others
from survjax.models.validation.predictive import Predictive
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


class CauseValues(NamedTuple):
    """How the status column is read."""

    censored: Any
    labels: dict[Any, Any]  # of each value that is a cause


class CompetingPredictions(Predictive):
    """Subclasses give the underscored members."""

    model: str
    causes: tuple
    _estimates: Estimates
    _cuts: np.ndarray | None
    _values: CauseValues | None

    @property
    def _hazards(self) -> Callable | None:
        """As in `Joint`."""
        raise NotImplementedError

    @property
    def _columns(self) -> np.ndarray:
        """Likewise."""
        raise NotImplementedError

    @property
    def _subdistributions(self) -> list[CoxCurves]:
        """Each cause's Fine-Gray baseline."""
        raise NotImplementedError

    def _default_times(self) -> np.ndarray:
        raise NotImplementedError

    def _warn_of_ties(self) -> None:
        """Only a fit can tell."""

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
        rows, coef = self._coding.unstratified().new_rows(new), self._estimates.coef
        intercepts = np.append(
            0, coef[self._columns.min(initial=len(coef)) - len(self.causes) + 1 :][: len(self.causes) - 1]
        )
        X = pad(rows.X.T, padded_size(len(rows.X))).T
        found = run(core.cause_probabilities, intercepts, coef[self._columns], X)[: len(rows.X)]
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
        if self._hazards is None or not self._has_rates:
            raise ValueError("A density needs rates, not steps. Use model='piecewise', or 'shared-baseline' with cuts.")
        number, survival = self._number(cause), self.predict_survival(new, times, path=path)
        starts = np.zeros(1) if path is None else path_starts(new, path)
        inside = np.clip(survival.times, 1e-100, 1e30)  # at time 0 the first period's rate holds
        table = self._hazards(np.concatenate([inside, starts]))[1]
        rates = rates_at(table, self._coding.new_rows(new), starts, inside, number) * (survival.times >= 0)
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
        rows = self._coding.new_rows(new)
        starts = np.zeros(1) if path is None else path_starts(new, path)
        is_whole = times is None and not self._has_rates and getattr(self, "times", None) is None
        ends = None
        times = read_requested_times(self._default_times() if times is None else self._known(times))
        check_size(len(rows.index) // len(starts), len(times) * (len(self.causes) + 1))
        self._warn_of_ties()
        if self._hazards is not None:
            after = self._known_since(new, path, after)
            since = -np.inf if after is None else read_time_point(after, "after")
            steps, table = self._hazards(np.concatenate([times, starts, [since]]))
            found = predict_states(table if alone is None else table.alone(alone), steps, rows, starts, times, since)
            ends = None if self._has_rates else steps.last_seen[rows.stratum_codes[:: len(starts)]]
        elif path is not None or after is not None:
            raise ValueError("A Fine-Gray model predicts from time 0 with fixed covariates only. Use model='cox'.")
        else:
            parts = zip(*(subdistribution_states(curves, rows, times) for curves in self._subdistributions))
            found = States(*(np.stack([np.full_like(part[0], np.nan), *part], axis=2) for part in parts))
            ends = self._subdistributions[0].steps.last_seen[rows.stratum_codes]
        labels = rows.index[:: len(starts)]
        survival, incidences = labelled_curves(
            times,
            found.estimate,
            found.se,
            labels,
            self.causes,
            level,
            interval,
            found.first,
            (is_whole, ends, rows.legends, self._origin),
        )
        return with_score_limits(survival, level, interval), incidences

    @property
    def _forest(self) -> tuple[str, list]:
        titles = [cause if isinstance(cause, str) else f"Cause {cause}" for cause in self.causes]
        return "hazard_ratio", [(title, own, self._coding.design.names) for title, own in zip(titles, self._columns)]

    @property
    def _causes(self) -> tuple:
        return self.causes

    @property
    def _cause_values(self) -> CauseValues:
        return self._values or CauseValues(0, dict(zip(self.causes, self.causes)))

    def _risk(self, rows: NewRows, times: np.ndarray, cause: Any) -> np.ndarray:
        times, number = self._known(times), self._number(cause)
        if self._hazards is None:
            return self._subdistributions[number].risk(rows, times)
        steps, table = self._hazards(times)
        found = predict_states(table, steps, rows, np.zeros(1), times, -np.inf, errors=False)
        return np.clip(found.estimate[:, :, 1 + number], 0, 1)

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> ModelFrame:
        if cause not in self.causes:
            raise ValueError(f"Give cause= as one of {show(self.causes, 20)}, not {cause!r}.")
        frame = self._rows_with_response(new, weights, cluster, causes=True)
        causes = self.causes
        if new is not None:
            (censored, labels), seen = self._cause_values, set(pd.unique(frame.status).tolist())
            if unknown := seen - {censored, *labels}:
                name = frame.coding.formula.label(frame.coding.formula.response[-1])
                raise ValueError(
                    f"{name!r} holds {show(unknown)}, which the fit never saw. Code it as the fitted rows were: "
                    f"{censored!r} for censored, and {show(labels, 20)} for the causes."
                )
            frame, causes = read_causes(frame, new, censored, {k: label for k, label in labels.items() if k in seen})
        return against_others(frame, causes, cause)

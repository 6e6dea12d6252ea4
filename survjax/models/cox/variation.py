"""Explained variation (Schemper and Henderson 2000) of a Cox fit, or of any model's curves."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.numerics.interpolation import nodes_needed
from survjax.core.risk.sets import RiskSets
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.response import read_requested_times
from survjax.models.common.curves import Curves, check_size
from survjax.models.common.sample import case_weights, pad, padded_risk_sets
from survjax.models.cox.curves import cox_curves
from survjax.models.cox.state import CoxState, fit_state
from survjax.printing import Printable
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

MEASURES = ("D", "Dx", "V", "Vw", "V1", "V2")
_MAX_SPAN = 300


@dataclass(frozen=True, repr=False, eq=False)
class ExplainedVariation(Printable):
    """Inaccuracy without covariates (D) and with them (Dx), and the proportions explained."""

    D: float
    Dx: float
    V: float
    Vw: float
    V1: float
    V2: float
    error_bound: float  # on Dx, from interpolation in the linear predictor
    shrinkage: float  # the factor that the coefficients were given
    _accuracy: Any

    def curve(self) -> pd.DataFrame:
        """At each death time: M(t), M(t | x), their weight, and the measures with that time as tau."""
        time, weight, marginal, conditional = self._accuracy
        gain = 1 - np.divide(conditional, marginal, out=np.ones_like(marginal), where=marginal > 0)
        D, Dx, Vw = (np.cumsum(weight * values) / np.cumsum(weight) for values in (marginal, conditional, gain))
        V = 1 - np.divide(Dx, D, out=np.ones_like(D), where=D > 0)
        columns = {"weight": weight, "M": marginal, "Mx": conditional, "D": D, "Dx": Dx, "V": V, "Vw": Vw}
        return pd.DataFrame(columns, pd.Index(time, name="time"), copy=True)

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """D, Dx, V and Vw against the length of follow-up. Returns the axes."""
        from survjax import plots

        return plots.variation(self.curve(), ax, style)

    def _blocks(self) -> list[str | pd.DataFrame]:
        table = pd.DataFrame({name: [getattr(self, name)] for name in MEASURES}, [""])
        shrunk = "" if self.shrinkage == 1 else f", with shrinkage {self.shrinkage:.3f}"
        return [f"Explained variation{shrunk}", table]


def _result(found: Any, shrinkage: float = 1.0) -> ExplainedVariation:
    accuracy = [values[found.curve.weight > 0] for values in found.curve]
    measures = {name: float(getattr(found, name)) for name in MEASURES}
    return ExplainedVariation(**measures, error_bound=float(found.error_bound), shrinkage=shrinkage, _accuracy=accuracy)


def read_tau(tau: Any) -> float:
    """The end of follow-up; None stands for no limit."""
    values = read_requested_times(np.inf if tau is None else tau, "tau")
    if len(values) > 1 or not values[0] > 0:
        raise ValueError(f"tau must be one positive time, not {tau!r}.")
    return float(values[0])


def followed_to(frame: ModelFrame, tau: Any) -> ModelFrame:
    """The frame with later times censored at tau."""
    if frame.start is not None:
        raise ValueError("Explained variation follows each subject from time zero, so it takes no start times.")
    end = np.inf if tau is None else float(frame.snapped(read_tau(tau)))
    status = frame.status & (frame.time <= end)
    if not status.any():
        raise ValueError(f"There are no events up to tau = {end:g}. Choose a later tau, or check the event column.")
    return replace(frame, time=np.minimum(frame.time, end), status=status)


class Followed(NamedTuple):
    """The risk sets that the measures need."""

    risk: RiskSets
    pooled: RiskSets | None


def followed_risk_sets(frame: ModelFrame, size: int) -> Followed:
    """A frame's risk sets with its strata, and without them."""
    pooled = padded_risk_sets(size, frame.time, frame.status)
    if frame.strata is None:
        return Followed(pooled, None)
    return Followed(padded_risk_sets(size, frame.time, frame.status, None, frame.strata), pooled)


def nodes_for(span: float, rough: bool = False) -> int:
    """Enough interpolation nodes for linear predictors of this range: to 1e-9, or if `rough` to 1e-4."""
    if not span <= _MAX_SPAN:
        raise ValueError(f"The linear predictor spans {span:.3g}, past the limit of {_MAX_SPAN}. Look for outliers.")
    return nodes_needed(span, 1e-4, 32) if rough else nodes_needed(span)


def shrinkage_factor(state: CoxState, shrinkage: float | str) -> float:
    """A given factor, or the heuristic (chi2 - df) / chi2, which is not taken below zero."""
    if shrinkage == "heuristic":
        chi2 = 2 * float(state.solution.value - state.solution.start_value)
        return 1 - state.df / chi2 if chi2 > state.df else 0.0
    if isinstance(shrinkage, str | bool) or not np.isfinite(shrinkage):
        raise ValueError(f"shrinkage must be a finite number or 'heuristic', not {shrinkage!r}.")
    return float(shrinkage)


def cox_explained_variation(
    state: CoxState, tau: Any, baseline: str, data: Any, weights: Any, shrinkage: float | str, grid: str
) -> ExplainedVariation:
    """The measures of a Cox fit, on its own rows or on new ones."""
    scale = shrinkage_factor(state, shrinkage)
    frame = followed_to(state.frame, tau)
    hazard = None
    if data is None and weights is not None:
        raise ValueError("weights= goes with data=. The fitted rows keep the weights of the fit.")
    if data is not None:
        coding = frame.coding.without_clusters()
        frame = followed_to(build_frame(coding.formula.text, data, weights, coding=coding), tau)
    eta = state.linear_predictor(frame.X, frame.offset, scale)
    row_weights = case_weights(frame)
    nodes = nodes_for(float(np.ptp(eta)))
    if data is not None:
        curves = cox_curves(state, state.solution.covariance, baseline, scale)
        if frame.strata is not None:
            # Rows of weight zero mark where each stratum's curve jumps.
            extra = np.flatnonzero(curves.steps.time <= frame.time.max())
            time = np.append(frame.time, curves.steps.time[extra])
            strata = np.append(frame.strata, curves.steps.stratum[extra])
            frame = replace(frame, time=time, strata=strata, status=pad(frame.status, len(time)))
        strata = frame.stratum_codes
        hazard = curves.parts.hazard[curves.steps.locate(frame.time, strata)]
        hazard = pad(hazard, padded_size(len(frame)), np.inf)
    size = padded_size(len(frame))
    unchanged = data is None and tau is None and frame.strata is None
    risk, pooled = Followed(state.sample.risk, None) if unchanged else followed_risk_sets(frame, size)
    options = {"baseline": baseline, "grid": grid, "nodes": nodes, "cumulative_hazard": hazard, "pooled": pooled}
    return _result(run(core.explained_variation, pad(eta, size), risk, pad(row_weights, size), **options), scale)


def variation_by_term(state: CoxState, tau: Any, baseline: str) -> pd.DataFrame:
    """V of each term alone, and what V loses when the term is dropped from the model."""
    frame, penalty = state.frame, dict(zip(state.frame.names, state.ridge))
    formula, terms = frame.coding.formula, frame.coding.formula.terms

    def explained(chosen: list) -> float:
        part = frame.with_terms(tuple(chosen))
        refitted = fit_state(part, state.ties, [penalty.get(name, 0) for name in part.names])
        return cox_explained_variation(refitted, tau, baseline, None, None, 1.0, "deaths").V

    full = cox_explained_variation(state, tau, baseline, None, None, 1.0, "deaths").V
    rows = {}
    for term in terms:
        # A term stands or falls with the interactions that hold it.
        within = [other for other in terms if set(other) <= set(term)]
        without = [other for other in terms if not set(term) <= set(other)]
        rows[formula.label(":".join(term))] = explained(within), full - explained(without)
    return pd.DataFrame(list(rows.values()), list(rows), ["marginal", "partial"])


def explained_variation(
    formula: str,
    data: Any,
    curves: Any,
    times: Any = None,
    *,
    tau: Any = None,
    weights: Any = None,
    grid: str = "deaths",
) -> ExplainedVariation:
    """Schemper and Henderson's measures of any model's predicted curves, which are read as steps.

    Args:
        formula: the response, as in "Surv(time, status) ~ 1". The model's own will do: its terms are not read.
        curves: `Curves`, or an array of rows x `times`, with one curve for each row of `data`.

    `tau` and `grid` are as in `CoxModel.explained_variation`, and `weights` are those of the rows.

    >>> import survjax as sj
    >>> data = sj.datasets.load("veteran")
    >>> curves = sj.coxph("Surv(time, status) ~ karno", data).predict_survival(data)
    >>> round(sj.explained_variation("Surv(time, status) ~ 1", data, curves).V, 2)
    0.17
    """
    response = formula.partition("~")[0] + "~ 1" if isinstance(formula, str) else formula
    frame = followed_to(build_frame(response, data, weights), tau)
    if isinstance(curves, Curves):
        curves, times = curves.estimate, curves.times
    elif times is None:
        raise TypeError("curves must be a result of predict_survival, or an array that comes with its times.")
    times, survival = read_requested_times(times), np.asarray(curves, float)
    if survival.shape != (len(frame.kept), len(times)):
        raise ValueError(
            f"curves has shape {survival.shape}, but there are {len(frame.kept):,} rows and {len(times):,} times."
        )
    check_size(*survival.shape)
    order = np.argsort(times)
    survival = survival[np.ix_(frame.kept, order)]
    if not ((survival >= 0) & (survival <= 1)).all() or (np.diff(survival) > 1e-6).any():
        raise ValueError("curves must hold survival probabilities from 0 to 1 that never rise, with none missing.")
    size = padded_size(len(frame), snug=True)
    risk = padded_risk_sets(size, frame.time, frame.status)
    row_weights = pad(case_weights(frame), size)
    return _result(
        run(core.curve_variation, pad(survival.T, size).T, frame.snapped(times[order]), risk, row_weights, grid=grid)
    )

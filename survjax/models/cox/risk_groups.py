"""Survival curves along the distribution of the prognostic index, as in the papers' second figures."""

import numpy as np
import pandas as pd

from survjax import plots
from survjax.frames.inputs import Numbers
from survjax.models.cox.curves import shrunken_curves
from survjax.models.cox.state import CoxState
from survjax.models.nonparametric.kaplan_meier import kaplan_meier
from survjax.models.prediction.curves import Curves, Drawing, Layout


def _baseline(state: CoxState, scale: float, keep: bool = False) -> tuple[np.ndarray, np.ndarray]:
    if state.frame.strata is not None:
        raise ValueError("With strata the index alone does not set a curve. Plot predict_survival of chosen rows.")
    curves = shrunken_curves(state, state.solution.covariance, None, scale, keep)
    times = curves.steps.requested(None)
    return times, curves.parts.hazard[curves.steps.locate(times)]


def _quantiles(state: CoxState, eta: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.quantile(eta, shares, method="inverted_cdf", weights=state.frame.case_weights)


def percentile_curves(state: CoxState, percentiles: Numbers, scale: float, keep_baseline: bool = False) -> Curves:
    """The curves at percentiles of the index, with the coefficients times `scale`."""
    times, hazard = _baseline(state, scale, keep_baseline)
    eta = _quantiles(
        state, state.linear_predictor(state.frame.X, state.frame.offset, scale), np.atleast_1d(percentiles) / 100
    )
    labels = pd.Index([f"percentile {value:g}" for value in np.atleast_1d(percentiles)])
    return Layout(times, labels, Drawing(True)).curves("Survival", np.exp(-np.outer(np.exp(eta), hazard)))


def plot_groups(state: CoxState, groups: int, observed: bool, ax: plots.Axes | None, style: dict) -> plots.Axes:
    """The curve at the mean index of each quantile group, beside the group's Kaplan-Meier curve."""
    if not 1 <= groups <= 20:
        raise ValueError(f"groups must be from 1 to 20, not {groups!r}.")
    times, hazard = _baseline(state, 1.0)
    weights = state.frame.case_weights
    edges = _quantiles(state, state.eta, np.arange(1, groups) / groups)
    codes = np.unique(np.searchsorted(edges, state.eta), return_inverse=True)[1]
    eta = np.bincount(codes, weights * state.eta) / np.bincount(codes, weights)
    labels = pd.Index([f"risk group {number + 1}" for number in range(len(eta))])
    frame = state.frame
    table = {"start": frame.start, "time": frame.time, "status": frame.status, "group": codes}
    formula = f"Surv({'' if frame.start is None else 'start, '}time, status) ~ group"
    seen = kaplan_meier(formula, table, frame.weights, robust=False).predict_survival(extend=True)
    fitted = Layout(times, labels, Drawing(True, seen._ends)).curves("Survival", np.exp(-np.outer(np.exp(eta), hazard)))
    ax = fitted.plot(ax, False, **plots.paired(style) if observed else style)
    return (
        plots.overlay(seen.times, seen.estimate, np.asarray(seen._ends), "observed", ax, steps=True) if observed else ax
    )

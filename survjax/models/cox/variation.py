"""Explained variation (Schemper and Henderson 2000) of a Cox fit, in time linear in the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.cox.programs.sample import FollowUp, cox_replicate_variation
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.numerics.interpolation import nodes_needed
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.horizons import followed_to
from survjax.messages import warn
from survjax.models.cox.censoring import drives_censoring
from survjax.models.cox.curves import cox_curves
from survjax.models.cox.state import CoxState
from survjax.models.sample import pad, padded_risk_sets, padded_sample
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_MAX_SPAN = 300


def followed_risk_sets(frame: ModelFrame, size: int) -> FollowUp:
    """A frame's risk sets with its strata, and without them."""
    pooled = padded_risk_sets(size, frame.time, frame.status)
    if frame.strata is None:
        return FollowUp(pooled, None)
    return FollowUp(padded_risk_sets(size, frame.time, frame.status, None, frame.strata), pooled)


def nodes_for(span: float, rough: bool = False) -> int:
    """Enough interpolation nodes for linear predictors of this range: to 1e-9, or if `rough` to 1e-4."""
    if not span <= _MAX_SPAN:
        raise ValueError(f"The linear predictor spans {span:.3g}, past the limit of {_MAX_SPAN}. Look for outliers.")
    return nodes_needed(span, 1e-4, 32) if rough else nodes_needed(span)


def shrinkage_factor(state: CoxState, shrinkage: float | str) -> float:
    """A given factor, or the heuristic (chi2 - df) / chi2, which is not taken below zero."""
    if shrinkage == "heuristic":
        chi2 = 2 * float(np.subtract(*state.logliks))
        return 1 - state.df / chi2 if chi2 > state.df else 0.0
    if isinstance(shrinkage, str | bool) or not np.isfinite(shrinkage):
        raise ValueError(f"shrinkage must be a finite number or 'heuristic', not {shrinkage!r}.")
    return float(shrinkage)


def cox_explained_variation(
    state: CoxState,
    frame: ModelFrame,
    baseline: str,
    is_new: bool = False,
    scale: float = 1.0,
    grid: str = "deaths",
) -> core.ExplainedVariation:
    """The measures of a Cox fit, on its own rows as far as they are followed here, or on new ones."""
    hazard = None
    eta = state.linear_predictor(frame.X, frame.offset, scale)
    row_weights = frame.case_weights
    nodes = nodes_for(float(np.ptp(eta)))
    if is_new:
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
    unchanged = not is_new and frame.strata is None and np.array_equal(frame.time, state.frame.time)
    risk, pooled = FollowUp(state.sample.risk, None) if unchanged else followed_risk_sets(frame, size)
    options = {"baseline": baseline, "grid": grid, "nodes": nodes, "cumulative_hazard": hazard, "pooled": pooled}
    return run(core.explained_variation, pad(eta, size), risk, pad(row_weights, size), **options)


def variation_by_term(state: CoxState, tau: float | None, baseline: str) -> pd.DataFrame:
    """V of each term alone, and what V loses when the term is dropped from the model."""
    formula, terms = state.frame.coding.formula, state.frame.coding.formula.terms

    def explained(chosen: list) -> float:
        own = state.with_terms(tuple(chosen))
        return float(cox_explained_variation(own, followed_to(own.frame, tau), baseline).V)

    full = float(cox_explained_variation(state, followed_to(state.frame, tau), baseline).V)
    rows = {}
    for term in terms:
        # A term stands or falls with the interactions that hold it.
        within = [other for other in terms if set(other) <= set(term)]
        without = [other for other in terms if not set(term) <= set(other)]
        rows[formula.label(":".join(term))] = explained(within), full - explained(without)
    return pd.DataFrame(list(rows.values()), list(rows), ["marginal", "partial"])


def cox_variation_program(
    state: CoxState, scheme: Scheme, coefs: np.ndarray, rows: ModelFrame, baseline: str
) -> Program:
    """As `variation_program`, for replicates with these coefficients, on the fitted rows as far as followed."""
    frame, sample = state.frame, padded_sample(state.frame, snug=True)
    if column := drives_censoring(frame):
        warn(
            f"Censoring depends strongly on the covariates, most on {column}. The measures take it as independent, "
            "so they may be biased and their intervals may not cover. An earlier tau lessens that."
        )
    followed = followed_risk_sets(rows, len(sample.weights))
    nodes = nodes_for(max(float(np.ptp(frame.X @ coef + frame.offsets)) for coef in coefs), rough=True)
    return Program(cox_replicate_variation, (scheme, sample, followed, baseline, nodes))

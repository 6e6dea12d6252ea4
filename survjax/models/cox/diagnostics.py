"""Residuals and the proportional-hazards test of a Cox fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.cox.programs.sample import interaction_with_time
from survjax.core.cox.proportionality import TRANSFORMS, transformed_times
from survjax.core.numerics.arrays import check_option
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.messages import Unavailable, show
from survjax.models.cox.state import CoxState
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test, quadratic_test, robust_score_test
from survjax.models.inference.smoothing import smooths_of, term_df
from survjax.models.sample import pad, padded_risk_sets
from survjax.printing import p_text
from survjax.runtime.programs import run

COX_RESIDUALS = ("score", "schoenfeld", "scaled_schoenfeld")


def cox_residuals(state: CoxState, kind: str) -> pd.DataFrame:
    """Those that only a Cox model has, labelled."""
    frame = state.frame
    found = state.residuals()
    names = list(state.names)
    if kind == "score":
        return pd.DataFrame(found.score, frame.index, names, copy=True)
    deaths = state.sample.risk.order[state.sample.risk.event]
    values = found.schoenfeld[deaths]
    if kind == "scaled_schoenfeld":
        values = len(deaths) * values @ state.solution.covariance + state.coef
    return pd.DataFrame(values, pd.Index(frame.time[deaths], name="time"), names)


def test_of_scores(frame: ModelFrame, scores: np.ndarray) -> ChiSquareTest:
    """The robust test that the rows' weighted scores have a mean of zero."""
    sampling = Sampling(frame)
    return robust_score_test(sampling, *quadratic_test(scores.sum(axis=0), sampling.covariance(scores))[:2])


def transformed_time(state: CoxState, transform: str | Callable) -> np.ndarray:
    """g(t) at each row's time."""
    frame = state.frame
    if callable(transform):
        return np.asarray(transform(frame.time.copy()), float)
    check_option("transform", transform, TRANSFORMS)
    risk, size = state.sample.risk, len(state.sample.weights)
    if risk.stratum is not None:
        risk = padded_risk_sets(size, frame.time, frame.status, frame.start)
    return run(transformed_times, risk, pad(np.ones(len(frame)), size), transform)[: len(frame)]


def proportional_hazards_test(state: CoxState, transform: str | Callable, robust: bool) -> pd.DataFrame:
    """A score test of each term's interaction with g(t), and of all together."""
    if state.frame.tt is not None:
        raise Unavailable(
            "With tt() the hazards are not proportional, and those terms' own test says by how much: see test_terms()."
        )
    frame, estimable = state.frame, np.flatnonzero(~state.solution.aliased)
    if not estimable.size:
        raise ValueError("The model has no coefficients to test. Add a covariate.")
    g = transformed_time(state, transform)
    if g.shape != frame.time.shape or not np.isfinite(g[frame.status]).all():
        raise ValueError("The transform must give a finite value at every event time. With an event at 0, use 'km'.")
    shared = state.sample, state.ties, state.ridge, pad(g, len(state.sample.weights)), robust
    score, variance, shares = run(interaction_with_time, state.coef, state.solution.aliased, *shared)
    if robust:
        variance = Sampling(frame).covariance(shares[: len(frame)])
        for smooth in smooths_of(frame.coding):  # a sandwich lacks the penalty's part
            variance[smooth.places, smooth.places] += state.ridge[smooth.places]
    groups = [(term, np.intersect1d(columns, estimable)) for term, columns in frame.coding.design.term_columns.items()]
    groups = [(term, columns) for term, columns in groups if columns.size] + [("GLOBAL", estimable)]
    tests = [quadratic_test(score[columns], variance[np.ix_(columns, columns)]) for _, columns in groups]
    if smooths_of(frame.coding):  # as in R, on the terms' effective degrees of freedom
        dfs = [term_df(state.solution.covariance, state.ridge, columns) for _, columns in groups[:-1]]
        tests = [chi_square_test(test.chi2, df) for test, df in zip(tests, [*dfs, sum(dfs)])]
    if robust:
        tests = [robust_score_test(Sampling(frame), test.chi2, test.df) for test in tests]
    return pd.DataFrame(tests, [term for term, _ in groups])


def plot_schoenfeld(
    state: CoxState, name: str | None, transform: str | Callable, robust: bool, ax: plots.Axes | None, style: dict
) -> plots.Axes | np.ndarray:
    """Scaled Schoenfeld residuals against transformed time, of one column or of all."""
    names = list(state.frame.names)
    p_values = proportional_hazards_test(state, transform, robust)["p_value"]
    known = {column: (k,) for k, column in enumerate(names)} | state.frame.coding.design.term_columns
    if name is not None and name not in known:
        raise ValueError(f"Name the term or coefficient to plot: one of {show(names, 20)}.")
    columns = np.flatnonzero(~state.solution.aliased).tolist() if name is None else known[name]
    deaths = state.sample.risk.order[state.sample.risk.event]
    values = cox_residuals(state, "scaled_schoenfeld").to_numpy()
    time = state.frame.time[deaths]
    g = transformed_time(state, transform)[deaths]
    terms = {k: (term, len(own)) for term, own in state.frame.coding.design.term_columns.items() for k in own}
    axes: list = [ax] if len(columns) == 1 else plots.panel(len(columns), ax, style.get("figsize"))
    for place, k in enumerate(columns):
        term, width = terms[k]
        variance = len(deaths) * state.solution.covariance[k, k]
        title = f"{names[k]}\n{f'all of {term}: ' if width > 1 else ''}{p_text(p_values.get(term, np.nan))}"
        axes[place] = plots.schoenfeld(time, g, values[:, k], variance, state.coef[k], title, axes[place], style)
    if ax is None and name is None and len(p_values) > 2:
        axes[0].figure.suptitle(f"All terms together: {p_text(p_values.iloc[-1])}")
    return axes[0] if len(columns) == 1 else np.array(axes)

"""A Cox fit as arrays: what the result's methods are computed from."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from survjax.core.cox.fit import CoxData, cox_data, moments, solve_cox
from survjax.core.cox.prediction import hazard_parts
from survjax.core.cox.residuals import Residuals, sorted_residuals, time_interaction_score
from survjax.core.numerics.newton import MAX_ITER, Solution
from survjax.core.refits.blocks import near
from survjax.core.risk.sets import unsort_rows
from survjax.core.risk.terms import UNTIED
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import Sample, case_weights, pad, padded_sample, sum_by
from survjax.models.cox import large
from survjax.models.cox.index import centred_index
from survjax.runtime.programs import run


def prepare(sample: Sample, ties: str, ridge: Any = 0.0) -> CoxData:
    """The core's sorted form of a sample. Runs on the device."""
    return cox_data(sample.XT.T, sample.risk, sample.weights, ties, ridge, sample.offset)


def prepare_near(sample: Sample, ties: str, ridge: Array, coef: Array) -> CoxData:
    """The same, with an offset that keeps exp(eta) in range near `coef`."""
    return near(coef, prepare(sample, ties, ridge))


def _solve(sample: Sample, ties: str, ridge: Array, max_iter: Array) -> tuple[Solution, Array]:
    data = prepare(sample, ties, ridge)
    return solve_cox(data, None, max_iter), data.centre


def row_ties(sample: Sample, ties: str) -> str:
    """The rule that these rows need: `ties`, or the cheaper UNTIED."""
    return ties if (sample.risk.event & (sample.risk.first != sample.risk.last)).any() else UNTIED


def _detail(coef: Array, sample: Sample, ties: str, ridge: Array, g: Array | None, name: str) -> Any:
    data = prepare(sample, ties, ridge)
    at = moments(coef, data)
    if name == "residuals":
        return Residuals(*(unsort_rows(values, data.risk) for values in sorted_residuals(at, data)))
    return hazard_parts(at, data) if g is None else time_interaction_score(at, data, g)


@dataclass(frozen=True, eq=False)
class CoxState:
    """The data, the options and the solution."""

    frame: ModelFrame
    sample: Sample
    ties: str
    ridge: np.ndarray  # (p,)
    solution: Any  # a `Solution` of NumPy arrays
    centre: np.ndarray

    @property
    def coding(self) -> Coding:
        """How new rows become columns."""
        return self.frame.coding

    @property
    def coef(self) -> np.ndarray:
        """The coefficients; zero for aliased columns."""
        return self.solution.coef

    @property
    def df(self) -> float:
        """The number of coefficients, or under a penalty their effective number."""
        count = int((~self.solution.aliased).sum())
        return count - float(np.diag(self.solution.covariance) @ self.ridge) if self.ridge.any() else count

    @cached_property
    def row_ties(self) -> str:
        """`row_ties` of the fitted rows."""
        return row_ties(self.sample, self.ties)

    @property
    def subject_weight(self) -> float:
        """The weighted number of subjects: of rows, unless clusters join (start, stop] rows into subjects."""
        weights, cluster = case_weights(self.frame), self.frame.cluster
        if cluster is None or self.frame.start is None:
            return float(weights.sum())
        return float(np.sum(np.bincount(cluster, weights) / np.bincount(cluster)))

    def prognostic_index(self, new: Any, scale: float = 1.0) -> pd.Series:
        """scale X coef + offset of new rows, or of the fitted ones."""
        shift = scale * self.centre @ self.coef
        if new is None:
            return pd.Series(self.linear_predictor(self.frame.X, self.frame.offset, scale) + shift, self.frame.index)
        rows = self.frame.coding.new_rows(new)
        eta = self.linear_predictor(rows.X, rows.offset, scale) + shift
        return pd.Series(np.where(rows.complete, eta, np.nan), rows.index)

    def linear_predictor(self, X: np.ndarray, offset: np.ndarray | None, scale: float = 1.0) -> np.ndarray:
        """`centred_index`, with the coefficients times `scale`."""
        return centred_index(X, offset, self.centre, scale * self.coef)

    @cached_property
    def eta(self) -> np.ndarray:
        """The centred linear predictor of the fitted rows."""
        return self.linear_predictor(self.frame.X, self.frame.offset)

    @cached_property
    def score_test(self) -> float:
        """U' I^-1 U at zero, which the fit of a large table does not pass through."""
        if not np.isnan(self.solution.start_score_test):
            return float(self.solution.start_score_test)
        return float(run(_solve, self.sample, self.row_ties, self.ridge, np.int32(0))[0].start_score_test)

    def detail(self, name: str, coef: np.ndarray, ties: str, g: np.ndarray | None = None) -> Any:
        """From one pass over the rows: "residuals", "hazard" parts, or the "interaction" score of X g(t)."""
        g = None if g is None else pad(g, len(self.sample.weights))
        return run(_detail, coef, self.sample, ties, self.ridge, g, name)

    def residuals(self, coef: np.ndarray | None = None) -> Any:
        """The `Residuals` of the fitted rows, in NumPy arrays."""
        padded = self.detail("residuals", self.coef if coef is None else coef, self.ties)
        return Residuals(*(part[: len(self.frame)] for part in padded))

    def cluster_scores(self, coef: np.ndarray | None = None) -> np.ndarray:
        """Each cluster's share of the score."""
        return sum_by(self.frame.cluster, self.residuals(coef).score * case_weights(self.frame)[:, None])


def fit_state(frame: ModelFrame, ties: str, ridge: Any = 0.0, max_iter: int = MAX_ITER) -> CoxState:
    """Fit a checked frame."""
    penalty = read_ridge(ridge, frame.names)
    if max_iter >= MAX_ITER and large.is_large(frame) and (part := large.subsample(frame)).status.any():
        with ThreadPoolExecutor(1) as pool:
            sorting = pool.submit(padded_sample, frame)
            rough = fit_state(part, ties, penalty / large.EVERY)
            centred = np.subtract(frame.X, rough.centre, order="C")
        sample = sorting.result()
        if (solution := large.solve_from(rough.solution, centred, sample, row_ties(sample, ties), penalty)) is not None:
            return CoxState(frame, sample, ties, penalty, solution, rough.centre)
    else:
        sample = padded_sample(frame)
    rule = row_ties(sample, ties) if len(frame) > 50_000 else ties  # small fits share one program, tied or not
    return CoxState(frame, sample, ties, penalty, *run(_solve, sample, rule, penalty, np.int32(max_iter)))

"""The hypothesis that a spline is a straight line."""

import ast
from typing import NamedTuple

import numpy as np

from survjax.frames.formula.inspection import SPLINES, called, syntax
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.models.inference.estimates import Estimates


class LinearHypothesis(NamedTuple):
    """The model with a spline's argument in its place, in any interactions too."""

    terms: list[Term]
    contrasts: np.ndarray  # (k, coefficients), which are zero under it


def linear_hypotheses(frame: ModelFrame, estimates: Estimates, columns: np.ndarray) -> dict[str, LinearHypothesis]:
    """For each spline. Args: columns: (causes, p) where the frame's are among the estimates."""
    formula, found = frame.coding.formula, {}
    for code in formula.factors:
        if called(call := syntax(code)) not in SPLINES or not isinstance(call, ast.Call) or not call.args:
            continue
        line = ast.unparse(call.args[0])
        terms = [tuple(dict.fromkeys(line if factor == code else factor for factor in term)) for term in formula.terms]
        terms = list({frozenset(term): term for term in terms}.values())
        simpler, unit = frame.with_terms(terms).X, np.eye(len(estimates.names))
        parts = []
        for own in columns:
            kept = (own >= 0) & ~estimates.aliased[own]
            parts.append(_beyond(frame.X[:, kept], simpler) @ unit[own[kept]])
        found[formula.label(code)] = LinearHypothesis(terms, np.vstack(parts))
    if not found:
        raise ValueError("The formula has no spline to test. Fit one, such as rcs(age, 4) or ns(age, 3).")
    return found


def _beyond(X: np.ndarray, simpler: np.ndarray) -> np.ndarray:
    """Contrasts of X's coefficients that are zero when its index is a constant plus one of the simpler columns."""
    X, simpler = (part - part.mean(axis=0) for part in (X, simpler))
    size = np.linalg.norm(X, axis=0)
    simpler = simpler / np.maximum(np.linalg.norm(simpler, axis=0), 1e-300)
    size[size == 0] = 1
    _, values, directions = np.linalg.svd(np.linalg.qr((X - simpler @ np.linalg.lstsq(simpler, X)[0]) / size, "r"))
    return np.where(np.abs(directions) > 1e-10, directions, 0)[: np.count_nonzero(values > 1e-8)] * size

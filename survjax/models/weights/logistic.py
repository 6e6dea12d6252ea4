"""A logistic or multinomial model of some of a table's rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program
from survjax.core.numerics.newton import Solution
from survjax.core.weights.logistic import Choices
from survjax.core.weights.programs import Counted, by_logistic, logistic_at
from survjax.frames.frame import ModelFrame
from survjax.messages import show, warn
from survjax.models.sample import pad
from survjax.models.weights.source import Source
from survjax.runtime.programs import run

MAX_CELLS = 3 * 10**8  # rows x coefficients x outcomes


class Logistic(NamedTuple):
    """A fit, on standardised columns."""

    counted: Counted
    rows: Choices
    found: Solution
    probabilities: np.ndarray  # (the frame's rows, outcomes)
    coef: np.ndarray  # (1 + columns, outcomes - 1) of the columns as they were

    def program(self, estimand: str = "ate", treated: int = 1) -> Program:
        """Each row's own factor."""
        return Program(by_logistic, (self.counted, self.rows, self.found, estimand, treated))

    def table(self, frame: ModelFrame, outcomes: pd.Index) -> pd.DataFrame:
        """Of the coefficients."""
        return pd.DataFrame(self.coef, ["Intercept", *frame.names], outcomes)


def fit_logistic(source: Source, frame: ModelFrame, is_used: np.ndarray, outcome: np.ndarray, count: int) -> Logistic:
    """Args: is_used, outcome: for each of the frame's rows. count: of the outcomes."""
    if source.size * (1 + len(frame.names)) * (count - 1) ** 2 > MAX_CELLS:
        raise ValueError(f"Rows x columns x treatments is past the limit of {MAX_CELLS:,}. Use fewer terms.")
    used = frame.X[is_used]
    centre, scale = used.mean(axis=0), np.where(np.ptp(used, axis=0) > 0, used.std(axis=0), np.inf)
    XT = np.vstack([np.ones(len(frame)), ((frame.X - centre) / scale).T]) * is_used
    chosen = 1.0 * (outcome == np.arange(1, count)[:, None])
    counted = source.counted(source.spread(is_used, frame.kept)[: len(frame.kept)])
    rows = Choices(source.spread(XT, frame.kept), source.spread(chosen, frame.kept), np.zeros(0))
    log_p, found = run(logistic_at, pad(np.ones(source.n_subjects), source.room), counted, rows)
    if np.isnan(log_p).any():
        raise ValueError("The model of the weights did not converge. Use fewer terms, or look for extreme values.")
    aliased = found.aliased.reshape(count - 1, -1)[:, 1:].all(axis=0)
    if aliased.any():
        warn(f"{show(np.array(frame.names)[aliased])}: constant, or collinear with other columns, and so left out.")
    own = found.coef.reshape(count - 1, -1).T
    slopes = own[1:] / scale[:, None]
    coef = np.vstack([own[0] - centre @ slopes, np.where(aliased[:, None], np.nan, slopes)])
    return Logistic(counted, rows, found, np.exp(log_p[:, np.flatnonzero(frame.kept)].T), coef)

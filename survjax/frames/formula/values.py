"""What an expression can give besides a plain column, and what a function is told about its call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Factor(NamedTuple):
    """A declared factor, with the coding that it asks for."""

    values: pd.Categorical
    reference: Any = None  # a level, if not the first
    contrasts: Any = None  # formulaic's, if not a level against the reference
    keeps_unused: bool = False  # its levels were listed, so each gets a column
    spans_intercept: bool = True

    def column(self) -> pd.Categorical:
        """As a plain column, with the reference level first."""
        if self.reference is None:
            return self.values
        levels = self.values.categories
        return self.values.reorder_categories(levels[np.argsort(levels != self.reference, kind="stable")])


class Basis(NamedTuple):
    """Several columns that act as one term, such as a spline's."""

    columns: np.ndarray  # (k, n)
    first: int = 1  # the number that names the first
    spans_intercept: bool = False


def repeated(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each value as often as it is counted; or if those are too many, evenly spaced ones of them in rising order."""
    if (total := counts.sum()) <= (most := max(len(x), 10**6)):
        return x.repeat(counts.astype(int))
    order = np.argsort(x)
    return x[order[np.searchsorted(np.cumsum(counts[order]), np.linspace(1, total, most))]]


class Call(NamedTuple):
    """One place in a formula at which a function is called."""

    label: str
    memory: dict[str, Any]  # empty at the fit; afterwards, what the function put there
    warn: Callable[[str], None]
    counts: np.ndarray | None = None  # of the subjects that each row stands for

    def weights(self, x: np.ndarray) -> np.ndarray:
        """The counts of the rows in which x is known, and 0 for the others."""
        return ~np.isnan(x) * (1.0 if self.counts is None else self.counts)

    def sample(self, x: np.ndarray) -> np.ndarray:
        """The values, each as often as it is counted, to place knots by."""
        return x if self.counts is None else repeated(x, self.counts)

    def remember(self, name: str, learn: Callable[[], Any]) -> Any:
        """What `learn` gave at the fit."""
        if name not in self.memory:
            self.memory[name] = learn()
        return self.memory[name]

"""What a frame knows of weights that were estimated from a table."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from survjax.trees import PyTree


class Sensitivity(NamedTuple):
    """The derivative of the log weights in a factor on each subject's weight is slopes @ effects.T."""

    slopes: np.ndarray  # (rows, directions)
    effects: np.ndarray  # (subjects, directions)


class Weigher(Protocol):
    """The fitted model of some weights. It has the rows and the subjects of its own table."""

    @property
    def subject(self) -> np.ndarray:
        """Of each row."""

    @property
    def labels(self) -> pd.Index | None:
        """Those that id= gave the subjects."""

    @property
    def copies(self) -> np.ndarray | None:
        """How many identical subjects each stands for, if it was given counts."""

    @property
    def words(self) -> str:
        """What the weights are, for a printout."""

    @property
    def is_two_phase(self) -> bool:
        """Whether they only undo the sampling from a cohort."""

    @property
    def is_lost(self) -> np.ndarray | None:
        """Marks the rows that a model of censoring took to end in that."""

    @property
    def sensitivity(self) -> Sensitivity:
        """At the fit."""

    def ratios(self, factors: np.ndarray) -> np.ndarray:
        """Each row's weight when the model is fitted under these factors on the subjects, over its own."""

    def reweighing(self, units: np.ndarray) -> PyTree:
        """For replicates that draw these units of the subjects."""


@dataclass(frozen=True, eq=False)
class Estimation:
    """Weights as one table uses them."""

    model: Weigher
    places: np.ndarray  # of that table's rows, among the model's
    groups: np.ndarray  # the cluster of each of the model's subjects, of whom that table may lack some

    def grouped(self, column: np.ndarray | pd.Categorical, name: str) -> "Estimation":
        """With the clusters that a column of the whole table gives. A subject with none is one of its own."""
        codes, subject = pd.factorize(column)[0], self.model.subject[self.places]
        groups = np.arange(len(self.groups)) + codes.max() + 1
        groups[subject[codes >= 0]] = codes[codes >= 0]
        if (groups[subject] != codes)[codes >= 0].any():
            raise ValueError(f"A subject of the weights has several values of {name!r}. Give both the same subjects.")
        is_absent = np.bincount(subject, minlength=len(groups)) == 0
        if is_absent.any() and np.bincount(groups).max() > 1:
            raise ValueError(
                f"The weights rest on {is_absent.sum():,} subjects who are not in this table, and whose {name!r} is "
                "therefore unknown. Estimate the weights on this table; or give it all their rows, with a missing "
                "outcome in those to leave out."
            )
        return replace(self, groups=groups)

    def units(self, weighed: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Each subject's unit, from those of some rows. Units with none of those rows are numbered behind them."""
        found, own = np.full(self.groups.max() + 1, -1), self.groups[self.model.subject[weighed]]
        found[own] = codes
        if (found[own] != codes).any():
            raise ValueError("Some rows share a subject's estimated weight. Name the subjects with id= in the fit.")
        others = np.flatnonzero((found < 0) & (np.bincount(self.groups) > 0))
        found[others] = codes.max() + 1 + np.arange(len(others))
        return found[self.groups]


class Estimated(ABC):
    """Weights that know their model."""

    @abstractmethod
    def _matched(self, table: pd.DataFrame) -> tuple[np.ndarray, Estimation]:
        """The weight of each of the table's rows, which is NaN if it has none."""

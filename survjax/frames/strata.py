"""Strata: the combinations of some columns' values that occur, numbered in sorted order."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax.frames.levels import as_factor, known_codes, used_levels
from survjax.frames.table import Column
from survjax.messages import show


@dataclass(frozen=True)
class Strata:
    """The coding of strata, or of any other grouping."""

    names: tuple[str, ...]
    levels: tuple[pd.Index, ...]
    keys: np.ndarray  # each stratum's place in the full cross-classification

    def __len__(self) -> int:
        return len(self.keys)

    def codes(self, columns: list[Column]) -> np.ndarray:
        """The stratum of each new row."""
        places = [known_codes(name, column, levels) for name, column, levels in zip(self.names, columns, self.levels)]
        keys = np.ravel_multi_index(tuple(places), self._shape)
        codes = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        if (unseen := keys[self.keys[codes] != keys]).size:
            raise ValueError(
                f"The fit never saw the stratum {show(self._labels(np.unique(unseen)))}. Use a fitted one."
            )
        return codes

    def part(self, columns: slice) -> tuple["Strata", np.ndarray]:
        """The coarser strata that some of the columns define, and the one in which each of these lies."""
        if not self.names[columns]:
            return Strata((), (), np.zeros(1, int)), np.zeros(len(self), int)
        keys = np.ravel_multi_index(np.unravel_index(self.keys, self._shape)[columns], self._shape[columns])
        keys, codes = np.unique(keys, return_inverse=True)
        return Strata(self.names[columns], self.levels[columns], keys), codes

    def labels(self) -> pd.Index:
        """Each stratum's name, such as "sex=1, stage=III"."""
        return self._labels(self.keys)

    @property
    def _shape(self) -> list[int]:
        return [len(levels) for levels in self.levels]

    def _labels(self, keys: np.ndarray) -> pd.Index:
        places = np.unravel_index(keys, self._shape)
        parts = [[f"{name}={v}" for v in levels[place]] for name, levels, place in zip(self.names, self.levels, places)]
        return pd.Index([", ".join(row) for row in zip(*parts)], name="stratum")


def codes_or_zeros(strata: np.ndarray | None, n: int) -> np.ndarray:
    """The strata of the first n rows. Without strata, all are in stratum 0."""
    return np.zeros(n, int) if strata is None else strata[:n]


def learn_strata(names: list[str], columns: list[Column]) -> tuple[Strata, np.ndarray]:
    """The strata of these rows, and each row's code."""
    factors = [used_levels(as_factor(column)) for column in columns]
    places = tuple(factor.codes for factor in factors)
    levels = [factor.categories for factor in factors]
    if math.prod(map(len, levels)) >= 2**63:
        raise ValueError(f"{show(names)} have too many combinations to be strata or groups. Is a column continuous?")
    codes, keys = places[0].astype(np.intp), np.arange(len(levels[0]))
    if len(columns) > 1:
        codes, keys = pd.factorize(np.ravel_multi_index(places, [len(values) for values in levels]), sort=True)
    return Strata(tuple(names), tuple(levels), keys), codes


def as_pairs(first: int | np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pairs, held as complex numbers, which NumPy sorts and searches by the first and then by the second."""
    return first + 1j * second


def count_below(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Row by row, how many of the rising edges lie at or below each value. Both are finite."""
    rows = np.arange(len(edges))[:, None]
    return np.searchsorted(as_pairs(rows, edges).ravel(), as_pairs(rows, values), "right") - rows * edges.shape[1]

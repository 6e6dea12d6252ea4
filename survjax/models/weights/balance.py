"""How alike the arms are, before and after weighting."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.plots.forest_rows import labelled_rows

_BINS, CERTAIN = 25, 1e-6


def covariates_of(frame: ModelFrame) -> pd.DataFrame:
    """The model's columns, with the reference level of each factor that has more than two."""
    found, term, places = dict[str, np.ndarray](), "", tuple[int, ...]()
    for line in labelled_rows(frame.names, frame.coding):
        if line.kind == "heading":
            term, places = line.label, line.places
        elif line.kind == "curve":
            found |= {frame.names[k]: frame.X[:, k] for k in line.places}
        elif line.kind == "estimate":
            found[f"{term}: {line.label}" if line.depth else line.label] = frame.X[:, line.places[0]]
        elif len(places) > 1:
            found[f"{term}: {line.label}"] = 1 - frame.X[:, places].sum(axis=1)
    return pd.DataFrame(found, pd.RangeIndex(len(frame)))


def effective_size(weights: np.ndarray, counts: np.ndarray, groups: pd.Index | None) -> pd.DataFrame:
    """Of each group, with its number of rows and the range of its weights. Args: weights: of one copy of a row."""
    parts = pd.DataFrame({"n": counts, "sum": counts * weights, "squares": counts * weights**2, "own": weights})
    by = parts.groupby(pd.Index(["all"] * len(parts)) if groups is None else groups, sort=groups is not None)
    sums = by.sum()
    table = {"n": sums["n"].astype(int), "effective_n": sums["sum"] ** 2 / sums["squares"]}
    return pd.DataFrame(table | {"min": by["own"].min(), "mean": sums["sum"] / sums["n"], "max": by["own"].max()})


class Assignment(NamedTuple):
    """The rows of a model of treatment."""

    rows: np.ndarray  # their places in the table
    covariates: pd.DataFrame
    arm: np.ndarray
    arms: pd.Index
    probabilities: np.ndarray  # (rows, arms)
    given: np.ndarray  # their weights in that model
    estimand: str
    treated: int
    is_repeated: bool  # each row is a decision, of several a subject
    is_stabilised: bool

    def balance(self, weights: np.ndarray) -> pd.DataFrame:
        """Args: weights: of the whole table. Repeated decisions are judged by their own, where they were open."""
        before, after = self.given, np.nan_to_num(weights[self.rows])
        if self.is_repeated:
            before = before * (self.probabilities.max(axis=1) < 1 - CERTAIN)
            after = before / self.probabilities[np.arange(len(self.arm)), self.arm]
        X, is_in = self.covariates.to_numpy(float), self.arm == np.arange(len(self.arms))[:, None]
        means = [(is_in * own) @ X / (is_in @ own)[:, None] for own in (before, after)]
        variances = (is_in * before) @ (X - means[0][self.arm]) ** 2 / (is_in @ before)[:, None]
        sd = np.sqrt(variances[self.treated] if self.estimand == "att" else variances.mean(axis=0))
        sd = np.where(sd > 0, sd, np.sqrt(variances.mean(axis=0)))
        gaps = [own[self.treated] - own[1 - self.treated] if len(own) == 2 else np.ptp(own, axis=0) for own in means]
        with np.errstate(divide="ignore", invalid="ignore"):
            return pd.DataFrame({"before": gaps[0] / sd, "after": gaps[1] / sd}, self.covariates.columns)

    def histograms(self) -> tuple[pd.DataFrame, str]:
        """Each arm's shares, in bins of the probability of being treated; and the name of that."""
        edges = np.linspace(0, 1, _BINS + 1)
        scores = self.probabilities[:, self.treated] if len(self.arms) == 2 else self.probabilities.min(axis=1)
        counts = {
            f"{self.arms.name}={label}": np.histogram(scores, edges, weights=self.given * (self.arm == k))[0]
            for k, label in enumerate(self.arms)
        }
        table = pd.DataFrame(counts, edges[:-1])
        name = f"Probability of {self.arms.name}={self.arms[self.treated]}"
        return table / table.sum(), name if len(self.arms) == 2 else "Probability of the least likely treatment"

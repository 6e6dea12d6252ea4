"""`EstimatedWeights`: what the functions that estimate weights return."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.resampling import Program
from survjax.core.numerics.arrays import check_option
from survjax.core.weights.programs import log_weights, product, truncated
from survjax.frames.formula.values import repeated
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Weights
from survjax.frames.rows.estimation import Estimated, Estimation
from survjax.frames.table import as_numbers, read_argument
from survjax.messages import Unavailable, counted, show_rows
from survjax.models.sample import pad
from survjax.models.weights.balance import Assignment, effective_size
from survjax.models.weights.matching import places_of
from survjax.models.weights.source import Source
from survjax.models.weights.weigher import WeightModel
from survjax.printing import Printable
from survjax.runtime.programs import run


class Factor(NamedTuple):
    """One model among those whose weights multiply."""

    words: str
    title: str
    coef: pd.DataFrame | None = None
    assignment: Assignment | None = None
    is_design: bool = False  # of a case-cohort sample
    is_lost: np.ndarray | None = None  # of a model of censoring, the marks of its events


def with_given(source: Source, weights: Weights | None) -> tuple[Source, np.ndarray, tuple[Factor, ...]]:
    """The source with the rows' own weights; their values, with NaN for none; and their models, if they have any."""
    if weights is None:
        return source, source.given, ()
    if isinstance(weights, EstimatedWeights):
        values, inner = (weights := weights._moved_to(source))._values, weights._source
        given = np.where(values > 0, inner.given, 0)
        return replace(source.joined(inner), given=given, estimated=weights._model.program), values, weights._factors
    name, column = read_argument(source.table, "weights", weights)
    if ((values := as_numbers(column, name, source.table.index, allow_missing=True)) < 0).any():
        raise ValueError(f"The weight {name!r} is negative in {show_rows(source.table.index, values < 0)}. Fix those.")
    return replace(source.reading([weights]), given=np.nan_to_num(values)), values, ()


def assembled(source: Source, own: Program, known: np.ndarray, factors: tuple[Factor, ...]) -> "EstimatedWeights":
    """Args: own: without the source's weights. known: 1 for a row; or 0 if it has no part, or NaN for no weight."""
    program = own if source.estimated is None else Program(product, ((source.estimated, own),))
    words = " times ".join(dict.fromkeys(factor.words for factor in factors))
    is_two_phase = len(factors) == 1 and factors[0].is_design
    is_lost = next((factor.is_lost for factor in factors if factor.is_lost is not None), None)
    parts = source.subject, source.n_subjects, source.labels, source.copies, words, source.room, is_two_phase, is_lost
    model = WeightModel(program, np.zeros(source.size), known * source.given > 0, *parts)
    model = replace(model, fitted=run(log_weights, pad(np.ones(source.n_subjects), model.room), program))
    values = known * source.given * np.exp(np.where(model.is_weighed, model.fitted[: len(known)], 0))
    if (faulty := model.is_weighed & ~np.isfinite(values)).any():
        raise ValueError(
            f"The weight is infinite or undefined in {show_rows(source.table.index, faulty)}. Simplify the model, "
            "or look for extreme values of its covariates."
        )
    return EstimatedWeights(source, own, known, factors, model, values)


@dataclass(frozen=True, repr=False, eq=False)
class EstimatedWeights(Printable, Estimated):
    """Weights with their model. Given as `weights=`, they make standard errors and bootstraps allow for it.

    They multiply, as in `treatment * censoring`.
    """

    _source: Source
    _own: Program
    _known: np.ndarray
    _factors: tuple[Factor, ...]
    _model: WeightModel
    _values: np.ndarray
    __array_ufunc__ = None  # so that an array times these comes to `__mul__`
    __pandas_priority__ = 5000

    @property
    def values(self) -> pd.Series:
        """Each row's weight, which is NaN if its model lacks a value. A fit takes these numbers as known."""
        return pd.Series(self._values, self._source.table.index, name="weight", copy=True)

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients of the one model behind them, with a column for each outcome."""
        if len(found := [factor.coef for factor in self._factors if factor.coef is not None]) != 1:
            raise Unavailable(f"These weights have {counted(len(found), 'regression')}, and coef is that of one.")
        return found[0].copy()

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each row's probability of each treatment: its propensity score."""
        own = self._assignment
        found = np.full((len(self._values), len(own.arms)), np.nan)
        found[own.rows] = own.probabilities
        return pd.DataFrame(found, self._source.table.index, own.arms)

    @property
    def effective_size(self) -> pd.Series:
        """Kish's number of unweighted rows that would be as precise: in each arm, or else in "all"."""
        return self._summary()["effective_n"]

    def balance(self) -> pd.DataFrame:
        """The standardised difference of each covariate's means between the arms, `before` and `after` weighting.

        Both are over the same unweighted standard deviation: the treated's for the ATT, and otherwise the pooled one.
        With more than two arms it is the largest difference. Under 0.1 is usually taken for good balance.
        """
        return self._assignment.balance(self._values)

    def plot(self, ax: plots.Axes | None = None, kind: str = "balance", **style: object) -> plots.Axes:
        """Draw the "balance" before and after weighting, or the "overlap" of the arms' propensity scores."""
        check_option("kind", kind, ("balance", "overlap"))
        if kind == "balance":
            return plots.balance(self.balance(), ax, style)
        return plots.overlap(*self._assignment.histograms(), ax, style)

    def truncate(self, share: float) -> "EstimatedWeights":
        """The same, with the lowest and the highest `share` of the weights moved in to those quantiles.

        That trades bias for precision. Standard errors and bootstraps keep the two bounds, and allow for the rest.
        """
        if isinstance(share, bool) or not (isinstance(share, Real) and 0 < share < 0.5):
            raise ValueError(
                f"truncate must be the share at each end, above 0 and below 0.5, such as 0.01; not {share!r}."
            )
        source, model = self._source, self._model
        own = np.exp(run(log_weights, pad(np.ones(source.n_subjects), model.room), self._own)[: len(self._known)])
        own = own[model.is_weighed]
        own = own if model.copies is None else repeated(own, source.given[model.is_weighed])
        bounds = np.log(np.quantile(own, [share, 1 - share]))
        *factors, last = self._factors
        last = last._replace(
            title=f"{last.title}; truncated at {np.exp(bounds[0]):.4g} and {np.exp(bounds[1]):.4g}", is_design=False
        )
        return assembled(source, Program(truncated, (self._own, bounds)), self._known, (*factors, last))

    def __mul__(self, other: object) -> "EstimatedWeights":
        if not isinstance(other, EstimatedWeights):
            raise TypeError(
                "Estimated weights multiply only each other. Give known ones as weights= of their function."
            )
        if len(other._values) > len(self._values):
            return other * self
        other = other._moved_to(one := self._source)
        source, two = one.joined(other._source), other._source
        if one.estimated is not two.estimated or not np.array_equal(one.given, two.given):
            raise ValueError("These weights were given different weights= of their own. Give both the same.")
        if sum(factor.is_design for factor in self._factors + other._factors) == 1 and one.n_subjects != two.n_subjects:
            raise ValueError("A model of a case-cohort sample needs its weights. Give them as weights= of the other.")
        more = tuple(factor for factor in other._factors if not any(factor is own for own in self._factors))
        if not more:
            raise ValueError("These weights would count twice. Multiply those of different models.")
        known = np.where((self._known == 0) | (other._known == 0), 0, self._known * other._known)
        return assembled(source, Program(product, ((self._own, other._own),)), known, self._factors + more)

    __rmul__ = __mul__

    def _moved_to(self, host: Source) -> "EstimatedWeights":
        """The same weights, for the rows of another table."""
        source, places, move = self._source.moved_to(host)
        if move is None:
            return self
        lost = (None if own.is_lost is None else own.is_lost[places] for own in self._factors)
        factors = tuple(own._replace(assignment=None, is_lost=marks) for own, marks in zip(self._factors, lost))
        return assembled(source, move(self._own), self._known[places], factors)

    def _matched(self, table: pd.DataFrame) -> tuple[np.ndarray, Estimation]:
        places = places_of(self._source, table)
        return self._values[places], Estimation(self._model, places, np.arange(self._model.n_subjects))

    def _for_augmenting(self, frame: ModelFrame) -> tuple[Assignment, pd.DataFrame, np.ndarray]:
        """Their model of treatment, and their own table's row and place for each of a frame's rows."""
        own, source = self._assignment, self._source
        if len(self._factors) > 1 or own.estimand != "ate" or own.is_repeated or own.is_stabilised:
            raise ValueError(
                "treatment= takes treatment_weights for the ATE, with no stabilize=, time= or other factor."
            )
        places = np.arange(len(index := source.table.index))
        if source.labels is not None and frame.clusters_are_subjects and frame.cluster_labels is not None:
            found = source.labels[source.subject[own.rows]].get_indexer(frame.cluster_labels[frame.units])
            places = np.where(found < 0, -1, own.rows[found])
        elif not (len(frame.kept) == len(index) and index[frame.kept].equals(frame.index)):
            places = index.get_indexer(frame.index) if index.is_unique and frame.index.is_unique else np.array([-1])
        else:
            places = places[frame.kept]
        if (places < 0).any():
            raise ValueError(
                "The fit has rows that the weights' table lacks. Estimate the weights from the fit's table."
            )
        return own, source.table.iloc[places], places

    @property
    def _assignment(self) -> Assignment:
        if len(found := [factor.assignment for factor in self._factors if factor.assignment]) != 1:
            raise Unavailable("That is of one model of treatment. Ask the result of treatment_weights.")
        return found[0]

    def _summary(self) -> pd.DataFrame:
        rows, groups = np.flatnonzero(self._model.is_weighed), None
        if len(found := [factor.assignment for factor in self._factors if factor.assignment]) == 1:
            is_own = self._model.is_weighed[found[0].rows]
            rows, groups = found[0].rows[is_own], found[0].arms[found[0].arm[is_own]]
        counts = np.ones(len(rows)) if self._model.copies is None else self._source.given[rows]
        return effective_size(self._values[rows] / counts, counts, groups)

    def _blocks(self) -> list[str | pd.DataFrame]:
        blocks: list[str | pd.DataFrame] = [*(factor.title for factor in self._factors), self._summary()]
        if lacking := int(np.isnan(self._values).sum()):
            blocks.append(f"No weight: {counted(lacking, 'row')}, for lack of a value")
        if sum(factor.assignment is not None for factor in self._factors) == 1 and len(table := self.balance()):
            before, after = table.abs().max()
            blocks.append(f"Largest standardised difference: {before:.3f} before weighting, and {after:.3f} after")
        return blocks

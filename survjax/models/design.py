"""`design`: a formula and a table as the arrays that the core takes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax.core.risk.sets import RiskSets, host_risk_sets
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import PerRow, Table
from survjax.frames.rows.estimation import Estimated
from survjax.frames.table import as_table
from survjax.messages import Unavailable, counted
from survjax.models.weights.reading import ONES, without_stand_in
from survjax.printing import Printable


@dataclass(frozen=True, repr=False, eq=False)
class ModelArrays(Printable):
    """A model's arrays, in the table's order. Those that the formula does not have are None."""

    _frame: ModelFrame
    _has_outcome: bool

    @property
    def X(self) -> np.ndarray:
        """The design matrix, rows x columns, with no intercept."""
        return self._frame.X.copy()

    @property
    def names(self) -> list[str]:
        """Of its columns, as a fit's coefficients have them."""
        return list(self._frame.names)

    @property
    def terms(self) -> list[str]:
        """The term of the formula that each column belongs to."""
        owners = {k: term for term, own in self._frame.coding.design.term_columns.items() for k in own}
        return [owners[k] for k in sorted(owners)]

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that were kept."""
        return self._frame.index

    @property
    def time(self) -> np.ndarray:
        """When each row's follow-up ends."""
        return self._outcome.time.copy()

    @property
    def event(self) -> np.ndarray:
        """Whether it ends in an event."""
        return self._outcome.status.copy()

    @property
    def start(self) -> np.ndarray | None:
        """When (start, stop] rows begin."""
        return _copied(self._frame.start)

    @property
    def risk(self) -> RiskSets:
        """The risk sets, with any strata and start times."""
        frame = self._outcome
        # In NumPy's arrays the times keep their float64 for a study, wherever they were made.
        return host_risk_sets(frame.time, frame.status, frame.start, frame.strata)

    @property
    def strata(self) -> np.ndarray | None:
        """Each row's stratum, as a code from 0."""
        return _copied(self._frame.strata)

    @property
    def cluster(self) -> np.ndarray | None:
        """Each row's cluster, as a code from 0."""
        return _copied(self._frame.cluster)

    @property
    def offset(self) -> np.ndarray | None:
        """The sum of the offset() terms."""
        return _copied(self._frame.offset)

    @property
    def weights(self) -> np.ndarray | None:
        """The weights of the rows that were kept."""
        return _copied(self._frame.weights)

    def rows(self, new: Table) -> np.ndarray:
        """The matrix of new rows, with the levels, knots and centres of `X`. A row that lacks a value is NaN."""
        found = self._frame.coding.for_matrix().new_rows(new)
        return np.where(found.complete[:, None], found.X, np.nan)

    def strata_of(self, new: Table) -> np.ndarray:
        """The codes of new rows' strata, for the core's `stratum=`. A row that lacks a value has -1."""
        found = self._new(new)
        return np.where(found.complete, found.stratum_codes, -1)

    def offset_of(self, new: Table) -> np.ndarray:
        """The offsets of new rows. A row that lacks a value is NaN."""
        found = self._new(new)
        return np.where(found.complete, found.offset, np.nan)

    def _new(self, new: Table) -> NewRows:
        return self._frame.coding.new_rows(new)

    @property
    def _outcome(self) -> ModelFrame:
        if not self._has_outcome:
            raise Unavailable("This formula has no Surv(). For simulated outcomes, use core.risk_sets(time, event).")
        return self._frame

    def _blocks(self) -> list[str | pd.DataFrame]:
        frame = self._frame
        events = f", with {counted(int(frame.status.sum()), 'event')}" if self._has_outcome else ""
        head = f"Design of {counted(len(frame), 'row')} and {counted(len(frame.names), 'column')}{events}"
        return [head, pd.DataFrame(frame.X[:5], frame.index[:5], self.names)]


def _copied(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else values.copy()


def design(formula: str, data: Table, weights: PerRow | None = None, *, merge_times: bool = True) -> ModelArrays:
    """Turn a formula and a table into arrays for `survjax.core`, so real covariates can take simulated outcomes.

    The columns are those that `coxph` would fit. Rows with missing values are dropped with a warning.

    Args:
        formula: as in `coxph`, with any strata(), offset() and cluster(); or only its right side, as in "~ age + sex".
        weights: a column name or an array. Rows of weight zero are left out.
        merge_times: treat times that differ only by rounding error as tied.

    >>> import survjax as sj
    >>> design = sj.design("Surv(time, status) ~ karno + celltype", sj.datasets.load("veteran"))
    >>> design.X.shape, round(float(sj.core.cox_fit(design.X, design.risk).coef[0]), 3)
    ((137, 4), -0.031)
    """
    if isinstance(weights, Estimated):
        raise ValueError("Arrays cannot say that weights were estimated. Use core.treatment_weights, or give .values.")
    if not (isinstance(formula, str) and formula.strip().startswith("~")):
        return ModelArrays(build_frame(formula, data, weights, merge_times=merge_times), True)
    with without_stand_in():
        return ModelArrays(
            build_frame(f"Surv({ONES}, {ONES}) {formula}", as_table(data).assign(**{ONES: 1.0}), weights), False
        )

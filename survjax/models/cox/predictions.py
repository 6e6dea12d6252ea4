"""What a Cox fit, a penalised one and a saved one all offer."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding, NewRows
from survjax.frames.rows.steps import rises
from survjax.models.contracts import Predictor, Unavailable, Wanted
from survjax.models.cox.curves import reference_row
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.pooling import Kept, counts_at
from survjax.models.prediction.proportional import ProportionalHazards, centred_index
from survjax.models.results.predictive import Predictive
from survjax.models.results.regression import Regression
from survjax.models.results.saved import SavedModel, stored_curves
from survjax.storage.document import numbers


class CoxPredictions(Predictive):
    """A `Predictive` whose predictor has a linear index."""

    @property
    def _reference(self) -> np.ndarray:
        """The row that terms are measured from."""
        assert self._fitted is not None
        return reference_row(self._fitted)

    def predict_linear(self, new: Any = None, *, se: bool = False) -> pd.Series | pd.DataFrame:
        """The prognostic index X coef + offset, not centred, of new rows or of the fitted ones.

        Args:
            se: give a table of the `estimate` and its `se`, in place of a Series.
        """
        rows, coef, covariance = self._linear_parts(new, se)
        eta = np.where(rows.complete, centred_index(rows.X, rows.offset, np.zeros_like(coef), coef), np.nan)
        if not se:
            return pd.Series(eta, rows.index)
        return pd.DataFrame({"estimate": eta, "se": _errors(rows.X, covariance) + 0 * eta}, rows.index)

    def predict_terms(self, new: Any = None, *, se: bool = False) -> pd.DataFrame:
        """Each term's part of the index, as in R: from the columns' means, or for a factor from its reference level.

        Args:
            se: give the columns ("estimate", term) and ("se", term).
        """
        rows, coef, covariance = self._linear_parts(new, se)
        X = np.where(rows.complete[:, None], rows.X - self._reference, np.nan)
        terms = {term: list(columns) for term, columns in self._coding.design.term_columns.items()}
        parts = pd.DataFrame({term: X[:, own] @ coef[own] for term, own in terms.items()}, rows.index)
        if not se:
            return parts
        errors = {term: _errors(X[:, own], covariance[np.ix_(own, own)]) for term, own in terms.items()}
        return pd.concat({"estimate": parts, "se": pd.DataFrame(errors, rows.index)}, axis=1)

    def baseline(self, baseline: str | None = None) -> pd.DataFrame:
        """The step hazard, survival and cumulative hazard at X = 0, at each death time of each stratum."""
        curves, strata = self._proportional(baseline), self._coding.strata
        steps = curves.steps
        hazard = curves.parts.hazard * np.exp(-curves.index.centre @ curves.index.coef)
        widths = np.append(np.where(np.diff(steps.stratum), np.nan, np.diff(steps.time)), np.nan)[: len(steps.time)]
        columns = ({} if strata is None else {"stratum": strata.labels()[steps.stratum]}) | {"time": steps.time}
        columns |= {"hazard": -np.expm1(-rises(hazard, steps)) / widths} if self._saved_times is None else {}
        return pd.DataFrame(columns | {"survival": np.exp(-hazard[:-1]), "cumulative_hazard": hazard[:-1]})

    def _proportional(self, baseline: str | None = None, errors: bool = False) -> ProportionalHazards:
        curves = self._predictor(Wanted(baseline, estimates_only=not errors))
        if not isinstance(curves, ProportionalHazards):
            raise Unavailable(
                "With tt() a curve rests on a function, which is code, and no baseline stands for it in a table or a "
                "file. Use predict_survival; or to save the model, split the rows with split_intervals."
            )
        return curves

    def _linear_parts(self, new: Any, se: bool) -> tuple[NewRows, np.ndarray, np.ndarray]:
        if self._coding.formula.special("tt"):
            raise Unavailable(
                "With tt() the index changes with time. Use hazard_ratio with time=, or predict_survival."
            )
        if se and not self._estimates.has_covariance:
            raise Unavailable("A penalised path has no standard errors. Leave se out.")
        return self._rows_to_predict(new), self._estimates.coef, self._estimates.covariance

    def _saved_curves(self, kept: Kept) -> ProportionalHazards:
        curves, frame = self._proportional(errors=True), self._fitted
        assert frame is not None
        return curves.for_saving(
            kept, frame, lambda: counts_at(curves.steps, frame, frame.status, getattr(self, "ties", ""))
        )

    def _saved(self, kept: Kept) -> Any:
        assert self._fitted is not None
        curves = self._saved_curves(kept)
        # The events' mean, beside that of all rows, would give the censored rows'.
        curves = curves if kept.exact else curves.recentred(self._reference)
        return SavedCox(self._estimates, self._coding, len(self._fitted), kept.times, curves, self._reference)


def _errors(X: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.sum(X @ covariance * X, axis=1)))


@dataclass(frozen=True, repr=False, eq=False)
class SavedHazards(SavedModel, CoxPredictions):
    """Proportional hazards from a file, with the baseline that its fit used by default."""

    _stored_curves: ProportionalHazards
    _stored_reference: np.ndarray

    @property
    def _reference(self) -> np.ndarray:
        return self._stored_reference

    def _predictor(self, wanted: Wanted) -> Predictor:
        self._number(wanted.cause)
        return stored_curves(self._stored_curves, wanted)

    def _content(self) -> dict[str, Any]:
        return {"reference": self._reference, "baseline": self._stored_curves.to_json()}

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        curves = ProportionalHazards.from_json(content["baseline"], coding, estimates.coef, estimates.covariance)
        return cls(estimates, coding, n, times, curves, numbers(content["reference"], len(estimates.coef)))


class SavedCox(SavedHazards, Regression):
    """A saved Cox model."""

    _KIND: ClassVar[str] = "Cox"

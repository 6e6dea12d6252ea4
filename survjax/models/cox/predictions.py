"""What a Cox fit, a penalised one and a saved one all predict."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.coding import NewRows
from survjax.messages import warn
from survjax.models.common.clusters import groups_subjects
from survjax.models.common.curves import Curves
from survjax.models.common.estimates import Estimates
from survjax.models.cox.curves import CoxCurves, Hazard, reference_row
from survjax.models.cox.index import centred_index
from survjax.models.saving.pooling import Counts, counts_at
from survjax.models.validation.predictive import Predictive


class CoxPredictions(Predictive):
    """Subclasses give `_estimates` and `_curves`."""

    _estimates: Estimates

    def _curves(self, baseline: str | None) -> CoxCurves:
        raise NotImplementedError

    @property
    def _reference(self) -> np.ndarray:
        """The row that terms are measured from."""
        assert self._fitted is not None
        return reference_row(self._fitted)

    def predict_linear(self, new: Any = None, *, se: bool = False) -> Any:
        """The prognostic index X coef + offset, not centred, of new rows or of the fitted ones.

        Args: se: give a table of the `estimate` and its `se`, in place of a Series.
        """
        rows = self._rows_to_predict(new)
        coef = self._estimates.coef
        covariance = self._covariance(se)
        eta = np.where(rows.complete, centred_index(rows.X, rows.offset, np.zeros_like(coef), coef), np.nan)
        if not se:
            return pd.Series(eta, rows.index)
        return pd.DataFrame({"estimate": eta, "se": _errors(rows.X, covariance) + 0 * eta}, rows.index)

    def predict_terms(self, new: Any = None, *, se: bool = False) -> pd.DataFrame:
        """Each term's part of the index, as in R: from the columns' means, or for a factor from its reference level.

        Args: se: give the columns ("estimate", term) and ("se", term).
        """
        rows = self._rows_to_predict(new)
        coef = self._estimates.coef
        covariance = self._covariance(se)
        X = np.where(rows.complete[:, None], rows.X - self._reference, np.nan)
        terms = {term: list(columns) for term, columns in self._coding.design.term_columns.items()}
        parts = pd.DataFrame({term: X[:, own] @ coef[own] for term, own in terms.items()}, rows.index)
        if not se:
            return parts
        errors = {term: _errors(X[:, own], covariance[np.ix_(own, own)]) for term, own in terms.items()}
        return pd.concat({"estimate": parts, "se": pd.DataFrame(errors, rows.index)}, axis=1)

    def predict_survival(
        self,
        new: Any,
        times: Any = None,
        baseline: str | None = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "log",
    ) -> Curves:
        """Survival curves of new rows, at `times` or at every death time. Past the data, the last value is held.

        Args:
            baseline: "breslow", "efron" or "kalbfleisch-prentice"; None follows `ties`.
            path: the column that says from when each row holds, if the rows are one subject's covariate path.
            after: condition on having survived this time. `times` still count from the start.
            interval: "log", "log-log" or "plain".
        """
        return self._hazard(new, times, baseline, path, after).survival(level, interval)

    def predict_cumulative_hazard(
        self,
        new: Any,
        times: Any = None,
        baseline: str | None = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
    ) -> Curves:
        """Minus the logarithm of `predict_survival`."""
        return self._hazard(new, times, baseline, path, after).curves(level)

    def predict_hazard(
        self, new: Any, times: Any = None, baseline: str | None = None, *, proportional: bool = False
    ) -> Curves:
        """The step hazard between death times, with no intervals. It is NaN from the last death on.

        By default Collett's 3.17 is applied to each row's own curve. With `proportional`, it is exp(X coef) times the
        step hazard at X = 0 (3.14), which makes sense only if X = 0 is a plausible subject.
        """
        if (curves := self._whole_curves(baseline)).frailty:
            raise ValueError("The step hazard does not allow for a frailty() term. Use predict_cumulative_hazard.")
        return curves.step_hazard(new, times, proportional)

    def predict_median(
        self, new: Any, baseline: str | None = None, *, q: float = 0.5, level: float = 0.95, interval: str = "log"
    ) -> pd.DataFrame:
        """Each row's median survival time, or quantile `q`, with limits. NaN where a curve never falls that far."""
        return self._whole_curves(baseline).quantile(new, q, level, interval)

    def baseline(self, baseline: str | None = None) -> pd.DataFrame:
        """The step hazard, survival and cumulative hazard at X = 0, at each death time of each stratum."""
        return self._curves(baseline).table()

    def _covariance(self, is_needed: bool) -> np.ndarray:
        if is_needed and not self._estimates.has_covariance:
            raise ValueError("A penalised path has no standard errors. Leave se out.")
        return self._estimates.covariance

    def _whole_curves(self, baseline: str | None) -> CoxCurves:
        """The curves, for a job that needs all their steps."""
        return self._curves(baseline)

    def _hazard(self, new: Any, times: Any, baseline: str | None, path: Any, after: Any) -> Hazard:
        is_partial = path is not None or after is not None
        if is_partial and self._estimates.has_covariance and self._fitted and groups_subjects(self._fitted):
            warn(
                "These bands take the baseline's rows as independent, and so are too narrow under clusters. For bands "
                "that allow for them, fit the one cause with competing_risks, whose predictions take the same options."
            )
        found = self._curves(baseline).cumulative_hazard(
            new, self._known(times), path, self._known_since(new, path, after)
        )
        return found._replace(drawing=(*found.drawing, self._origin))

    def _risk(self, rows: NewRows, times: np.ndarray, cause: Any) -> np.ndarray:
        return self._curves(None).risk(rows, self._known(times))

    def _counts(self) -> Counts:
        assert self._fitted is not None
        return counts_at(self._curves(None).steps, self._fitted, self._fitted.status, getattr(self, "ties", ""))

    def _saved(self, times: np.ndarray | None) -> Any:
        from survjax.models.cox.saved import SavedCox, recentred, without_rows

        assert self._fitted is not None
        curves = without_rows(self._curves(None), times, self._counts)
        curves = curves if times is None else recentred(curves, self._reference)
        return SavedCox(self._estimates, self._coding, len(self._fitted), times, curves, self._reference)


def _errors(X: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.sum(X @ covariance * X, axis=1)))

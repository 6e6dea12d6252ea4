"""Cox models as scikit-learn estimators, which also work with scikit-survival's outcomes and metrics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from survjax.frames.inputs import FoldChoice, Numbers, PerColumn, PerRow, Table
from survjax.frames.matrices import matrix_model, read_outcomes
from survjax.models.cox.fitting import coxph
from survjax.models.sample import pad, padded_risk_sets

try:
    from sklearn.base import BaseEstimator
    from sklearn.pipeline import Pipeline
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("survjax.sklearn needs scikit-learn 1.6 or later, or survjax's extra `sklearn`.") from error

from survjax import core
from survjax.frames.snapping import snapped
from survjax.models.penalised.model import coxnet
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

__all__ = ["CoxNet", "CoxPH"]


@dataclass(frozen=True, eq=False)
class StepFunction:
    """A curve with the values `y` from the times `x` on, which can be called at any times."""

    x: np.ndarray
    y: np.ndarray
    before: float

    def __call__(self, times: Numbers) -> np.ndarray | np.generic:
        """Its values."""
        return np.append(self.before, self.y)[np.searchsorted(self.x, snapped(times, self.x), "right")]


def _known_outcomes(y: object) -> tuple[np.ndarray, np.ndarray]:
    time, event = read_outcomes(y)
    if pd.isna(time).any() or pd.isna(event).any():
        raise ValueError("Input y contains NaN. Drop the rows whose time or event is missing.")
    return time, event


def _dense(X: np.ndarray) -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()


class _Estimator(BaseEstimator):
    """After `fit`: `model_` is survjax's own result, `coef_` its coefficients, and `unique_times_` the times seen."""

    def _fit(self, formula: str, table: pd.DataFrame, weights: PerRow | None) -> Any:
        raise NotImplementedError

    def fit(self, X: Table, y: object, sample_weight: PerRow | None = None) -> Self:
        """Fit to a numeric matrix, and outcomes as scikit-survival's records or as the columns (time, event)."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        X = _dense(validate_data(self, X, dtype=float, accept_sparse="csr"))
        time, event = _known_outcomes(y)
        X = pd.DataFrame(X, columns=self.feature_names_in_) if hasattr(self, "feature_names_in_") else X
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.model_ = self._fit(*matrix_model(X, (time, event)), weights)
        self.coef_ = np.nan_to_num(self.model_.coef.to_numpy())
        self.unique_times_ = np.unique(time)
        return self

    def predict(self, X: Table) -> np.ndarray:
        """The linear predictor: the higher, the sooner the event."""
        return self._matrix(X) @ self.coef_

    def score(self, X: pd.DataFrame | np.ndarray, y: object, sample_weight: PerRow | None = None) -> float:
        """Harrell's C."""
        index = self.predict(X)
        time, event = _known_outcomes(y)
        if len(time) != len(index):
            raise ValueError(f"X has {len(index):,} rows and y has {len(time):,}. Give one outcome a row.")
        size = padded_size(len(index))
        weights = np.ones(len(index)) * (1 if sample_weight is None else np.asarray(sample_weight))
        risk = padded_risk_sets(size, time.astype(float), event != 0)
        return float(run(core.concordance, pad(index, size), risk, pad(weights, size)).estimate)

    def predict_survival_function(self, X: pd.DataFrame | np.ndarray, return_array: bool = False) -> np.ndarray:
        """A callable step function for each row; or their values at `unique_times_`."""
        return self._steps("predict_survival", self._matrix(X), 1, return_array)

    def predict_cumulative_hazard_function(self, X: Table, return_array: bool = False) -> np.ndarray:
        """Each row's cumulative hazard, in the forms of `predict_survival_function`."""
        return self._steps("predict_cumulative_hazard", self._matrix(X), 0, return_array)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags

    def _matrix(self, X: Table) -> np.ndarray:
        check_is_fitted(self)
        return _dense(validate_data(self, X, dtype=float, accept_sparse="csr", reset=False))

    def _by_name(self, option: Any) -> Any:
        """A dict by column may also call the columns x0, x1, ..."""
        names = list(getattr(self, "feature_names_in_", ()))
        places = {f"x{k}": name for k, name in enumerate(names) if f"x{k}" not in names}
        return (
            {places.get(key, key): value for key, value in option.items()}
            if isinstance(option, Mapping | pd.Series)
            else option
        )

    def _steps(self, method: str, X: np.ndarray, before: float, as_array: bool) -> np.ndarray:
        curves = getattr(self.model_, method)(X, self.unique_times_)
        return np.array(
            curves.estimate if as_array else [StepFunction(curves.times, y, before) for y in curves.estimate]
        )


class CoxPH(_Estimator):
    """`survjax.coxph` (Cox 1972).

    Args: ridge, ties: as there.

    >>> import survjax as sj
    >>> data = sj.datasets.load("veteran")
    >>> X, y = data[["karno"]], data[["time", "status"]]
    >>> round(CoxPH().fit(X, y).score(X, y), 2)
    0.71
    """

    def __init__(self, ridge: PerColumn = 0.0, ties: str = "efron"):
        self.ridge, self.ties = ridge, ties

    def _fit(self, formula: str, table: pd.DataFrame, weights: PerRow | None) -> Any:
        return coxph(formula, table, self.ties, weights, ridge=self._by_name(self.ridge))


class CoxNet(_Estimator):
    """`survjax.coxnet` (Simon, Friedman, Hastie and Tibshirani 2011). `penalty_` is the penalty that it used.

    Args: penalty: one to fit at; or None to choose it by cvl. folds: may be a splitter, such as KFold(5). The others
        are as there.

    >>> import survjax as sj
    >>> data = sj.datasets.load("veteran")
    >>> (CoxNet(penalty=0.2).fit(data[["age", "karno"]], data[["time", "status"]]).coef_ != 0).tolist()
    [False, True]
    """

    def __init__(
        self,
        penalty: float | None = None,
        l1_ratio: float = 1.0,
        folds: FoldChoice = 10,
        rule: str = "best",
        penalty_factor: PerColumn | None = None,
        ties: str = "efron",
        seed: int = 0,
    ):
        self.penalty, self.l1_ratio, self.folds, self.rule = penalty, l1_ratio, folds, rule
        self.penalty_factor, self.ties, self.seed = penalty_factor, ties, seed

    def _fit(self, formula: str, table: pd.DataFrame, weights: PerRow | None) -> Any:
        # A few larger penalties lead up to a small one, which is quicker than starting there.
        penalties, folds = (None, self.folds) if self.penalty is None else (self.penalty * 1.6 ** np.arange(8), None)
        options: dict = {"penalty_factor": self._by_name(self.penalty_factor), "weights": weights, "progress": False}
        options |= {"rule": self.rule} if self.penalty is None else {}
        path = coxnet(formula, table, self.l1_ratio, penalties, folds, self.seed, self.ties, **options)
        self.penalty_ = path.penalty
        return path


def _pass_through_pipelines(method: str) -> None:
    """Give `Pipeline` a method of its last step, as scikit-survival does when it is imported."""

    def through(pipeline: Pipeline, X: pd.DataFrame, **options: object) -> np.ndarray:
        return getattr(pipeline[-1], method)(pipeline[:-1].transform(X) if len(pipeline) > 1 else X, **options)

    if not hasattr(Pipeline, method):
        setattr(Pipeline, method, available_if(lambda pipeline: hasattr(pipeline[-1], method))(through))


_pass_through_pipelines("predict_survival_function")
_pass_through_pipelines("predict_cumulative_hazard_function")

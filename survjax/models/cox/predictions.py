"""A linear index, its terms and its baseline, as tables: of a Cox fit or a lasso."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from survjax.frames.coding import NewRows
from survjax.frames.inputs import Table
from survjax.frames.rows.steps import rises
from survjax.messages import Unavailable
from survjax.models.contracts.estimator import Estimator
from survjax.models.contracts.forecaster import Wanted
from survjax.models.cox.forecasters import IndexForecaster
from survjax.models.prediction.proportional import centred_index
from survjax.models.results.model import Model
from survjax.models.results.predicting import rows_to_predict, saved_times

IndexModel: TypeAlias = Model[Estimator, IndexForecaster]


def linear_predictions(model: IndexModel, new: Table | None, se: bool) -> pd.Series | pd.DataFrame:
    """As `predict_linear` gives them."""
    rows, coef, covariance = _parts(model, new, se)
    eta = np.where(rows.complete, centred_index(rows.X, rows.offset, np.zeros_like(coef), coef), np.nan)
    if not se:
        return pd.Series(eta, rows.index)
    return pd.DataFrame({"estimate": eta, "se": _errors(rows.X, covariance) + 0 * eta}, rows.index)


def term_predictions(model: IndexModel, new: Table | None, se: bool) -> pd.DataFrame:
    """As `predict_terms` gives them."""
    rows, coef, covariance = _parts(model, new, se)
    X = np.where(rows.complete[:, None], rows.X - model.curves.reference, np.nan)
    terms = {term: list(columns) for term, columns in model.coding.design.term_columns.items()}
    parts = pd.DataFrame({term: X[:, own] @ coef[own] for term, own in terms.items()}, rows.index)
    if not se:
        return parts
    errors = {term: _errors(X[:, own], covariance[np.ix_(own, own)]) for term, own in terms.items()}
    return pd.concat({"estimate": parts, "se": pd.DataFrame(errors, rows.index)}, axis=1)


def baseline_table(model: IndexModel, baseline: str | None) -> pd.DataFrame:
    """As `baseline` gives it."""
    curves, strata = model.curves.proportional(Wanted(baseline, estimates_only=True)), model.coding.strata
    steps = curves.steps
    hazard = curves.parts.hazard * np.exp(-curves.index.centre @ curves.index.coef)
    widths = np.append(np.where(np.diff(steps.stratum), np.nan, np.diff(steps.time)), np.nan)[: len(steps.time)]
    columns = ({} if strata is None else {"stratum": strata.labels()[steps.stratum]}) | {"time": steps.time}
    columns |= {"hazard": -np.expm1(-rises(hazard, steps)) / widths} if saved_times(model) is None else {}
    return pd.DataFrame(columns | {"survival": np.exp(-hazard[:-1]), "cumulative_hazard": hazard[:-1]})


def _parts(model: IndexModel, new: Table | None, se: bool) -> tuple[NewRows, np.ndarray, np.ndarray]:
    if model.coding.formula.special("tt"):
        raise Unavailable("With tt() the index changes with time. Use hazard_ratio with time=, or predict_survival.")
    if se and not model.estimates.has_covariance:
        raise Unavailable("A penalised path has no standard errors. Leave se out.")
    return rows_to_predict(model, new), model.estimates.coef, model.estimates.covariance


def _errors(X: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.sum(X @ covariance * X, axis=1)))

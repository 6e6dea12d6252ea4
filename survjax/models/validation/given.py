"""`validate`: the measures of anyone's predicted risks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.causes import read_causes
from survjax.frames.formula.parser import parse
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.table import as_table
from survjax.messages import show, show_rows, warn
from survjax.models.common.options import warn_of_no_effect
from survjax.models.inference.clusters import with_correction
from survjax.models.prediction.curves import Curves
from survjax.models.validation.result import Validation, read_horizons, validation


def against_others(frame: ModelFrame, causes: tuple, cause: Any) -> ModelFrame:
    """A frame of numbered causes, with its status as 1 for one of them and 2 for the others."""
    if cause not in causes:
        raise ValueError(f"Give cause= as one of the causes in these rows, {show(causes, 20)}, not {cause!r}.")
    return replace(frame, status=np.where(frame.status == causes.index(cause) + 1, 1, 2 * (frame.status > 0)))


def validate(
    formula: str,
    data: Any,
    risk: Any,
    times: Any = None,
    *,
    cause: Any = None,
    censored: Any = 0,
    weights: Any = None,
    cluster: Any = None,
    correction: str | None = None,
    measures: Any = None,
    level: float = 0.95,
) -> Validation:
    """Judge any model's predicted risks: their discrimination, calibration and overall error.

    The measures are those of McLernon and others (2023), with standard errors as in R's riskRegression and survival.

    Args:
        formula: the response, as in "Surv(time, status) ~ 1". It may hold a cluster() term.
        data: a table with a row for each subject.
        risk: rows x times, the probability of the event by each time; or `Curves` of survival or incidence.
        times: the horizons. `Curves` bring their own.
        cause, censored: under competing risks, the status whose risk is predicted, and the one that means no failure.
        weights, cluster: column names or arrays. Weights are taken for sampling weights.
        correction: as in `coxph`.
        measures: some of concordance, uno_concordance, auc, brier, ipa, observed_expected, slope and ici.
        level: of the intervals.

    >>> import survjax as sj
    >>> data = sj.datasets.load("veteran")
    >>> found = sj.validate("Surv(time, status) ~ 1", data, 1 - data["karno"] / 100, 90, measures="auc")
    >>> found.table["estimate"].round(2).tolist()
    [0.83]
    """
    data = as_table(data)
    frame = build_frame(_without_terms(formula, data), data, weights, cluster, causes=cause is not None)
    frame = with_correction(frame, correction)
    warn_of_no_effect("without cause=", censored=cause is None and censored != 0)
    if cause is not None:
        frame = against_others(*read_causes(frame, data, censored, None), cause)
    if isinstance(risk, Curves):
        risk, times = pd.DataFrame(_risks_of(risk, times), risk.labels), risk.times
    elif times is None:
        raise TypeError("Give times=, the horizon of each column of risk.")
    times = read_horizons(times, frame)
    risk = _read_risks(risk, data.index, frame, times)
    found = validation(frame, risk, times, measures, level)
    is_reversed = (found.table["measure"].isin(("auc", "concordance")) & (found.table["upper"] < 0.5 - 1e-9)).any()
    if is_reversed or risk[:, times.argmax()].mean() < risk[:, times.argmin()].mean() - 1e-9:
        warn("The risks fall with time, or are lower in those who fail. If they are of survival, give 1 minus them.")
    return found


def _without_terms(formula: str, data: pd.DataFrame) -> str:
    """The response and any cluster() term. In riskRegression the others would model censoring, so they warn."""
    if not isinstance(formula, str) or "~" not in formula:
        return f"{formula} ~ 1" if isinstance(formula, str) else formula
    (left, _, right), parsed = formula.partition("~"), parse(formula, tuple(map(str, data.columns)))
    unused = parsed.without("cluster", "interval", NO_INTERCEPT).specials
    if parsed.terms or unused:
        warn(f"The risks are judged as they are given, so the terms in {right.strip()!r} play no part. Write ~ 1.")
    return f"{left}~{parsed.without(*(name for name, _ in unused)).with_terms(()).text.partition('~')[2]}"


def _risks_of(curves: Curves, times: Any) -> np.ndarray:
    if times is not None and not np.array_equal(np.atleast_1d(times), curves.times):
        raise ValueError(f"The curves are at the times {show(curves.times)}. Predict at the times that you want.")
    if curves.quantity != "Survival" and not curves.quantity.startswith("Cumulative incidence"):
        raise ValueError(f"The curves must be of survival or incidence, not {curves.quantity!r}.")
    return 1 - curves.estimate if curves.quantity == "Survival" else curves.estimate


def _read_risks(given: Any, index: pd.Index, frame: ModelFrame, times: np.ndarray) -> np.ndarray:
    labels = given.index if isinstance(given, pd.Series | pd.DataFrame) else index
    try:
        risk = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"risk must be an array of numbers, rows x times, not {type(given).__name__}.") from error
    risk = risk[:, None] if risk.ndim == 1 else risk
    if risk.shape != (len(index), len(times)):
        cure = "Transpose it." if risk.shape[::-1] == (len(index), len(times)) else "Give a column for each time."
        raise ValueError(
            f"risk has shape {np.shape(given)}, but there are {len(index):,} rows and {len(times):,} times. {cure}"
        )
    if not labels.equals(index):
        raise ValueError("risk has another index than the table. Predict for these very rows, or pass a plain array.")
    risk = risk if frame.kept.all() else risk[frame.kept]
    if not (risk.min() >= 0 and risk.max() <= 1):
        raise ValueError(
            f"risk is missing or outside [0, 1] in {show_rows(frame.index, ~((risk >= 0) & (risk <= 1)).all(axis=1))}. "
            "Give probabilities of the event, not percentages or scores, and drop the rows that have none."
        )
    return risk

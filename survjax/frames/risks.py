"""Predicted risks that a user brings, and the formula of their outcomes."""

import numpy as np
import pandas as pd

from survjax.frames.formula.parser import parse
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import ModelFrame
from survjax.messages import show_rows, warn


def without_terms(formula: str, data: pd.DataFrame) -> str:
    """The response and any cluster() term. In riskRegression the others would model censoring, so they warn."""
    if not isinstance(formula, str) or "~" not in formula:
        return f"{formula} ~ 1" if isinstance(formula, str) else formula
    left, _, right = formula.partition("~")
    parsed = parse(formula, tuple(map(str, data.columns)))
    unused = parsed.without("cluster", "interval", NO_INTERCEPT).specials
    if parsed.terms or unused:
        warn(f"The risks are judged as they are given, so the terms in {right.strip()!r} play no part. Write ~ 1.")
    return f"{left}~{parsed.without(*(name for name, _ in unused)).with_terms(()).text.partition('~')[2]}"


def read_risks(
    given: pd.DataFrame | pd.Series | np.ndarray, index: pd.Index, frame: ModelFrame, times: np.ndarray
) -> np.ndarray:
    """A checked array of the frame's rows x times. `index` is the table's."""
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

"""The formulas of the weights' models."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame, build_frame
from survjax.messages import show_rows, silenced

ONES = "each_row_"  # a column that stands in for the time, in a formula that has none


def weights_frame(formula: str, table: pd.DataFrame, given: np.ndarray, is_cox: bool = False) -> ModelFrame:
    """Its status is left as it is given. Args: given: the rows' own weights."""
    if any(term.strip() == "." for term in formula.partition("~")[2].replace("-", "+").split("+")):
        raise ValueError("Here ~ . would take in the outcome too. List the covariates.")
    weights, specials = None if (given == 1).all() else given, ("strata",) * is_cox
    with without_stand_in():
        return build_frame(formula, table, weights, specials=specials, causes=not is_cox, is_outcome=False)


@contextmanager
def without_stand_in() -> Iterator[None]:
    """A scope whose errors leave ONES out of a list of the table's columns."""
    try:
        yield
    except (KeyError, ValueError) as error:
        error.args = (str(error.args[0]).replace(f", {ONES!r}", ""),)
        raise


def numerator_of(frame: ModelFrame, stabilize: bool | str, table: pd.DataFrame, given: np.ndarray) -> ModelFrame | None:
    """The same rows under the formula that stabilises the weights."""
    if stabilize not in (True, False) and not (isinstance(stabilize, str) and stabilize.strip().startswith("~")):
        raise ValueError(f"stabilize must be True, False or a formula such as '~ sex', not {stabilize!r}.")
    if not stabilize:
        return None
    formula = frame.coding.formula.text.partition("~")[0] + (stabilize if isinstance(stabilize, str) else "~ 1")
    with silenced():
        found = weights_frame(formula, table, given, frame.start is not None)
    if (lacking := frame.kept & ~found.kept).any():
        raise ValueError(f"stabilize= lacks a value in {show_rows(table.index, lacking)}. Fill those, or drop them.")
    return replace(found.take(frame.kept[found.kept]), kept=frame.kept)


def columns_read(*frames: ModelFrame | None) -> list[str]:
    """By their formulas."""
    formulas = [frame.coding.formula for frame in frames if frame is not None]
    return [name for own in formulas for name in (*own.variables(*own.response), *own.predictors)]


def covariates_frame(formula: str, argument: str, table: pd.DataFrame) -> ModelFrame:
    """Of terms that have no response."""
    if not isinstance(formula, str) or not formula.strip().startswith("~"):
        raise ValueError(f"{argument} must be a formula with no left side, such as '~ age + sex'.")
    return weights_frame(f"Surv({ONES}, {ONES}) {formula}", table.assign(**{ONES: 1.0}), np.ones(1), True)

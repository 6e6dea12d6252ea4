"""The times of a formula's response, as checked arrays."""

import numpy as np

from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.levels import meaning
from survjax.frames.response import merge_close_times, read_time
from survjax.messages import show_rows, warn


def read_intervals(
    rows: Evaluator, merge_times: bool, signed: bool, censored: tuple
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """Marks the rows that are ever at risk, after their start and stop times."""
    expressions, index = rows.formula.response[:-1], rows.index
    names = [rows.formula.label(part) for part in expressions]
    tidy = merge_close_times if merge_times else np.copy
    time = read_time(rows.column(expressions[-1]), names[-1], index, signed)
    if len(expressions) == 1:
        return None, tidy(time), np.ones(len(time), bool)
    start, time = np.split(tidy(np.concatenate([rows.numbers(expressions[0]), time])), 2)
    if (start > time).any():
        raise ValueError(
            f"{names[0]!r} is later than {names[1]!r} in {show_rows(index, start > time)}. Fix those rows, or check "
            "the order Surv(start, stop, status)."
        )
    if (empty := start == time).all():
        raise ValueError(f"{names[0]!r} equals {names[1]!r} in every row, so no rows are ever at risk.")
    if empty.any():
        lost = empty.copy()
        outcomes = np.asarray(rows.column(rows.formula.response[-1]))[empty].tolist()
        lost[empty] = [bool(censored) and meaning(outcome) != meaning(censored[0]) for outcome in outcomes]
        if lost.any():
            raise ValueError(
                f"{names[0]!r} equals {names[1]!r} in {show_rows(index, lost)} with an event, which would be lost: "
                "such a row is never at risk. Make those rows end a little later, as by half a unit, or start earlier."
            )
        warn(f"Dropped {show_rows(index, empty)} in which {names[0]!r} equals {names[1]!r}: they are never at risk.")
    return start[~empty], time[~empty], ~empty


def read_limits(rows: Evaluator) -> np.ndarray | None:
    """Between which each time lies, if the response has a type=."""
    if not (codes := rows.formula.special("interval")):
        return None
    limits = np.column_stack([rows.numbers(code, allow_missing=True) for code in codes])
    if (reversed_ := limits[:, 0] > limits[:, 1]).any():
        raise ValueError(
            f"The left limit is above the right one in {show_rows(rows.index, reversed_)}. Fix those rows."
        )
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)

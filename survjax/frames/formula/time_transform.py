"""The arguments of tt() terms, as columns."""

import numpy as np
import pandas as pd

from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.levels import as_factor, meaning, used_levels
from survjax.messages import show

_MAX_LEVELS = 50


def learn_tt(rows: Evaluator) -> tuple[tuple | None, ...]:
    """For each tt() term, its levels if it is a factor."""
    found = []
    for code in rows.formula.special("tt"):
        column = rows.column(code)
        levels = tuple(used_levels(column).categories) if isinstance(column, pd.Categorical) else None
        if levels is not None and not 2 <= len(levels) <= _MAX_LEVELS:
            raise ValueError(
                f"A factor in tt() needs from 2 to {_MAX_LEVELS} levels, and {rows.formula.label(code)!r} has "
                f"{len(levels):,}. Check the column, or merge levels."
            )
        found.append(levels)
    return tuple(found)


def read_tt(rows: Evaluator, known: tuple[tuple | None, ...]) -> dict[tuple[int, str], np.ndarray]:
    """By term and suffix. A factor gives an indicator of each level but the first."""
    columns = {}
    for term, (code, levels) in enumerate(zip(rows.formula.special("tt"), known)):
        if levels is None:
            columns[term, ""] = rows.numbers(code)
            continue
        places = {meaning(level): k for k, level in enumerate(levels)}
        column = used_levels(as_factor(rows.column(code)))
        if unknown := [level for level in column.categories if meaning(level) not in places]:
            raise ValueError(
                f"{rows.formula.label(code)!r} holds {show(unknown)}, which the fit never saw. Use {show(levels, 20)}."
            )
        codes = np.array([places[meaning(level)] for level in column.categories])[column.codes]
        columns |= {(term, f"[T.{level}]"): 1.0 * (codes == k) for k, level in enumerate(levels) if k}
    return columns

"""Checks on factors: text that is not meant as one, marks for missing values, and levels spelt in two ways."""

import re

import numpy as np
import pandas as pd

from survjax.frames.table import Column, number_advice, quoted, tidy_name
from survjax.messages import show, warn

MAX_LEVELS = 1000
_NUMBER = re.compile(r"[<>]?=?\s*[-+\u2212]?(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*%?")
_MISSING_MARKS = {".", "-", "?", "na", "n/a", "nan", "null", "#n/a", "#value!", "#div/0!"}


def is_text(series: pd.Series, column: Column) -> bool:
    """Whether a factor came from plain text, so that the user never said it was one."""
    return isinstance(column, pd.Categorical) and not isinstance(series.dtype, pd.CategoricalDtype)


def used_levels(column: pd.Categorical) -> pd.Categorical:
    """The factor without levels that no row has."""
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.categories))
    return column if counts.all() else column.remove_unused_categories()


def check_text_covariate(name: str, column: pd.Categorical) -> None:
    """Stop text that is really numbers, dates or identifiers from passing for a factor."""
    labels = [label.strip() for label in column.categories]
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    words = [label for label in labels if not _NUMBER.fullmatch(label) and label.lower() not in _MISSING_MARKS]
    if len(numbers) > len(words) or len(numbers) > 10:
        message = f"Column {name!r} is text, but looks like numbers. {number_advice(name, column)}"
        message += f" If it is a factor, write C({quoted(name)})."
        if len(numbers) > 5 or any(re.search("[.,]", label) for label in numbers):
            raise ValueError(message)
        # A few whole numbers beside a word, such as grades 1 to 4 and "unknown", are an ordinary factor.
        if not words:
            warn(message)
    elif len(labels) > 50 or len(labels) > max(len(column) / 2, 8):
        warn(
            f"Column {name!r} is text with {len(labels):,} different values ({show(labels, 3)}), and each gets a "
            f"coefficient. If they are dates or numbers, convert them; if it is a factor, write C({quoted(name)})."
        )
    else:
        check_missing_marks(name, column)


def check_missing_marks(name: str, column: pd.Categorical) -> None:
    """Warn of a level that looks like a mark for a missing value."""
    if marks := [label for label in column.categories if str(label).strip().lower() in _MISSING_MARKS - {"-"}]:
        warn(f"Column {name!r} has the level {show(marks)}. If that means missing, read the file with na_values=.")


def check_spelling(name: str, column: pd.Categorical) -> None:
    """Warn of levels that differ only in case, spacing or the encoding of accents."""
    if column.categories.dtype.kind != "O":
        return
    spellings: dict[str, list] = {}
    for label in column.categories.tolist():
        spellings.setdefault(" ".join(tidy_name(label).casefold().split()), []).append(label)
    if alike := [label for labels in spellings.values() if len(labels) > 1 for label in labels]:
        warn(
            f"Column {name!r} has levels that differ only in case or spaces, and are kept apart: {show(alike)}. "
            "If they are the same, clean them with .str.strip().str.lower()."
        )

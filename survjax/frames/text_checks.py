"""Checks on factors: text that is not meant as one, marks for missing values, and levels spelt in two ways."""

import re
import unicodedata

import numpy as np
import pandas as pd

from survjax.frames.table import DATE, Column, number_advice, quoted, tidy_name
from survjax.messages import show, warn

_NUMBER = re.compile(r"[<>]?=?\s*[-+\u2212]?(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*%?")
_WITH_UNIT = re.compile(r"^[-+]?\d[\d.,]*\s*(\D+)$")
_MISSING_MARKS = {".", "-", "?", "na", "n/a", "nan", "null", "#n/a", "#value!", "#div/0!"}


def is_text(series: pd.Series, column: Column) -> bool:
    """Whether a factor came from plain text, so that the user never said it was one."""
    return isinstance(column, pd.Categorical) and not isinstance(series.dtype, pd.CategoricalDtype)


def check_text_covariate(name: str, column: pd.Categorical) -> None:
    """Stop text that is really numbers, dates or identifiers from passing for a factor."""
    labels = [label.strip() for label in column.categories]
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    words = [label for label in labels if not _NUMBER.fullmatch(label) and label.lower() not in _MISSING_MARKS]
    advice = f"If they are dates or numbers, convert them; if it is a factor, write C({quoted(name)})."
    if len(numbers) > len(words) or len(numbers) > 10:
        message = f"Column {name!r} is text, but looks like numbers. {number_advice(name, column)}"
        message += f" If it is a factor, write C({quoted(name)})."
        if len(numbers) > 5 or any(re.search("[.,]", label) for label in numbers):
            raise ValueError(message)
        # A few whole numbers beside a word, such as grades 1 to 4 and "unknown", are an ordinary factor.
        if not words:
            warn(message)
    elif len(labels) > max(len(column) / 2, 8):
        raise ValueError(
            f"Column {name!r} is text with {len(labels):,} different values ({show(labels, 3)}) in {len(column):,} "
            f"rows, as names or identifiers are. Leave it out. {advice}"
        )
    elif len(labels) > 5 and len(units := {_WITH_UNIT.sub(r"\1", label) for label in labels}) == 1:
        warn(
            f"Column {name!r} is text, but looks like numbers in {units.pop()!r}, and each value gets a coefficient. "
            f"Take the unit off and use pd.to_numeric; if it is a factor, write C({quoted(name)})."
        )
    elif len(labels) > 50:
        warn(
            f"Column {name!r} is text with {len(labels):,} different values ({show(labels, 3)}), and each gets a "
            f"coefficient. {advice}"
        )
    check_missing_marks(name, column)


def check_value_labels(name: str, column: pd.Categorical) -> None:
    """SPSS's and Stata's readers make a number a factor if any one of its values has a label."""
    labels = [level for level in column.categories if isinstance(level, str)]
    if labels and len(column.categories) - len(labels) > max(len(labels), 5):
        warn(
            f"Column {name!r} is a factor, but looks numeric apart from {show(labels)}, and each value gets a "
            f"coefficient. Read the file with convert_categoricals=False; if it is a factor, write C({quoted(name)})."
        )


def check_missing_marks(name: str, column: pd.Categorical, ignored: str = "-") -> None:
    """Refuse a level that looks like a mark for a missing value. A dash is `ignored`, as it often means negative."""
    if marks := [label for label in column.categories if str(label).strip().lower() in _MISSING_MARKS - {ignored}]:
        raise ValueError(
            f"Column {name!r} has the level {show(marks)}. If that means missing, read the file with na_values=. If it "
            "is a level of its own, rename it; or for a covariate or a group, say so with .astype('category')."
        )


def check_spelling(name: str, column: pd.Categorical) -> None:
    """Warn of levels that differ only in case, spacing, accents, width or a closing stop."""
    if column.categories.dtype.kind != "O":
        return
    spellings: dict[str, list] = {}
    for label in column.categories.tolist():
        plain = re.sub("[\\u0300-\\u036f]", "", unicodedata.normalize("NFKD", tidy_name(label)))
        spellings.setdefault(" ".join(plain.casefold().rstrip(".,;\u3002 ").split()) or plain, []).append(label)
    if alike := [label for labels in spellings.values() if len(labels) > 1 for label in labels]:
        warn(
            f"Column {name!r} has levels that look alike, and are kept apart: {show(alike)}. They "
            "differ only in case or spaces, accents, width or a closing stop. If they are the same, clean them with "
            ".str.strip().str.lower() or .replace()."
        )


def check_tested_for_missing(name: str, column: pd.Categorical) -> None:
    """A formula asks where this text column is missing, so stray text in it would count as a value."""
    is_value = [bool(DATE.fullmatch(label) or _NUMBER.fullmatch(label.strip())) for label in column.categories]
    if len(is_value) / 2 < sum(is_value) < len(is_value):
        raise ValueError(
            f"The formula asks where {name!r} is missing, but among its dates or numbers it also holds "
            f"{show(column.categories[~np.array(is_value)])}. Read the file with na_values=[...] if that means missing."
        )
    check_missing_marks(name, column, ignored="")

"""The package's warning, and the wording that its messages share."""

import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class SurvjaxWarning(UserWarning):
    """Something about the data or the fit needs a look, though a result was returned."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SurvjaxWarning, stacklevel=level)


def show(values: Iterable[Any], most: int = 6) -> str:
    """The first few values, for a message."""
    values = list(values)
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values[:most]]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def show_rows(index: Any, marked: Any) -> str:
    """The count and labels of the marked rows."""
    return f"{counted(int(marked.sum()), 'row')} ({show(index[marked])})"

"""The package's warning, and the wording that its messages share."""

import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pandas as pd

_PACKAGE = os.path.dirname(__file__) + os.sep
_COLLECTED = ContextVar[list[str] | None]("collected", default=None)


class SurvjaxWarning(UserWarning):
    """Something about the data or the fit needs a look, though a result was returned."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SurvjaxWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """A scope whose warnings go to a list and not to the user, as for refits, whose fit has given them already."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def show(values: Iterable[object], most: int = 6) -> str:
    """The first few values, for a message."""
    values = list(values)
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values[:most]]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def show_rows(index: pd.Index, marked: np.ndarray) -> str:
    """The count and labels of the marked rows."""
    return f"{counted(int(marked.sum()), 'row')} ({show(index[marked])})"


def each_subject(labels: Collection[object]) -> str:
    """The start of a sentence about one subject or several, whose verb is singular."""
    return f"Subject {show(labels)}" if len(labels) == 1 else f"Each of the subjects {show(labels)}"


class Unavailable(ValueError, AttributeError):
    """A capability that this model lacks. `hasattr` takes it for an attribute that is not there."""


def lacking(message: str) -> Callable[[object, str], object]:
    """A `__getattr__` for a result without some usual methods. The message may hold the {name} and what it {has}."""

    def refuse(result: object, name: str) -> object:
        if name.startswith("_") or hasattr(type(result), name):
            return object.__getattribute__(result, name)  # a property's own error says more
        has = ", ".join(own for own in dir(result) if not own.startswith("_"))
        raise AttributeError(message.format(name=repr(name), has=has), name=name, obj=result)

    return refuse

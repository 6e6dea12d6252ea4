"""Designs: made as a grid, checked, and grouped so that those which can share a program do."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from survjax.studies.config import StudyError

Design = dict[str, Any]
_MAX_DESIGNS = 10**5


def grid(**values: Any) -> list[Design]:
    """Every combination of some values, as designs for `run`. The last name changes fastest.

    A single number or string is common to all. To keep a vector whole, put it in a list: `coef=[np.zeros(3)]`.

    >>> grid(n=[100, 400], beta=[0, 0.5], law="weibull")[:2]
    [{'n': 100, 'beta': 0.0, 'law': 'weibull'}, {'n': 100, 'beta': 0.5, 'law': 'weibull'}]
    """
    choices = {}
    for name, given in values.items():
        is_single = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
        listed = [as_python(value) for value in ([given] if is_single else given)]
        if not listed:
            raise StudyError(f"{name!r} has no values. Give at least one.")
        # A whole number would get a program of its own.
        choices[name] = list(map(float, listed)) if set(map(type, listed)) == {int, float} else listed
    if np.prod([float(len(listed)) for listed in choices.values()]) > _MAX_DESIGNS:
        raise StudyError(f"The grid is past the limit of {_MAX_DESIGNS:,} designs. Give fewer values.")
    return [dict(zip(choices, combination)) for combination in itertools.product(*choices.values())]


def as_python(value: Any) -> Any:
    """A NumPy scalar as Python's, and anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value


def read_designs(designs: Any, is_saved: bool) -> list[Design]:
    """A list of dicts whose values a program can take, and a folder can hold."""
    if isinstance(designs, pd.DataFrame):
        designs = designs.to_dict("records")
    listed = [designs] if isinstance(designs, Mapping) else list(designs) if isinstance(designs, Iterable) else []
    if not listed or not all(isinstance(design, Mapping | pd.Series) for design in listed):
        raise StudyError("There are no designs. Give a dict, or a list of them, such as studies.grid(n=[100, 400]).")
    for design in listed:
        for name, value in design.items():
            for leaf in map(as_python, jax.tree.leaves(value)):
                if callable(leaf) and is_saved:
                    raise StudyError(
                        f"The design's {name!r} is a function, which a folder cannot record. Put its name in the "
                        "design, and let the study's function look it up in a dict."
                    )
                is_array = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind in "biufV"
                if not (is_array or callable(leaf) or isinstance(leaf, str | int | float)):
                    raise StudyError(
                        f"The design's {name!r} is a {type(leaf).__name__}. Use numbers, text or numeric arrays."
                    )
    return [dict(design) for design in listed]


class Group(NamedTuple):
    """Designs that differ only in floats, and so run as one batch."""

    numbers: list[int]  # among the study's designs
    floats: np.ndarray  # (designs, floats)
    template: Design  # the first of them, with FLOAT in each float's place


FLOAT = "\0float"


def grouped(designs: list[Design]) -> list[Group]:
    """The groups, in order of their first design."""
    found: dict[Any, tuple[list, list, Design]] = {}
    for number, design in enumerate(designs):
        leaves, tree = jax.tree.flatten(jax.tree.map(as_python, design))
        kept = [FLOAT if isinstance(leaf, float) else leaf for leaf in leaves]
        key = tree, *((type(leaf), id(leaf) if hasattr(leaf, "shape") else leaf) for leaf in kept)
        numbers, floats, _ = found.setdefault(key, ([], [], jax.tree.unflatten(tree, kept)))
        numbers.append(number)
        floats.append([leaf for leaf in leaves if isinstance(leaf, float)])
    return [Group(numbers, np.array(floats, float), template) for numbers, floats, template in found.values()]


def filled(template: Design, floats: Any) -> Design:
    """A design again, with these floats. They stay weakly typed, as Python's are."""
    values = (jax.lax.full_like(0.0, value) for value in floats)
    return jax.tree.map(lambda leaf: next(values) if isinstance(leaf, str) and leaf == FLOAT else leaf, template)

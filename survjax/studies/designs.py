"""Designs: made as a grid, checked, and grouped so that those which can share a program do."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from survjax.messages import show
from survjax.studies.config import StudyError
from survjax.trees import Json

Design = Json
_MAX_DESIGNS = 10**5


def grid(**values: Iterable) -> list[Design]:
    """Every combination of some values, as designs for `run`. The last name changes fastest.

    One number, string or baseline is common to all. To keep a vector whole, put it in a list: `coef=[np.zeros(3)]`.

    >>> grid(n=[100, 400], beta=[0, 0.5], law="weibull")[:2]
    [{'n': 100, 'beta': 0.0, 'law': 'weibull'}, {'n': 100, 'beta': 0.5, 'law': 'weibull'}]
    """
    choices = {}
    for name, given in values.items():
        is_single = isinstance(given, str | Mapping) or hasattr(given, "time_at") or not isinstance(given, Iterable)
        listed: list = [as_python(value) for value in ([given] if is_single else given)]
        if not listed:
            raise StudyError(f"{name!r} has no values. Give at least one.")
        # A whole number would get a program of its own.
        choices[name] = list(map(float, listed)) if set(map(type, listed)) == {int, float} else listed
    if np.prod([float(len(listed)) for listed in choices.values()]) > _MAX_DESIGNS:
        raise StudyError(f"The grid is past the limit of {_MAX_DESIGNS:,} designs. Give fewer values.")
    return [dict(zip(choices, combination)) for combination in itertools.product(*choices.values())]


def as_python(value: object) -> object:
    """A NumPy scalar as Python's, and anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value


def read_designs(designs: Any, is_saved: bool, is_traced: bool = True) -> list[Design]:
    """A list of dicts whose values a program can take, and a folder can hold."""
    if isinstance(designs, pd.DataFrame):
        designs = designs.to_dict("records")
    listed = list(designs) if isinstance(designs, Iterable) and not isinstance(designs, Mapping) else [designs]
    if not listed or not all(isinstance(design, Mapping | pd.Series) for design in listed):
        raise StudyError("There are no designs. Give a dict, or a list of them, such as studies.grid(n=[100, 400]).")
    for design in listed if is_saved or is_traced else ():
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
    """Designs that differ only in traced numbers, and so run as one batch."""

    numbers: list[int]  # among the study's designs
    floats: np.ndarray  # (designs, traced numbers)
    template: Design  # the first of them, with FLOAT or WHOLE in each traced number's place
    key: Hashable  # what they have in common


FLOAT, WHOLE = "\0float", "\0whole"


def largest_values(designs: list[Design], traced: str | Iterable[str]) -> dict[str, int]:
    """The largest value of each integer key that is to be traced."""
    found = {}
    for name in [traced] if isinstance(traced, str) else traced:
        if not all(name in design for design in designs):
            raise StudyError(
                f"traced names {name!r}, which not every design has. The first has {show(designs[0], 20)}."
            )
        if any(f"{name}_max" in design for design in designs):
            raise StudyError(f"Tracing {name!r} gives the function the key '{name}_max'. Rename the designs' own.")
        values: list = [as_python(design[name]) for design in designs]
        if wrong := [value for value in values if type(value) is not int or abs(value) > 2**53]:
            raise StudyError(
                f"traced is for integers up to 2**53, but {name!r} is {wrong[0]!r}. Floats are always traced."
            )
        found[name] = max(values)
    return found


def grouped(designs: list[Design], largest: Mapping[str, int]) -> list[Group]:
    """The groups, in order of their first design. The keys of `largest` are traced, as floats are."""
    found: dict[Hashable, tuple[list, list, Design]] = {}
    maxima = {f"{name}_max": value for name, value in largest.items()}
    for number, design in enumerate(designs):
        design = jax.tree.map(as_python, design) | maxima
        marked = jax.tree.map(lambda leaf: FLOAT if isinstance(leaf, float) else leaf, design)
        marks, tree = jax.tree.flatten(marked | dict.fromkeys(largest, WHOLE))
        key = tree, *((type(leaf), id(leaf) if hasattr(leaf, "shape") else leaf) for leaf in marks)
        numbers, floats, _ = found.setdefault(key, ([], [], jax.tree.unflatten(tree, marks)))
        numbers.append(number)
        floats.append([leaf for leaf, mark in zip(jax.tree.leaves(design), marks) if is_mark(mark)])
    return [
        Group(numbers, np.array(floats, float), template, key) for key, (numbers, floats, template) in found.items()
    ]


def is_mark(leaf: float | int | str) -> bool:
    """Whether a template's value stands for a traced number."""
    return isinstance(leaf, str) and leaf in (FLOAT, WHOLE)


def filled(template: Design, floats: Array | np.ndarray) -> Design:
    """A design again, with these numbers. They stay weakly typed, as Python's are."""
    values = iter(floats)

    def fill(leaf: float | int | str) -> object:
        return jax.lax.full_like(0.0 if leaf == FLOAT else 0, next(values)) if is_mark(leaf) else leaf

    return jax.tree.map(fill, template)

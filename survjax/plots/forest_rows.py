"""Coefficients as the rows of a forest plot: under their terms, with readable names and reference levels."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding

_BLANK = np.nan, np.nan, np.nan


def _plain(term: str) -> str:
    """Without the functions that only say how a column is coded."""
    bare = re.sub(r"\b(?:factor|C|relevel|cut)\(([^(),]+)(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", term)
    return re.sub(r"^I\((.*)\)$", r"\1", term) if bare == term else _plain(bare)


def _readable(name: str) -> str:
    parts = re.split(r":(?![^\[]*\])(?![^(]*\))", name)
    return " \N{MULTIPLICATION SIGN} ".join(_plain(re.sub(r"\[(?:T\.)?(.*)\]$", r": \1", part)) for part in parts)


def _levels(coding: Coding, term: str) -> list[tuple[str, int | None]] | None:
    """If the term is one factor against a reference: each level, with its place among the term's columns."""
    for (code, reduced), *others in coding.design.blocks:
        variable = coding.design.variables[code]
        if not others and reduced and variable.levels and coding.formula.label(code) == term:
            sources = variable.coded(True).sources
            if all(isinstance(source, int) and source >= 0 for source in sources):
                return [
                    (
                        f"{level:.10g}" if isinstance(level, float) else str(level),
                        sources.index(k) if k in sources else None,
                    )
                    for k, level in enumerate(variable.levels)
                ]
    return None


def _rows(values: np.ndarray, names: tuple[str, ...], coding: Coding | None) -> Iterator[tuple]:
    terms = {} if coding is None else coding.design.term_columns
    covered = sum(map(len, terms.values()))
    for term, columns in [*terms.items(), *((name, (k,)) for k, name in enumerate(names) if k >= covered)]:
        levels = _levels(coding, term) if coding and term in terms else None
        if levels is None and len(columns) == 1:
            yield _readable(names[columns[0]]), 0, "estimate", *values[columns[0]]
            continue
        if levels is None and re.search(r"\b(rcs|ns|bs|poly|cr|cc|cs)\(", term):  # a basis column means nothing alone
            yield _readable(term), 0, "curve", *_BLANK
            continue
        yield _readable(term), 0, "heading", *_BLANK
        for label, place in levels or [(_within(names[column], term), k) for k, column in enumerate(columns)]:
            yield (label, 1, "reference", *_BLANK) if place is None else (label, 1, "estimate", *values[columns[place]])


def _within(name: str, term: str) -> str:
    """A column's name under its term's heading."""
    if ":" not in term:
        return re.sub(r"^\[(?:T\.)?(.*)\]$", r"\1", name.removeprefix(term))
    return _readable(name).replace(": ", "=").replace(" \N{MULTIPLICATION SIGN}", ",")


def forest_rows(values: np.ndarray, groups: list[tuple[Any, np.ndarray, tuple]], coding: Coding | None) -> pd.DataFrame:
    """Args: values: estimates with their limits. groups: each a title or None, its places, and their names."""
    rows = []
    for title, places, names in groups:
        rows += [] if title is None else [(title, 0, "heading", *_BLANK)]
        rows += [
            (label, depth + (title is not None), *rest) for label, depth, *rest in _rows(values[places], names, coding)
        ]
    return pd.DataFrame(rows, columns=["label", "depth", "kind", "estimate", "lower", "upper"])

"""Coefficients as the rows of a forest plot: under their terms, with readable names and reference levels."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding
from survjax.frames.formula.inspection import SPLINES
from survjax.frames.formula.terms import part_of

_BLANK = np.nan, np.nan, np.nan


def _plain(term: str) -> str:
    """Without the functions that only say how a column is coded."""
    bare = re.sub(r"\b(?:factor|C|relevel|cut)\(([^(),]+)(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", term)
    return re.sub(r"^I\((.*)\)$", r"\1", term) if bare == term else _plain(bare)


def readable(name: str) -> str:
    """A column or a term as a reader would name it."""
    parts = re.split(r":(?![^\[]*\])(?![^(]*\))", name)
    return " \N{MULTIPLICATION SIGN} ".join(_plain(re.sub(r"\[(?:T\.)?(.*)\]$", r": \1", part)) for part in parts)


def _levels(coding: Coding, term: str) -> list[tuple[str, int | None]] | None:
    """If the term is one factor against a reference: each level, with its place among the term's columns."""
    for block in coding.design.blocks:
        codes = tuple(code for code, _ in block)
        variable, is_alone = coding.design.variables[codes[-1]], len(block) == 1 + bool(part_of(codes))
        if is_alone and block[-1][1] and variable.levels and coding.formula.label(":".join(codes)) == term:
            sources = variable.coded(True).sources
            if all(isinstance(source, int) and source >= 0 for source in sources):
                labels = [f"{level:.10g}" if isinstance(level, float) else str(level) for level in variable.levels]
                return [(label, sources.index(k) if k in sources else None) for k, label in enumerate(labels)]
    return None


class Row(NamedTuple):
    """One line of a table of coefficients."""

    label: str
    depth: int
    kind: str  # heading, reference, curve or estimate
    places: tuple[int, ...] = ()  # of its coefficient; or of all those of its term
    is_level: bool = False  # of a factor, whose columns are indicators


def labelled_rows(names: tuple[str, ...], coding: Coding | None) -> Iterator[Row]:
    """The lines of these coefficients, of which the formula's come first."""
    terms = {} if coding is None else coding.design.term_columns
    covered = sum(map(len, terms.values()))
    parts = {coding.formula.label(term[0]) for term in coding.formula.terms if part_of(term)} if coding else set()

    def shown(name: str) -> str:
        part, _, rest = name.partition(":")
        return f"{part}: {readable(rest)}" if part in parts and rest else readable(name)

    for term, columns in [*terms.items(), *((name, (k,)) for k, name in enumerate(names) if k >= covered)]:
        levels = _levels(coding, term) if coding and term in terms else None
        if levels is None and len(columns) == 1:
            yield Row(shown(names[columns[0]]), 0, "estimate", columns)
            continue
        if levels is None and re.search(rf"\b({'|'.join(SPLINES)})\(", term):  # a basis column means nothing alone
            yield Row(shown(term), 0, "curve", columns)
            continue
        yield Row(shown(term), 0, "heading", columns)
        for label, place in levels or [(_within(names[column], term), k) for k, column in enumerate(columns)]:
            kind, own = ("reference", columns) if place is None else ("estimate", (columns[place],))
            yield Row(label, 1, kind, own, levels is not None)


def _within(name: str, term: str) -> str:
    """A column's name under its term's heading."""
    if ":" not in term:
        return re.sub(r"^\[(?:T\.)?(.*)\]$", r"\1", name.removeprefix(term))
    return readable(name).replace(": ", "=").replace(" \N{MULTIPLICATION SIGN}", ",")


def forest_rows(
    values: np.ndarray,
    groups: Sequence[tuple[str | None, np.ndarray, tuple[str, ...]]],
    coding: Coding | None,
    curved: Collection[int] = (),
) -> pd.DataFrame:
    """Args: values: estimates with their limits. groups: each a title or None, its places, and their names.
    curved: the places of coefficients whose ratio changes with time.
    """
    rows: list[tuple] = []
    for title, places, names in groups:
        rows += [] if title is None else [(title, 0, "heading", *_BLANK)]
        for row in (row for row in labelled_rows(names, coding) if places[row.places[0]] >= 0):
            own = values[places[row.places[0]]] if row.kind == "estimate" else _BLANK
            kind = "curve" if row.kind == "estimate" and places[row.places[0]] in curved else row.kind
            rows.append((row.label, row.depth + (title is not None), kind, *own))
    return pd.DataFrame(rows, columns=["label", "depth", "kind", "estimate", "lower", "upper"])

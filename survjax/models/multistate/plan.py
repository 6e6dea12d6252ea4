"""Which terms each transition has, and which coefficients and baselines it shares with others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survjax.frames.formula.parser import parse
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Table
from survjax.frames.strata import as_pairs
from survjax.frames.table import as_table
from survjax.messages import show

_MAX_CELLS = 3 * 10**8


class Plan(NamedTuple):
    """What each transition has, and with which others it shares that. A group is named by its first member."""

    titles: tuple[str, ...]
    terms: tuple[tuple[Term, ...], ...]
    common: dict[str, np.ndarray]  # for a term's label: (transitions,) the groups with one coefficient
    baselines: np.ndarray  # (transitions,) the groups with proportional baselines

    def with_terms(self, before: tuple[Term, ...], after: Sequence[Term]) -> "Plan":
        """For a formula whose terms have changed. A new one goes to the transitions that lose any."""
        added = [term for term in after if term not in before]
        kept = [[term for term in own if term in after] for own in self.terms]
        return self._replace(
            terms=tuple((*own, *(added if len(own) < len(old) else ())) for own, old in zip(kept, self.terms))
        )


def with_all_terms(formula: str, terms: Mapping | None) -> str:
    """The formula with the terms of every transition."""
    if not isinstance(terms or {}, Mapping) or not all(isinstance(own, str) for own in (terms or {}).values()):
        raise TypeError("terms must be a dict whose values are the right sides of formulas, such as 'age + sex'.")
    if not isinstance(formula, str):
        return formula  # for `build_frame` to refuse
    return " + ".join([formula, *(f"({own.lstrip(' ~')})" for own in (terms or {}).values())])


def read_terms(frame: ModelFrame, data: Table, formula: str, own: str | None) -> tuple[Term, ...]:
    """Those of the frame's terms that the formula has, or that are a transition's `own`."""
    whole = frame.coding.formula
    text = formula if own is None else f"{formula.partition('~')[0]}~ {own.lstrip(' ~')}"
    parsed = parse(text, tuple(map(str, as_table(data).columns)))
    if own is not None and [name for name, _ in parsed.specials if name != "no intercept"]:
        raise ValueError(f"{own!r} holds a special term, which applies to all. Put it in the formula itself.")
    labels = {frozenset(map(parsed.label, term)) for term in parsed.terms}
    return tuple(term for term in whole.terms if frozenset(map(whole.label, term)) in labels)


def separate(frame: ModelFrame, titles: tuple[str, ...]) -> Plan:
    """Every transition has every term, and shares nothing."""
    return Plan(titles, (frame.coding.formula.terms,) * len(titles), {}, np.arange(len(titles)))


def owners_of(frame: ModelFrame, frames: list[ModelFrame], plan: Plan) -> np.ndarray:
    """For each transition and column, the first transition that has the same coefficient; -1 if it has none."""
    for title, own in zip(plan.titles, frames):
        if odd := [name for name in own.names if name not in frame.names]:
            raise ValueError(
                f"The terms of {title} make the columns {show(odd)}, where the others' would not. Give an interaction "
                "its main effects in every formula that has it."
            )
    has = np.array([np.isin(frame.names, own.names) for own in frames])
    owners = np.where(has, np.arange(len(frames))[:, None], -1)
    for label, groups in plan.common.items():
        for k in frame.coding.design.term_columns.get(label, ()):
            firsts = [np.argmax(has[:, k] & (groups == group)) for group in groups]
            owners[:, k] = np.where(has[:, k], firsts, -1)
    return owners


def stacked_transitions(
    frame: ModelFrame,
    rows: np.ndarray,
    transition: np.ndarray,
    plan: Plan,
    columns: np.ndarray,
    intercepts: np.ndarray,
    names: list[str],
) -> ModelFrame:
    """Each baseline is a stratum (Putter, Fiocco and Geskus 2007)."""
    if len(rows) * len(names) > _MAX_CELLS:
        raise ValueError(f"Rows x transitions x coefficients is past the limit of {_MAX_CELLS:,}. Share fewer.")
    X = np.zeros((len(names), len(rows))).T
    for e in np.unique(transition):
        own, has = np.flatnonzero(transition == e), columns[e] >= 0
        X[np.ix_(own, columns[e, has])] = frame.X[np.ix_(rows[own], has)]
        if intercepts[e] >= 0:
            X[own, intercepts[e]] = 1
    copies = (frame if frame.estimation is None else frame.with_units()).subset(rows).with_matrix(X, names)
    strata = np.unique(as_pairs(plan.baselines[transition], frame.stratum_codes[rows]), return_inverse=True)[1]
    return replace(copies, status=copies.status == transition + 1, strata=strata)

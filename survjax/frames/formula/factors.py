"""The functions of a formula that make factors."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

from survjax.frames.formula.operators import Operand, as_value_of
from survjax.frames.formula.values import Call, Factor
from survjax.frames.inputs import Label, Numbers
from survjax.frames.levels import as_factor, find_levels, known_codes, level_codes, used_levels
from survjax.frames.table import as_numbers, read_column
from survjax.messages import counted, show

MAX_LEVELS = 1000


def _declared(values: pd.Series) -> Factor:
    return values if isinstance(values, Factor) else Factor(as_factor(read_column(pd.Series(values))))


def _listed(values: Operand) -> list:
    return list(values) if np.ndim(values) or isinstance(values, range) else [values]


def _labelled(codes: np.ndarray, labels: list, ordered: bool) -> pd.Categorical:
    """Levels with the same label are merged."""
    places, distinct = pd.factorize(pd.Index(labels))
    return pd.Categorical.from_codes(np.append(places, -1)[codes], distinct, ordered)


def factor(
    call: Call,
    x: object,
    levels: Iterable[Label] | None = None,
    labels: list | None = None,
    ordered: bool | None = None,
) -> Factor:
    """R's factor(). The first level is the reference, and a value that `levels` leaves out is missing."""
    values = _declared(x).column()
    ordered = bool(values.ordered if ordered is None else ordered)
    if levels is None and labels is None and not ordered:
        return Factor(values.as_unordered())
    if levels is None:
        known = call.remember("levels", lambda: list(used_levels(values).categories))
        codes = known_codes(call.label, values, known)
    else:
        known = call.remember("listed", lambda: _listed(levels))
        if len(set(known)) < len(known):
            raise ValueError("a level is listed twice.")
        codes, left_out = level_codes(values, known)
        if left_out:
            call.warn(f"{show(left_out)} is not among its levels, and counts as missing.")
    names = known if labels is None else _listed(labels)
    if len(names) == 1 < len(known):
        names = [f"{names[0]}{k + 1}" for k in range(len(known))]
    if len(names) != len(known):
        raise ValueError(f"give one label for each of the levels {show(known)}, not {len(names)}.")
    return Factor(_labelled(codes, names, ordered), keeps_unused=levels is not None)


def relevel(call: Call, x: object, ref: int | str) -> Factor:
    """R's relevel(): the same factor, with this reference level."""
    declared = _declared(x)
    levels = declared.values.categories

    def learn() -> np.generic | str:
        present = levels if declared.keeps_unused else used_levels(declared.values).categories
        if (place := find_levels([ref], present)[0]) < 0:
            raise ValueError(f"the reference {ref!r} is not among the levels {show(present)}.")
        return present[place]

    [place] = find_levels([call.remember("reference", learn)], levels)
    return declared._replace(reference=None if place < 0 else levels[place], contrasts=None)


def with_contrasts(
    call: Call,
    data: pd.Series | Factor,
    contrasts: object = None,
    *,
    levels: list | None = None,
    spans_intercept: bool = True,
) -> Factor:
    """C(): a factor under one of formulaic's codings, or under a matrix of contrasts."""
    declared = _declared(data) if levels is None else factor(call, data, levels)
    declared = declared._replace(spans_intercept=spans_intercept)
    if contrasts is None:
        return declared
    from formulaic.transforms.contrasts import UNSET, Contrasts, CustomContrasts, TreatmentContrasts

    contrasts = contrasts() if callable(contrasts) else contrasts
    if isinstance(contrasts, TreatmentContrasts) and contrasts.base is not UNSET:
        return relevel(call, declared, contrasts.base)
    declared = declared._replace(values=declared.column(), reference=None)
    return declared._replace(contrasts=contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts))


def hashed(call: Call, x: object, levels: int, spans_intercept: bool = False) -> Factor:
    """formulaic's hashed(): so many levels, among which the values are shared out by a hash."""
    from formulaic.transforms import hashed

    codes = hashed(x, levels).__wrapped__
    return factor(call, codes, range(min(levels, MAX_LEVELS + 1)))._replace(spans_intercept=spans_intercept)


def crossed(call: Call, *columns: pd.Series) -> Factor:
    """strata() as a factor, for interactions with it: a level for each combination that occurs."""
    if len(columns) == 1:
        return Factor(_declared(columns[0]).column())
    parts = [used_levels(_declared(column).column()) for column in columns]
    known = call.remember("levels", lambda: [list(part.categories) for part in parts])
    codes = np.column_stack([known_codes(call.label, part, levels) for part, levels in zip(parts, known)])
    combinations, places = np.unique(codes, axis=0, return_inverse=True)
    names = [
        ", ".join(str(levels[code]) for levels, code in zip(known, row)) if min(row) >= 0 else None
        for row in combinations
    ]
    return Factor(pd.Categorical(names)[places.ravel()])


def cut(
    call: Call,
    x: pd.Series,
    breaks: Numbers,
    labels: bool | list | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Factor | pd.Series:
    """R's cut(): the interval in which each value lies. A value outside all of them is missing."""
    x = as_numbers(read_column(pd.Series(x)), call.label, pd.RangeIndex(len(x)), allow_missing=True)
    edges = np.array(call.remember("breaks", lambda: _breaks(x, breaks).tolist()))
    limits = np.array([as_value_of(x, edge) for edge in edges.tolist()])
    codes = np.searchsorted(limits, x, "left" if right else "right") - 1
    if include_lowest:
        open_end, interval = (limits[0], 0) if right else (limits[-1], len(edges) - 2)
        codes[x == open_end] = interval
    codes[codes >= len(edges) - 1] = -1
    if outside := int(((codes < 0) & ~np.isnan(x)).sum()):
        call.warn(f"the value is outside the breaks in {counted(outside, 'row')}, and counts as missing.")
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1) if (codes < 0).any() else codes + 1)
    names = _interval_names(edges, include_lowest, right, dig_lab) if labels is None else _listed(labels)
    if len(names) != len(edges) - 1:
        raise ValueError(f"give one label for each of the {len(edges) - 1} intervals, not {len(names)}.")
    return Factor(_labelled(codes, names, ordered_result))


def _breaks(x: np.ndarray, breaks: Numbers) -> np.ndarray:
    if np.size(breaks) > 1:
        edges = np.sort(np.asarray(breaks, float))
    elif 2 <= (count := np.ravel(breaks)[0]) <= MAX_LEVELS:
        low, high = np.nanmin(x), np.nanmax(x)
        edges = np.linspace(low, high, int(count) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    else:
        raise ValueError(f"give the breaks, or a number of intervals from 2 to {MAX_LEVELS:,}.")
    if not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"the breaks {show(edges)} must be different numbers.")
    return edges


def _interval_names(edges: np.ndarray, include_lowest: bool, right: bool, least_digits: int) -> list[str]:
    for digits in range(least_digits, max(least_digits, 17) + 1):
        shown = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(shown)) == len(shown):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(shown)]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names

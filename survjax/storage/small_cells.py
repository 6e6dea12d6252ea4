"""The parts of a model that rest on so few patients that its file would tell of them."""

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding
from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.formula.values import Basis
from survjax.frames.frame import ModelFrame
from survjax.frames.levels import as_factor
from survjax.frames.rows.subjects import subject_codes
from survjax.frames.strata import as_pairs
from survjax.storage.coding import stored_kinds


def _subjects_by_code(frame: ModelFrame, codes: np.ndarray) -> np.ndarray:
    """How many subjects have each code from 0. With no id=, a row that starts where another stops is no new subject."""
    subject = subject_codes(frame)
    if subject is not None:
        return np.bincount(np.unique(as_pairs(codes, subject)).real.astype(int))
    if frame.start is None:
        return np.bincount(codes)
    return np.bincount(codes, ~np.isin(as_pairs(codes, frame.start), as_pairs(codes, frame.time))).astype(int)


def count_subjects(frame: ModelFrame, marked: np.ndarray) -> int:
    """Of the marked rows."""
    return int(_subjects_by_code(frame, marked.astype(int))[1:].sum())


def small_cells(frame: ModelFrame, coding: Coding, fewest: int) -> list[str]:
    """In words, the strata, levels and values in a file's `coding` that fewer than so many subjects have."""

    def is_rare(*parts: np.ndarray) -> bool:
        codes = pd.DataFrame(dict(enumerate(parts))).groupby(list(range(len(parts)))).ngroup().to_numpy()
        return bool(_subjects_by_code(frame, codes).min() < fewest)

    def has_few_events(*parts: np.ndarray) -> bool:
        """Of some kind, in some combination. The sum of a covariate over the events can be worked out."""
        table = pd.DataFrame(dict(enumerate((frame.status, *parts))))[frame.status > 0]
        codes = table.groupby(list(table)).ngroup().to_numpy()
        owners = subject_codes(frame)
        units = np.arange(len(codes)) if owners is None else owners[frame.status > 0]
        return bool(np.bincount(np.unique(as_pairs(codes, units)).real.astype(int)).min() < fewest)

    formula, found = coding.formula, []
    if coding.strata is not None and is_rare(frame.stratum_codes):
        found.append(f"a stratum of {', '.join(coding.strata.names)}")
    elif coding.strata is not None and has_few_events(frame.stratum_codes):
        found.append(f"the events in a stratum of {', '.join(coding.strata.names)}")
    for name, kind in stored_kinds(coding).items():
        if kind.levels is not None and name in frame.variables and is_rare(frame.variables[name].codes):
            found.append(f"a level of {name}")
    rows, groups = Evaluator(formula, frame.variables, frame.index, coding.memory), {}
    for code in formula.factors:
        label = formula.label(code)
        if coding.design.variables[code].levels is not None:
            groups[code] = as_factor(rows.column(code)).codes
            found += [f"a level of {label}"] * is_rare(groups[code])
        elif not isinstance(rows.term(code), Basis):
            # A number that nearly all share, as a rare mutation's 0, singles the others out as a level would.
            values = rows.numbers(code)
            differs = values != np.sort(values)[len(values) // 2]
            found += [f"a value of {label}"] * (0 < count_subjects(frame, differs) < fewest)
            if differs.any() and np.ptp(values[differs]) == 0:
                groups[code] = differs
    for term in formula.terms:
        if len(parts := [groups[code] for code in term if code in groups]) > 1 and is_rare(*parts):
            found.append(f"a combination in {formula.label(':'.join(term))}")
        elif 0 < len(parts) < len(term) and has_few_events(*parts):
            found.append(f"the events behind a slope in {formula.label(':'.join(term))}")
    return list(dict.fromkeys(found))

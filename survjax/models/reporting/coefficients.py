"""A regression's coefficients as a `Report`."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.exposure import time_limits
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.subjects import seem_histories
from survjax.models.reporting.report import Report, read_labels
from survjax.plots.forest_rows import Row, labelled_rows
from survjax.printing import interval_text, rounded_p


def failures(frame: ModelFrame, cause: int | None) -> np.ndarray:
    """Marks the rows that are not censored on the right; or those of the cause with this number, from 0."""
    return np.isfinite(time_limits(frame)[1]) if cause is None else frame.status == cause + 1


def counter(frame: ModelFrame, cause: int | None) -> Callable[[np.ndarray], tuple[int, int]]:
    """From marks of some rows to their subjects and events. Args: cause: its number from 0."""
    events = failures(frame, cause)
    sampling = Sampling(frame)
    exposed = True if frame.exposed is None else frame.exposed[:, cause or 0]

    def count(marked: np.ndarray) -> tuple[int, int]:
        marked = marked & exposed
        return sampling.count(marked), sampling.count(marked & events, as_subjects=False)

    return count


def _marks(row: Row, frame: ModelFrame) -> np.ndarray | None:
    """The fitted rows that a line speaks of."""
    if not row.is_level:
        return np.ones(len(frame), bool) if row.depth == 0 and row.kind != "heading" else None
    return frame.X[:, list(row.places)].any(axis=1) ^ (row.kind == "reference")


def coefficient_report(
    values: np.ndarray,
    groups: Sequence[tuple[str | None, np.ndarray, tuple[str, ...]]],
    heading: str,
    coding: Coding | None,
    frames: Sequence[ModelFrame],
    joint_p: Callable[[np.ndarray], float] | None,
    labels: dict | None,
    digits: int | None,
    timed: Mapping[int, np.ndarray] | None = None,
) -> Report:
    """The lines of `forest_rows`, with counts and tests.

    Args:
        values: each coefficient's estimate, limits and p-value.
        frames: the fitted rows, whose counts are averaged if there are several.
        joint_p: tests some coefficients together. None for a lasso, of which only the selected terms are shown.
        timed: for a column whose effect changes with time, the places of that change. The two are tested together,
            since the first alone is the effect at a time of 1, and so depends on the unit.
    """
    timed = timed or {}
    changes = [place for own in timed.values() for place in own]
    lines: list[tuple[str, str | None, int, list[str]]] = []
    for number, (title, places, names) in enumerate(groups):
        counters = [counter(frame, None if title is None else number) for frame in frames]
        lines += [] if title is None else [(title, None, 0, [""] * 4)]
        term, is_shown = None, True
        for row in labelled_rows(names, coding):
            own = places[list(row.places)]
            if row.depth == 0:
                term = row.label
                is_shown = joint_p is not None or bool((values[own, 0] != 1).any())
            if not is_shown or (own < 0).any() or own[0] in changes:
                continue
            counts = [
                count(marks) for count, frame in zip(counters, frames) if (marks := _marks(row, frame)) is not None
            ]
            cells = [f"{count:,.0f}" for count in np.mean(counts, axis=0)] if counts else ["", ""]
            with_changes = np.concatenate([own, *(timed[place] for place in own if place in timed)])
            if row.kind == "estimate":
                estimate, lower, upper, p = values[own[0]]
                # A coefficient with a test but no ratio is one part of an effect that changes with time.
                text = "changes with time" if np.isnan(estimate) and np.isfinite(p) else ""
                p = joint_p(with_changes) if joint_p and own[0] in timed else p
                text = text or interval_text(estimate, lower, upper, digits)
                cells += ["not estimable", ""] if np.isinf(upper) else [text, rounded_p(p)]
            else:
                is_tested = joint_p is not None and row.kind != "reference" and len(own) > 1
                text = {"heading": "", "reference": "reference", "curve": "a curve"}[row.kind]
                cells += [text, rounded_p(joint_p(with_changes)) if joint_p and is_tested else ""]
            lines.append((row.label, term if row.depth else None, row.depth + (title is not None), cells))
    if not lines:
        raise ValueError("The model has no coefficients to report. Put a term in the formula.")
    rename = read_labels(labels, [label if term is None else (term, label) for label, term, *_ in lines])
    table = pd.DataFrame(
        [[rename(label, term), *cells] for label, term, _, cells in lines],
        columns=[
            "Term",
            "Rows" if any(own.cluster is None and seem_histories(own) for own in frames[:1]) else "n",
            "Events",
            heading,
            "p",
        ],
    )
    return Report(table.loc[:, (table != "").any()], tuple(depth for *_, depth, _ in lines))

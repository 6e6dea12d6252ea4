"""Which lines and panels a study's figures have."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax import plots
from survjax.messages import show
from survjax.studies.config import StudyError
from survjax.studies.performance import MEASURES, OWN_COLUMNS, SUMMARY_COLUMNS, Sample, critical_value, require_truth

_NAMES = {"empirical_se": "Empirical SE", "model_se": "Model SE", "se_error": "Relative error of the SE", "mse": "MSE"}


class Layout(NamedTuple):
    """The user's choices: the key along the axis, and the one or two that make the panels."""

    by: str
    panels: str | Iterable[str] | None
    ax: plots.Axes | None
    style: dict


def _column(name: str, keys: pd.DataFrame, argument: str) -> str:
    """A design's key goes by its own name, even where a table has renamed it."""
    for column in (name, f"design_{name}"):
        if isinstance(name, str) and column in keys:
            return column
    raise StudyError(f"{argument} must be one of {show(keys.columns, 20)}, not {name!r}.")


def _plot(
    keys: pd.DataFrame, values: pd.Series, mcse: pd.Series, target: float | None, layout: Layout
) -> plots.Axes | np.ndarray:
    """A line for each combination of the keys that vary and have no other use. The last key names the method."""
    by, method = _column(layout.by, keys, "by"), keys.columns[-1]
    named = [layout.panels] if isinstance(layout.panels, str) else layout.panels
    panels = [] if named is None else [_column(name, keys, "panels") for name in named]
    if len(panels) > 2 or len({by, *panels}) <= len(panels):
        raise StudyError(f"panels must be one key, or two for rows and columns, other than {layout.by!r}.")
    text = keys.map(lambda value: f"{value:g}" if isinstance(value, float) else str(value))
    varying = [key for key in keys if key not in (by, *panels) and text[key].nunique() > 1]
    named_text = text.apply(lambda column: column if column.name == method else f"{column.name} = " + column)
    labels = [", ".join(row) for row in named_text[varying].to_numpy()]
    along = keys[by] if keys[by].dtype.kind in "iuf" else text[by]
    points = plots.Points(along, values, mcse, pd.Series(labels, keys.index))
    if not panels:
        return plots.performance(points, target, layout.ax, layout.style)
    return plots.performance_panels(points, named_text[panels], target, layout.ax, layout.style)


def plot_measure(rows: pd.DataFrame, measure: str, level: float, layout: Layout) -> plots.Axes | np.ndarray:
    """Of the table that `performance` gives."""
    if measure not in MEASURES:
        raise StudyError(f"measure must be one of {show(MEASURES, 20)}. For a statistic's mean, use .plot().")
    require_truth(measure, rows.get(measure))
    target = {"bias": 0, "se_error": 0, "coverage": level}.get(measure)
    values = rows[measure].rename(_NAMES.get(measure, measure.capitalize()))
    keys = rows[[*(key for key in rows if key.removesuffix("_mcse") not in OWN_COLUMNS), "method"]]
    return _plot(keys, values, rows[f"{measure}_mcse"], target, layout)


def plot_means(table: pd.DataFrame, statistic: str, layout: Layout) -> plots.Axes | np.ndarray:
    """Of a result's own table. A name that is no statistic's stands for all those that end in it."""
    known, chosen = list(table["statistic"].unique()), []
    for name in [statistic] if isinstance(statistic, str) else statistic:
        if not (found := [name] if name in known else [own for own in known if own.endswith(f".{name}")]):
            raise StudyError(f"There is no statistic {name!r}. The statistics are {show(known, 20)}.")
        chosen += found
    if not chosen:
        raise StudyError(f"Name at least one of the statistics {show(known, 20)}.")
    rows = pd.concat([table[table["statistic"] == name] for name in dict.fromkeys(chosen)], ignore_index=True)
    keys = rows[[*table.columns.difference(SUMMARY_COLUMNS, sort=False), "statistic"]]
    endings = {name.partition(".")[2] or name for name in chosen}
    if len(endings) == 1 and len(chosen) > 1:
        keys = keys.assign(statistic=keys["statistic"].str.partition(".")[0])
    title = "Mean"
    if len(endings) == 1:
        title += f" of {chosen[0] if len(chosen) == 1 else endings.pop()}"
    return _plot(keys, rows["mean"].rename(title), rows["mcse"], None, layout)


def plot_zip(found: list[Sample], level: float, ax: plots.Axes | None, style: dict) -> plots.Axes:
    """The intervals of the one sample."""
    if len(found) > 1 or not np.isfinite(found[0].se).any():
        raise StudyError("A zip plot shows one method's intervals. Name its estimate and se in full, such as 'cox.b'.")
    [sample] = found
    return plots.zipped(sample.estimate - sample.truth, critical_value(level) * sample.se, level, ax, style)

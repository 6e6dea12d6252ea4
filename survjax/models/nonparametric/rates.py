"""`person_years`: events, time at risk and rates, by group and by bands of time or age."""

import re
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from survjax.core.inference.tails import critical_value
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import Numbers, PerRow, Table
from survjax.frames.rows.intervals import read_cuts, split_at
from survjax.frames.table import as_numbers, as_table, read_argument
from survjax.messages import show, show_rows, warn

_ADULT, _OLDEST = 18, 125
_FIRST_YEAR, _LAST_YEAR = 1800, 2100


def person_years(
    formula: str,
    data: Table,
    weights: PerRow | None = None,
    *,
    cuts: Numbers | None = None,
    bands: Mapping[str, Numbers] | None = None,
    per: float = 1,
    level: float = 0.95,
    merge_times: bool = True,
) -> pd.DataFrame:
    """The rows `n`, `events`, `time` at risk and `rate` of each group, with Garwood's (1936) exact Poisson limits.

    The index holds the groups and bands. Bands are closed on the right, and the outer ones are open, so that no time is
    lost. Time is in the formula's unit: for years from days, write Surv(days / 365.25, status).

    Args:
        formula: such as "Surv(years, dead) ~ sex", or "~ 1".
        weights: counts of identical rows.
        cuts: the times that part the follow-up into periods.
        bands: from columns that advance with time, such as age or calendar year, to their cut points. Each holds the
            value at time 0, in the unit of time. A row's time is shared among the bands that it passes through. The
            column at which the rows start gives bands of the time scale itself.
        per: give rates per so many units of time, such as 1000.

    >>> import survjax as sj
    >>> data = sj.datasets.load("rotterdam")
    >>> sj.person_years("Surv(dtime / 365.25, death) ~ 1", data, bands={"age": [60]}, per=1000)["rate"].round().tolist()
    [49.0, 73.0]
    """
    from scipy.special import gammaincinv

    critical_value(level)
    if np.ndim(per) or isinstance(per, str) or not 0 < per < np.inf:
        raise ValueError(f"per must be one positive number, such as 1000, not {per!r}.")
    if not isinstance(bands or {}, Mapping):
        raise TypeError("bands must be a dict from columns to their cut points, such as {'age': [50, 60, 70]}.")
    frame = build_frame(formula, data, weights, merge_times=merge_times, specials=("strata",), groups=True)
    if (fractional := (frame.case_weights % 1 != 0) | (frame.estimation is not None)).any():
        kind = "estimated" if frame.estimation else "fractional"
        raise ValueError(
            f"Exact limits need counts, but the weights are {kind} in {show_rows(frame.index, fractional)}. Use "
            "competing_risks with model='piecewise', whose rates have robust errors."
        )
    scales = [] if cuts is None else [("period", np.zeros(len(frame)), read_cuts(cuts))]
    for name, own in (bands or {}).items():
        origins = as_numbers(read_argument(as_table(data), "bands", name)[1][frame.kept], name, frame.index)
        origins = _at_time_zero(frame, str(name), origins)
        _check_units(frame, str(name), origins)
        scales.append((name, origins, read_cuts(own)))
    table = _totals(frame, scales)
    events = table["events"].to_numpy()
    time = table["time"].to_numpy() / per
    tail = (1 - level) / 2
    if (is_empty := time == 0).any():
        warn(f"{show(table.index[is_empty])} has no time at risk, and so no rate. Check its times, or merge groups.")
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.where(events > 0, gammaincinv(events, tail), 0)
        upper = gammaincinv(events + 1, 1 - tail)
        return table.assign(rate=events / time, lower=lower / time, upper=upper / time)


def _at_time_zero(frame: ModelFrame, name: str, values: np.ndarray) -> np.ndarray:
    """A band's column, unless that is where the rows start or stop: the bands are then of the time scale itself."""
    if any(times is not None and np.allclose(values, times, 1e-7, 0) for times in (frame.start, frame.time)):
        return np.zeros(len(frame))
    formula = frame.coding.formula
    if frame.start is not None and name in formula.variables(formula.response[0]):
        raise ValueError(
            f"The rows' start rests on {name!r}, so bands of it would count it twice. For bands of the time scale "
            "itself, give cuts=."
        )
    return values


def _check_units(frame: ModelFrame, name: str, origins: np.ndarray) -> None:
    """Ages or calendar years that follow-up takes past belief: the times are then in days or months."""
    if re.search("day|week|month", name.lower()):
        return
    if re.search(r"(?<![a-z])age", name.lower()) and _ADULT <= origins.max() <= _OLDEST:
        limit = _OLDEST
    elif origins.min() >= _FIRST_YEAR and origins.max() <= _LAST_YEAR:
        limit = _LAST_YEAR
    else:
        return
    if (reached := (origins + frame.time).max()) > limit:
        raise ValueError(
            f"{name!r} seems to be in years, but follow-up takes it to {reached:.0f}. Give the times in its unit: for "
            "years from days, write Surv(days / 365.25, status). If both are in days, weeks or months, put that word "
            "in the column's name."
        )


def _totals(frame: ModelFrame, scales: list[tuple[str, np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """Args: scales: each one's name, the rows' values at time 0, and its cut points."""
    rows = np.arange(len(frame))
    start = np.zeros(len(frame)) if frame.start is None else frame.start
    stop = frame.time
    is_event, places = frame.status, list[np.ndarray]()
    for _, origins, cuts in scales:
        shift = origins[rows]
        source, band, low, high, is_last = split_at(start + shift, stop + shift, cuts)
        start = low - shift[source]
        stop = np.where(is_last, stop[source], high - shift[source])
        rows = rows[source]
        is_event = is_event[source] & is_last
        places = [*(own[source] for own in places), band]
    keys = _groups(frame, rows)
    keys += [pd.Series(_bands(band, cuts), name=name) for (name, _, cuts), band in zip(scales, places)]
    if len(set(names := [key.name for key in keys])) < len(names):
        raise ValueError(f"The groups and bands, {show(names)}, hold a name twice. Use each column once.")
    weights = frame.case_weights[rows].astype(np.int64)
    pieces = pd.DataFrame({"n": weights, "events": weights * is_event, "time": weights * (stop - start)})
    return pieces.groupby(keys or pd.Series("all", pieces.index, name="group"), observed=True).sum()


def _groups(frame: ModelFrame, rows: np.ndarray) -> list[pd.Series]:
    if (strata := frame.coding.strata) is None:
        return []
    codes = np.unravel_index(strata.keys[frame.stratum_codes[rows]], [len(levels) for levels in strata.levels])
    return [
        pd.Series(pd.Categorical.from_codes(own, levels), name=name)
        for name, levels, own in zip(strata.names, strata.levels, codes)
    ]


def _bands(band: np.ndarray, cuts: np.ndarray) -> pd.Categorical:
    labels = [f"({low:.10g}, {high:.10g}]" for low, high in pairwise(cuts)]
    labels = [f"<= {cuts[0]:.10g}", *labels, f"> {cuts[-1]:.10g}"] if len(cuts) else ["all"]
    return pd.Categorical.from_codes(band, labels, ordered=True)

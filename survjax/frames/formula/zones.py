"""Dates with a time zone. They are held in UTC, and meet text or a calendar in the zone that the fitted column had."""

from datetime import tzinfo

import pandas as pd

from survjax.frames.formula.terms import Formula

Zone = tzinfo | str


def zone_of(series: pd.Series) -> Zone | None:
    """That of a column of dates, under any of pandas' types for them."""
    if series.dtype == object and len(known := series.dropna()[:1]):
        return getattr(known.iloc[0], "tzinfo", None)
    return getattr(getattr(series.dtype, "pyarrow_dtype", series.dtype), "tz", None)


def zones_of(formula: Formula, columns: dict[str, pd.Series]) -> dict[str, dict[str, Zone]]:
    """The columns' zones, as something that a fit learns under each one's alias."""
    named = {name: zone for name, series in columns.items() if (zone := zone_of(series))}
    return {f"_v{k}_": {"zone": named[name]} for k, name in enumerate(formula.columns) if name in named}


def in_zone(series: pd.Series, zone: Zone) -> pd.Series:
    """New dates, which are taken to be in this zone unless they name one."""
    if zone_of(series) or (series.dtype.kind != "M" and pd.api.types.is_numeric_dtype(series)):
        return series
    dates = pd.to_datetime(series, format="ISO8601", errors="coerce")
    if (dates.isna() != series.isna()).any():
        return series  # which gets the message for a column that holds no dates
    return (
        dates
        if zone_of(dates)
        else dates.dt.tz_localize(zone, nonexistent="shift_forward", ambiguous=[True] * len(dates))
    )

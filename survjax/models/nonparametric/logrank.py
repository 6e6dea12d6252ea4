"""Log-rank tests: overall, for trend, pair by pair, and the most extreme of several."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from survjax.core.curves.logrank import ALTERNATIVES, logrank_of_units, max_combo_of_units
from survjax.core.curves.programs import logrank_of_pair
from survjax.core.inference.tails import normal_p
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.maximum import MAX_NORMALS
from survjax.frames.inputs import Numbers
from survjax.messages import show
from survjax.models.inference.chi_square import ChiSquareTest, quadratic_test
from survjax.models.nonparametric.groups import GroupArrays, warn_of_no_test
from survjax.printing import Printable, p_text
from survjax.runtime.jobs import each
from survjax.runtime.programs import run

_MAX_PAIRED_GROUPS = 50
_SIDES = {
    "two-sided": ("two-sided", "largest |z|"),
    "less": ("for a lower hazard", "least z"),
    "greater": ("for a higher hazard", "largest z"),
}


@dataclass(frozen=True, repr=False, eq=False)
class LogRankTest(Printable):
    """The log-rank test, with observed and expected events by group in `table`."""

    table: pd.DataFrame
    chi2: float
    df: float
    p_value: float
    rho: float = 0.0
    gamma: float = 0.0
    robust: bool = False

    def _blocks(self) -> list[str | pd.DataFrame]:
        kind = " for trend" if "score" in self.table else ""
        if self.rho or self.gamma:
            kind += f", with Fleming-Harrington weights (rho = {self.rho:g}, gamma = {self.gamma:g})"
        name = "Robust log-rank" if self.robust else "Log-rank"
        return [self.table, f"{name} test{kind}: {ChiSquareTest(self.chi2, self.df, self.p_value)}"]


@dataclass(frozen=True, repr=False, eq=False)
class MaxComboTest(Printable):
    """The MaxCombo test. `table` has each weighted test alone, with z < 0 if the second group has the lower hazard."""

    table: pd.DataFrame
    correlation: pd.DataFrame
    statistic: float
    p_value: float
    alternative: str
    groups: pd.Index

    def _blocks(self) -> list[str | pd.DataFrame]:
        side, name = _SIDES[self.alternative]
        return [
            f"Fleming-Harrington tests of {self.groups[1]} against {self.groups[0]}",
            self.table,
            f"MaxCombo test, {side}: {name} = {self.statistic:.2f}, {p_text(self.p_value)}",
        ]


def _read_powers(rho: Numbers, gamma: Numbers, several: bool = False) -> list[np.ndarray]:
    """The powers of S and 1 - S. As in R's survdiff, `rho` may be negative."""
    powers = [np.asarray(power) for power in (rho, gamma)]
    is_shaped = powers[0].shape == powers[1].shape and powers[0].ndim == several
    are_numbers = all(power.dtype.kind in "iufb" and np.isfinite(power).all() for power in powers)
    if not (is_shaped and are_numbers and (powers[1] >= 0).all()):
        need = "lists of one length, with a number for each test" if several else "a number each"
        raise ValueError(f"rho and gamma must be {need}, and gamma >= 0; not {rho!r} and {gamma!r}.")
    return [power.astype(float) for power in powers]


def logrank(groups: GroupArrays, rho: float, gamma: float, trend: bool | list) -> LogRankTest:
    """The test of all groups, or of a trend in their scores."""
    powers = _read_powers(rho, gamma)
    found = run(logrank_of_units, *groups.arrays, *powers, groups.units)
    count = len(groups.labels)
    options = (float(rho), float(gamma), groups.sampling is not None)
    table = pd.DataFrame({"observed": found.observed, "expected": found.expected}, groups.labels)
    if not found.df:
        warn_of_no_test("The log-rank test", bool(found.observed.any()))
    if trend is False or trend is None:
        return LogRankTest(table, *groups.test(found.chi2, int(found.df)), *options)
    trend = pd.Series(trend).reindex(groups.labels) if isinstance(trend, Mapping | pd.Series) else trend
    scores = np.arange(1.0, count + 1) if trend is True else np.asarray(trend, float)
    if scores.shape != (count,) or not np.ptp(scores) > 0:
        raise ValueError(f"trend must be True, or a score for each of {show(groups.labels, 20)}, not all alike.")
    contrast = (scores - scores.mean())[None]
    variance = contrast @ found.covariance @ contrast.T
    test = quadratic_test(contrast @ (found.observed - found.expected), variance)
    return LogRankTest(table.assign(score=scores), *groups.test(*test[:2]), *options)


def max_combo(groups: GroupArrays, rho: Numbers, gamma: Numbers, alternative: str) -> MaxComboTest:
    """The test of the second group against the first."""
    if len(groups.labels) != 2:
        raise ValueError(
            f"The MaxCombo test compares two groups, but there are {show(groups.labels)}. Keep the rows of two."
        )
    check_option("alternative", alternative, ALTERNATIVES)
    powers = _read_powers(rho, gamma, several=True)
    if not 0 < np.size(rho) <= MAX_NORMALS:
        raise ValueError(f"Give rho and gamma for from 1 to {MAX_NORMALS} tests, not {np.size(rho)}.")
    found = run(max_combo_of_units, *groups.arrays, *powers, alternative, groups.units)
    if np.isnan(found.p_value):
        warn_of_no_test("The MaxCombo test", bool(groups.risk.event.any()))
    z = np.where(np.diagonal(found.correlation) > 0, found.z, np.nan)
    index = pd.Index([f"FH({early:g}, {late:g})" for early, late in zip(*powers)], name="weights")
    p = normal_p(z)
    if alternative != "two-sided":
        p = np.where((z < 0) == (alternative == "less"), p / 2, 1 - p / 2)
    table = pd.DataFrame({"z": z, "p_value": p}, index)
    correlation = pd.DataFrame(found.correlation, index, index)
    return MaxComboTest(table, correlation, float(found.statistic), float(found.p_value), alternative, groups.labels)


def pairwise(groups: GroupArrays, rho: float, gamma: float, adjust: str | None) -> pd.DataFrame:
    """Each two groups, on their own rows."""
    check_option("adjust", adjust, ("holm", "bonferroni", "fdr", None))
    if len(groups.labels) > _MAX_PAIRED_GROUPS:
        raise ValueError(
            f"{len(groups.labels):,} groups are past the limit of {_MAX_PAIRED_GROUPS} for pairs. Merge some."
        )
    pairs = np.array(list(combinations(range(len(groups.labels)), 2)))
    found = each(logrank_of_pair, pairs, *groups.arrays, *_read_powers(rho, gamma), groups.units)
    tests = [groups.test(chi2, int(df)) for chi2, df in zip(*found)]
    index = pd.MultiIndex.from_arrays([groups.labels[side] for side in pairs.T], names=["group", "versus"])
    table = pd.DataFrame(tests, index)
    if (unknown := table["p_value"].isna()).any():
        warn_of_no_test(f"The test of {show(index[unknown], 3)}", bool(groups.risk.event.any()))
    p = table["p_value"].dropna().sort_values()
    rank = np.arange(1, len(p) + 1)
    adjusted = {"holm": (p * rank[::-1]).cummax(), "bonferroni": p * len(p), "fdr": (p * len(p) / rank)[::-1].cummin()}
    return table.assign(p_adjusted=adjusted.get(str(adjust), p).clip(upper=1))

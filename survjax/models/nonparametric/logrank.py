"""Log-rank tests: overall, for trend, and pair by pair."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.numerics.arrays import check_option
from survjax.core.programs.curves import logrank_of_pair
from survjax.messages import show
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test, quadratic_test
from survjax.models.nonparametric.groups import Contest, warn_of_no_test
from survjax.printing import Printable
from survjax.runtime.jobs import each
from survjax.runtime.programs import run

_MAX_PAIRED_GROUPS = 50


@dataclass(frozen=True, repr=False, eq=False)
class LogRankTest(Printable):
    """The log-rank test, with observed and expected events by group in `table`."""

    table: pd.DataFrame
    chi2: float
    df: float
    p_value: float

    def _blocks(self) -> list[str | pd.DataFrame]:
        kind = " for trend" if "score" in self.table else ""
        return [self.table, f"Log-rank test{kind}: {ChiSquareTest(self.chi2, self.df, self.p_value)}"]


def logrank(groups: Contest, rho: float, trend: Any) -> LogRankTest:
    """The test of all groups, or of a trend in their scores."""
    found, count = run(core.logrank, *groups[1:], np.float64(rho)), len(groups.labels)
    table = pd.DataFrame({"observed": found.observed, "expected": found.expected}, groups.labels)
    if not found.df:
        warn_of_no_test("The log-rank test", bool(found.observed.any()))
    if trend is False or trend is None:
        return LogRankTest(table, *chi_square_test(found.chi2, int(found.df)))
    trend = pd.Series(trend).reindex(groups.labels) if isinstance(trend, Mapping | pd.Series) else trend
    scores = np.arange(1.0, count + 1) if trend is True else np.asarray(trend, float)
    if scores.shape != (count,) or not np.ptp(scores) > 0:
        raise ValueError(f"trend must be True, or a score for each of {show(groups.labels, 20)}, not all alike.")
    contrast = (scores - scores.mean())[None]
    test = quadratic_test(contrast @ (found.observed - found.expected), contrast @ found.covariance @ contrast.T)
    return LogRankTest(table.assign(score=scores), *test)


def pairwise(groups: Contest, rho: float, adjust: str | None) -> pd.DataFrame:
    """Each two groups, on their own rows."""
    check_option("adjust", adjust, ("holm", "bonferroni", "fdr", None))
    if len(groups.labels) > _MAX_PAIRED_GROUPS:
        raise ValueError(
            f"{len(groups.labels):,} groups are past the limit of {_MAX_PAIRED_GROUPS} for pairs. Merge some."
        )
    pairs = np.array(list(combinations(range(len(groups.labels)), 2)))
    tests = [
        chi_square_test(chi2, int(df)) for chi2, df in zip(*each(logrank_of_pair, pairs, *groups[1:], np.float64(rho)))
    ]
    index = pd.MultiIndex.from_arrays([groups.labels[side] for side in pairs.T], names=["group", "versus"])
    table = pd.DataFrame(tests, index)
    if (unknown := table["p_value"].isna()).any():
        warn_of_no_test(f"The test of {show(index[unknown], 3)}", bool(groups.risk.event.any()))
    p = table["p_value"].dropna().sort_values()
    rank = np.arange(1, len(p) + 1)
    adjusted = {"holm": (p * rank[::-1]).cummax(), "bonferroni": p * len(p), "fdr": (p * len(p) / rank)[::-1].cummin()}
    return table.assign(p_adjusted=adjusted.get(str(adjust), p).clip(upper=1))

"""`kaplan_meier`: survival curves by group, their medians, and the log-rank test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.curves.jackknife import robust_variance
from survjax.core.risk.sets import RiskSets
from survjax.frames.frame import ModelFrame, build_frame
from survjax.models.common.chi_square import ChiSquareTest, chi_square_test
from survjax.models.common.curves import (
    Bands,
    Curves,
    Steps,
    check_size,
    log_limits,
    quantile_times,
    steps_of,
    survival_bands,
    with_origin,
)
from survjax.models.common.display import Printable
from survjax.models.common.options import wants_robust
from survjax.models.common.sample import case_weights, first_columns, general_risk_sets, pad, padded_risk_sets
from survjax.runtime.padding import padded_size, padded_width
from survjax.runtime.programs import run

_MAX_TEST_CELLS = 10**8


def kaplan_meier(
    formula: str,
    data: Any,
    weights: Any = None,
    cluster: Any = None,
    *,
    robust: bool | None = None,
    level: float = 0.95,
    interval: str = "log",
    merge_times: bool = True,
) -> "KaplanMeier":
    """Kaplan-Meier curves, one for each combination of the terms' values: "Surv(time, status) ~ trt", or "~ 1".

    A strata() term splits the curves too, and stratifies the log-rank test. The variance is Greenwood's, or the
    infinitesimal jackknife if `robust`, which is the default with a cluster or with fractional weights.
    """
    frame = build_frame(
        formula, data, weights, cluster, merge_times=merge_times, specials=("strata", "cluster"), groups=True
    )
    size, robust = padded_size(len(frame)), wants_robust(frame, robust)
    risk = padded_risk_sets(size, frame.time, frame.status, frame.start, frame.strata)
    clusters = pad(np.arange(len(frame)) if frame.cluster is None else frame.cluster, size) if robust else None
    start = pad(frame.start, size) if robust and frame.start is not None else None
    steps, positions = steps_of(risk, len(frame))
    found = run(_estimate, general_risk_sets(risk), pad(case_weights(frame), size), clusters, start)
    columns = {name: with_origin(values[positions]) for name, values in found.items()}
    survival_bands(np.zeros(1), np.zeros(1), level, interval)  # refuse bad options now, not at first use
    return KaplanMeier(frame, steps, columns, robust, level, interval)


def pooled_survival(risk: RiskSets, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Kaplan-Meier and the deaths at each position, from the program that `kaplan_meier` uses."""
    found = run(_estimate, general_risk_sets(risk), weights, None, None)
    return np.exp(-found["product"]), found["n_events"]


def _estimate(risk: RiskSets, weights: Array, cluster: Array | None, start: Array | None) -> dict[str, Array]:
    product, total = core.kaplan_meier(risk, weights), core.nelson_aalen(risk, weights)
    columns = {"n_at_risk": product.n_at_risk, "n_events": product.n_events}
    for name, curve in (("product", product), ("sum", total)):
        variance = (
            curve.variance if cluster is None else robust_variance(risk, weights, cluster, start, name == "product")
        )
        columns |= {name: curve.cumulative_hazard, f"{name}_se": variance**0.5}
    return columns


@dataclass(frozen=True, repr=False, eq=False)
class LogRankTest(Printable):
    """The log-rank test, with observed and expected events by group in `table`."""

    table: pd.DataFrame
    chi2: float
    df: float
    p_value: float

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.table, f"Log-rank test: {ChiSquareTest(self.chi2, self.df, self.p_value)}"]


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(Printable):
    """Kaplan-Meier curves."""

    _frame: ModelFrame
    _steps: Steps
    _columns: dict[str, np.ndarray]
    robust: bool
    level: float
    interval: str

    @property
    def groups(self) -> pd.Index:
        """The name of each curve."""
        return self._frame.group_labels

    def to_frame(self) -> pd.DataFrame:
        """The life table: a row for each group and death time."""
        jumps = np.arange(len(self._steps.time))
        columns = {"group": self.groups[self._steps.stratum], "time": self._steps.time}
        columns |= {name: self._columns[name][jumps] for name in ("n_at_risk", "n_events")}
        return pd.DataFrame(columns | dict(zip(("estimate", "se", "lower", "upper"), self._bands(jumps))))

    def predict_survival(self, times: Any = None) -> Curves:
        """Each group's curve, at `times` or at every death time. Past the data, the last value is held."""
        times, jumps = self._locate(times)
        return Curves(times, *self._bands(jumps), self.groups, "Survival")

    def predict_cumulative_hazard(self, times: Any = None) -> Curves:
        """Each group's Nelson-Aalen estimate."""
        times, jumps = self._locate(times)
        hazard, se = self._columns["sum"][jumps], self._columns["sum_se"][jumps]
        return Curves(times, hazard, se, *log_limits(hazard, se, self.level), self.groups, "Cumulative hazard")

    def median(self, q: float = 0.5) -> pd.DataFrame:
        """Each group's median, or quantile `q`, with limits. NaN where a curve never falls that far."""
        times = quantile_times(lambda _, jumps: self._bands(jumps), self._steps, np.arange(len(self.groups)), q)
        return pd.DataFrame(times, self.groups)

    def summary(self, times: Any = None) -> pd.DataFrame:
        """Each group's rows and events, weighted too if there are weights, and its median.

        With `times`, as in R, its survival at those.
        """
        if times is not None:
            return self.predict_survival(times).to_frame().rename(columns={"row": "group"})
        groups = self._frame.stratum_codes
        counts = {"n": np.bincount(groups), "events": np.bincount(groups, self._frame.status).astype(int)}
        if (weights := self._frame.weights) is not None:
            counts["weighted_n"] = np.bincount(groups, weights)
            counts["weighted_events"] = np.bincount(groups, weights * self._frame.status)
        return pd.DataFrame(counts, self.groups).join(self.median().rename(columns={"estimate": "median"}))

    def logrank(self, rho: float = 0.0) -> LogRankTest:
        """The test that the groups do not differ, as R's survdiff. `rho=1` gives the Peto-Peto test."""
        frame, strata = self._frame, self._frame.coding.strata
        split = frame.coding.formula.n_groups
        if strata is None or frame.strata is None or len((groups := strata.part(slice(split)))[0]) < 2:
            raise ValueError("The log-rank test needs at least two groups. Put a grouping column in the formula.")
        if self.robust:
            raise ValueError("The log-rank test takes no clusters or fractional weights. Use coxph(...).tests().")
        labels, size = groups[0].labels().rename("group"), padded_size(len(frame))
        if len(labels) * max(size, len(labels) ** 2) > _MAX_TEST_CELLS:
            raise ValueError(f"{len(labels):,} groups are too many for a log-rank test. Is the column continuous?")
        within = strata.part(slice(split, None))[1][frame.strata] if split < len(strata.names) else None
        risk = padded_risk_sets(size, frame.time, frame.status, frame.start, within)
        indicators = pad(np.eye(padded_width(size, len(labels)))[:, groups[1][frame.strata]], size).T
        found = run(core.logrank, indicators, general_risk_sets(risk), pad(case_weights(frame), size), np.float64(rho))
        found = first_columns(found, len(labels))
        table = pd.DataFrame({"observed": found.observed, "expected": found.expected}, labels)
        return LogRankTest(table, *chi_square_test(found.chi2, int(found.df)))

    def plot(self, ax: Any = None, bands: bool = True) -> Any:
        """Draw each curve up to its group's last time. Returns the axes."""
        from survjax import plots

        times = np.unique(np.concatenate([[0], self._steps.time, self._steps.last_seen]))
        return plots.curves(self.predict_survival(times), ax, bands, self._steps.last_seen)

    def _locate(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        times = self._steps.requested(times)
        check_size(len(self._steps.last_seen), len(times))
        return times, self._steps.locate(times[None, :], np.arange(len(self._steps.last_seen))[:, None])

    def _bands(self, jumps: np.ndarray) -> Bands:
        return survival_bands(
            self._columns["product"][jumps], self._columns["product_se"][jumps], self.level, self.interval
        )

    def _blocks(self) -> list[str | pd.DataFrame]:
        summary = self.summary()
        blocks = [f"Kaplan-Meier: {self._frame.coding.formula.text}", summary.head(30)]
        if len(summary) > 30:
            return [*blocks, f"... and {len(summary) - 30:,} more groups"]
        try:
            return [*blocks, self.logrank()._blocks()[-1]]
        except ValueError:
            return blocks  # no test applies to these curves

"""`rank_aft`, and its result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.aft.clustered import baseline_errors
from survjax.core.aft.fit import SMOOTH_FROM_ROWS
from survjax.core.aft.score import WEIGHTS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.messages import counted, show
from survjax.models.aft.curves import AftBaseline, AftPredictions, baselines
from survjax.models.aft.goodness import GoodnessOfFit, goodness_of_fit
from survjax.models.aft.rounding import spread_times, warn_of_rounding
from survjax.models.aft.rows import AftRows, aft_rows, row_order
from survjax.models.aft.saved import SavedAft
from survjax.models.common.clusters import warn_of_few_clusters
from survjax.models.common.display import describe_rows
from survjax.models.common.estimates import Estimates
from survjax.models.common.inference import Regression
from survjax.models.common.sample import pad
from survjax.models.resampling.refitted import Resamples, refits
from survjax.runtime.programs import run

MAX_COLUMNS = 200


def _fit(rows: AftRows, weight: str) -> core.AftFit:
    # In a large sample, closing in on the very kink would take most of the time, and change no digit that matters.
    tolerance = 1e-4 if len(rows.time) >= SMOOTH_FROM_ROWS else 1e-8
    cluster = rows.cluster if rows.start is None else None  # with start times they are the subjects
    return core.aft_fit(rows.data(), weight, cluster=cluster, tolerance=tolerance)


def _refit(factors: Array, order: Array, rows: AftRows, weight: str) -> tuple[Array, Array]:
    fit = core.aft_fit(rows._replace(weights=rows.weights * factors[order]).data(), weight, tolerance=1e-3)
    return fit.coef, fit.status


def _baseline_errors(fit: core.AftFit, rows: AftRows, weight: str, cluster: Array) -> tuple[Array, Array]:
    return baseline_errors(fit, rows.data(), weight, cluster)


def rank_aft(
    formula: str,
    data: Any,
    weight: str = "gehan",
    cluster: Any = None,
    *,
    merge_times: bool = True,
    unit: float | None = None,
    rounded: str = "up",
    seed: int = 0,
) -> "AftModel":
    """Fit an accelerated failure time model by ranks, with no assumption on the baseline distribution.

    Args:
        formula: such as "Surv(time, status) ~ age + jump(wait)". jump(s) is 1 after time s; a missing s means never.
        weight: "gehan", "logrank" or "efficient".
        cluster: a column name or array. It names the subjects of (start, stop] rows, which must cover each subject's
            time from 0. With one row a subject, it makes the variance allow for clusters.
        unit, rounded: for times recorded in whole units, the unit, and whether they were rounded "up", to the
            "nearest", or "down" to completed units. Each is then spread over its interval, in an order set by `seed`.

    The estimate is where a weighted log-rank score of the residuals crosses zero (Tsiatis 1990; Novak).

    >>> import survjax as sj
    >>> sj.rank_aft("Surv(time, status) ~ karno", sj.datasets.load("veteran")).coef.round(2).tolist()
    [0.04]
    """
    check_option("weight", weight, WEIGHTS)
    frame = build_frame(
        formula, data, None, cluster, merge_times=merge_times, specials=("jump", "cluster"), max_columns=MAX_COLUMNS
    )
    require_events(frame)
    names = (*frame.names, *frame.jumps)
    if not 0 < len(names) <= MAX_COLUMNS:
        raise ValueError(f"The model has {len(names):,} columns, but rank_aft takes from 1 to {MAX_COLUMNS}.")
    units = min(frame.status.sum(), len(frame) if frame.cluster is None else frame.cluster.max() + 1)
    if units <= len(names):
        raise ValueError(
            f"{counted(len(names), 'column')} cannot be fitted with {units} events or clusters. Use fewer terms."
        )
    if np.ptp(frame.time) == 0:
        raise ValueError(f"All times are {frame.time[0]:g}, so there is nothing to rank. Check the time column.")
    if unit is not None:
        frame = spread_times(frame, unit, rounded, seed)
    elif rounded != "up":
        raise ValueError(f"rounded={rounded!r} needs unit=, the unit that the times were rounded to.")
    return _fit_frame(frame, weight, unit)


def _fit_frame(frame: ModelFrame, weight: str, unit: float | None) -> "AftModel":
    rows, names = aft_rows(frame), (*frame.names, *frame.jumps)
    fit = run(_fit, rows, weight)
    _refuse_failure(fit, np.array(names, object))
    warn_of_rounding(frame, fit.coef, unit)
    if frame.start is None:
        warn_of_few_clusters(frame)
    estimates = Estimates(names, fit.coef, fit.covariance, fit.aliased, fit.infinite, np.zeros((len(names), 0)))
    return AftModel(estimates, weight, frame, rows, fit, unit)


def _refuse_failure(fit: Any, names: np.ndarray) -> None:
    if fit.status == Status.SINGULAR:
        raise ValueError(f"{show(names[fit.aliased])}: constant, or collinear with earlier columns. Take the term out.")
    if fit.status == Status.INFINITE_COEFFICIENT:
        raise ValueError(
            f"{show(names[fit.infinite])}: constant or collinear among the events, as when a level has none, so the "
            "coefficient has no bound. Merge levels or take the term out."
        )
    if fit.status != Status.CONVERGED:
        raise ValueError(
            f"The fit of {show(names)} did not converge: the rank score has no clear zero. Use fewer terms or "
            "Gehan's weights, and look for sparse levels and extreme values."
        )


@dataclass(frozen=True, repr=False, eq=False)
class AftModel(Regression, AftPredictions, Resamples):
    """A rank-based AFT fit. Coefficients are log time ratios: a positive one lengthens life."""

    weight: str
    _frame: ModelFrame
    _rows: AftRows
    _fit: Any
    unit: float | None = None
    _RATIO: ClassVar[str] = "time_ratio"

    @property
    def n(self) -> int:
        """The number of rows fitted."""
        return len(self._frame)

    @property
    def n_events(self) -> int:
        """How many of them end in an event."""
        return int(self._frame.status.sum())

    def goodness_of_fit(
        self,
        n_resamples: int = 1000,
        seed: int = 0,
        *,
        covariate: str | None = None,
        z: Any = None,
        quantile: Any = None,
        f: Any = None,
        standardized: bool = False,
        quartiles: bool = False,
        method: str = "corrected",
    ) -> GoodnessOfFit:
        """Novak's test, from sums of martingale residuals with the weights f(Z) 1(Z <= z). For a jump, Z is its time.

        With no options it looks at every covariate at its 10, 25, 50, 75 and 90% quantiles, and allows for that.

        Args:
            covariate: one column of `coef`. z, quantile: its cut points, as values or as quantiles. A dict of z by
                column cuts several covariates jointly.
            f: a function of the covariate's values, by default 1; with a joint cut, a dict of such factors.
            standardized: divide W(t) by its standard deviation.
            quartiles: judge each quartile of transformed time on its own.
            method: "published" is the paper's procedure with its sign error, for reproduction only.
        """
        options = covariate, z, quantile, f, bool(standardized), bool(quartiles), method
        return goodness_of_fit(self._frame, self._rows, self._fit, self.weight, n_resamples, seed, *options)

    @property
    def _coding(self) -> Coding:
        return self._frame.coding

    @property
    def _fitted(self) -> ModelFrame:
        return self._frame

    @property
    def _baseline(self) -> AftBaseline:
        curves = self._baselines
        sums = curves.time, curves.cumulative_hazard, curves.variance[0], float(curves.n_at_risk[0].max())
        return AftBaseline(self._coefs, self._rows.centre, self._rows.unit, *sums, self._clustered)

    def _replicates(self, scheme: Any, count: int, seed: int, advance: Any) -> tuple[np.ndarray, np.ndarray]:
        order = pad(row_order(self._frame), len(self._rows.time))
        return refits(_refit, (order, self._rows, self.weight), scheme, count, advance)

    def _on_rows(self, frame: ModelFrame, rows: np.ndarray) -> "AftModel":
        return _fit_frame(frame, self.weight, self.unit)

    def _saved(self, times: np.ndarray | None) -> SavedAft:
        baseline = self._baseline.at_deaths() if times is None else self._baseline.on_grid()
        return SavedAft(self._estimates, self._coding, self.n, times, baseline, self.unit)

    @property
    def _coefs(self) -> np.ndarray:
        """The estimate, then steps of one standard error each way along independent directions."""
        steps = np.linalg.cholesky(self._fit.covariance).T
        return self._fit.coef + np.concatenate([np.zeros_like(steps[:1]), steps, -steps])

    @cached_property
    def _baselines(self) -> Any:
        return run(baselines, self._coefs, self._rows)

    @cached_property
    def _clustered(self) -> Any:
        if self._rows.cluster is None or self._rows.start is not None:
            return None
        return run(_baseline_errors, self._fit, self._rows, self.weight, self._rows.cluster)

    def _blocks(self) -> list[str | pd.DataFrame]:
        weight = {"gehan": "Gehan", "logrank": "log-rank"}.get(self.weight, self.weight)
        rows = describe_rows(self._frame, counted(self.n_events, "event"))
        return [f"Rank AFT model: {self.formula}", f"{rows}; {weight} weights; 95% intervals", self.summary()]

"""`rank_aft`, and its result."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.aft.baseline import AftBaseline
from survjax.core.aft.score import WEIGHTS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.core.programs.aft import AftRows, fit_aft_rows
from survjax.frames.arguments import read_seed
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.profiles import Columns
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.rounding import ROUNDINGS, check_coarse_ranks, spread_times
from survjax.frames.rows.sampling import Sampling, read_variance
from survjax.frames.rows.steps import Steps
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.table import tidy_name
from survjax.messages import counted, show
from survjax.models.aft.estimator import AftEstimator
from survjax.models.aft.goodness import GoodnessOfFit, goodness_of_fit
from survjax.models.aft.predictions import AftPredictions, SavedAft
from survjax.models.aft.rows import aft_rows
from survjax.models.contracts import Unavailable
from survjax.models.inference.estimates import Estimates, with_lone_columns, with_robust_errors
from survjax.models.prediction.pooling import Kept
from survjax.models.prediction.proportional import Directions
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import TimeRatios
from survjax.models.results.standardizing import Standardizing
from survjax.runtime.programs import run

MAX_COLUMNS = 200


def rank_aft(
    formula: str,
    data: Any,
    weight: str = "gehan",
    cluster: Any = None,
    *,
    weights: Any = None,
    id: Any = None,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    unit: float | None = None,
    rounded: str = "up",
    seed: int = 0,
) -> "AftModel":
    """Fit an accelerated failure time model by ranks, with no assumption on the baseline distribution.

    Args:
        formula: such as "Surv(time, status) ~ age + jump(wait)". jump(s) is 1 after time s; a missing s means never.
        weight: "gehan", "logrank" or "efficient".
        id: the subjects of (start, stop] rows, which must cover each subject's time from 0. `cluster` does the same.
        weights, cluster, robust, correction: as in `coxph`.
        unit, rounded: for times recorded in whole units, the unit, and whether they were rounded "up", to the
            "nearest", or "down" to completed units. Each is then spread over its interval, in an order set by `seed`.
            Times with so many ties that it matters are refused until this is given; 0 says that they are exact.

    The estimate is where a weighted log-rank score of the residuals crosses zero (Tsiatis 1990; Novak).

    >>> import survjax as sj
    >>> sj.rank_aft("Surv(time, status) ~ karno", sj.datasets.load("veteran")).coef.round(2).tolist()
    [0.04]
    """
    check_option("weight", weight, WEIGHTS)
    frame = build_frame(
        formula,
        data,
        weights,
        cluster,
        merge_times=merge_times,
        specials=("jump", "cluster"),
        max_columns=MAX_COLUMNS,
        robust=robust,
    )
    if frame.start is not None and frame.cluster is not None:
        if id is not None:
            raise ValueError(
                "Of (start, stop] rows, rank_aft takes the subjects, and no clusters of them. Give id= alone."
            )
        frame = replace(frame, clusters_are_subjects=True)
    frame = with_subjects(frame, data, id, recurrent=False)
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
    check_option("rounded", rounded, tuple(ROUNDINGS))
    if unit and frame.weights_are_counts and (frame.case_weights != 1).any():
        raise ValueError(
            "unit= gives each subject a time of its own, which rows that count several cannot hold. Repeat the rows; "
            "or for sampling weights, give robust=True."
        )
    if unit is not None:
        frame = spread_times(frame, unit, rounded, read_seed(seed))
    if not unit and rounded != "up":
        raise ValueError(f"rounded={rounded!r} needs unit=, the unit that the times were rounded to.")
    rows = aft_rows(frame)
    frame, robust = read_variance(frame, robust, correction)
    if robust and rows.cluster is None:
        rows = rows._replace(cluster=np.arange(len(rows.time)).repeat(rows.episodes))
    fit = run(fit_aft_rows, rows, weight, robust)
    _refuse_failure(fit, np.array(names, object))
    check_coarse_ranks(frame, fit.coef, unit)
    fit = fit._replace(covariance=Sampling(frame).inflation ** 2 * fit.covariance)
    estimates = Estimates(names, fit.coef, fit.covariance, fit.aliased, fit.infinite, np.zeros((len(names), 0)))
    if Sampling(frame).is_jackknife:
        estimates = with_robust_errors(estimates, AftEstimator(frame, rows, weight, fit))[0]
    elif robust:
        estimates = with_lone_columns(estimates, frame)
    return AftModel(estimates, weight, frame, rows, fit, unit or None, robust)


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
class AftModel(AftPredictions, Tested, TimeRatios, Standardizing):
    """A rank-based AFT fit. Coefficients are log time ratios: a positive one lengthens life."""

    weight: str
    _frame: ModelFrame
    _rows: AftRows
    _fit: Any
    unit: float | None = None
    robust: bool = False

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
            covariate: one column of `coef`.
            z, quantile: its cut points, as values or as quantiles. A dict of z by column cuts several covariates
                jointly.
            f: a function of the covariate's values, by default 1; with a joint cut, a dict of such factors.
            standardized: divide W(t) by its standard deviation.
            quartiles: judge each quartile of transformed time on its own.
            method: "published" is the paper's procedure with its sign error, for reproduction only.
        """
        if self._frame.weights is not None:
            raise Unavailable(
                "The test of fit has no published form for weights. Fit without them, and repeat rows that are counts."
            )
        options = covariate, z, quantile, f, bool(standardized), bool(quartiles), method
        return goodness_of_fit(self._frame, self._rows, self._fit, self.weight, n_resamples, seed, *options)

    @property
    def _estimator(self) -> AftEstimator:
        return AftEstimator(self._frame, self._rows, self.weight, self._fit)

    @cached_property
    def _baseline(self) -> AftBaseline:
        return self._estimator.baseline(self.robust)

    def _clusters(self) -> tuple[Steps, Directions] | None:
        return self._estimator.clusters()

    def _timed_terms(self) -> dict[str, np.ndarray]:
        return {name: np.array([len(self._frame.names) + k]) for k, name in enumerate(self._frame.jumps)}

    def _effects(self, cause: Any, time: Any, named: Iterable[str]) -> tuple[Columns, Estimates]:
        if jumps := set(map(tidy_name, named)) & set(self._coding.formula.jump_variables):
            raise ValueError(f"{show(jumps)} is the time of a jump(). Its time ratio, from then on, is in summary().")
        return super()._effects(cause, time, named)

    def _saved(self, kept: Kept) -> SavedAft:
        baseline = self._baseline.at_deaths() if kept.exact else self._baseline.on_grid()
        return SavedAft(self._estimates, self._coding, self.n, kept.times, baseline, self.unit)

    def _blocks(self) -> list[str | pd.DataFrame]:
        weight = {"gehan": "Gehan", "logrank": "log-rank"}.get(self.weight, self.weight)
        rows = describe_rows(self._frame, counted(self.n_events, "event"))
        return [
            f"Rank AFT model: {self.formula}",
            f"{rows}; {weight} weights; {describe_variance(self._frame, self.robust)}",
            self.summary(),
            self._overall_test(),
        ]

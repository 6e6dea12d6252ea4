"""`rank_aft`, and its result."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax.core.aft.fit import AftFit
from survjax.core.aft.programs import fit_aft_rows
from survjax.core.aft.score import WEIGHTS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.frames.arguments import read_seed
from survjax.frames.coding import Coding
from survjax.frames.frame import build_frame, require_events
from survjax.frames.inputs import Numbers, PerRow, Settings, Subjects, Table, Weights
from survjax.frames.profiles import Profile
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.rounding import ROUNDINGS, check_coarse_ranks, spread_times
from survjax.frames.rows.sampling import Sampling, read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.messages import Unavailable, counted, show
from survjax.models.aft.estimator import AftEstimator
from survjax.models.aft.forecaster import AftForecaster
from survjax.models.aft.goodness import GoodnessOfFit, goodness_of_fit
from survjax.models.aft.rows import aft_rows
from survjax.models.inference.estimates import Estimates, with_lone_columns
from survjax.models.results.labels import Labels
from survjax.models.results.model import Model, fitted_model
from survjax.models.results.predictive import Predictive
from survjax.models.results.ratios import TimeRatio, ratio_of, ratio_table
from survjax.models.results.tests import wald_line
from survjax.runtime.programs import run
from survjax.trees import Json

MAX_COLUMNS = 200


def rank_aft(
    formula: str,
    data: Table,
    weight: str = "gehan",
    cluster: PerRow | None = None,
    *,
    weights: Weights | None = None,
    id: Subjects | None = None,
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
    if frame.estimation is not None and frame.counts is not None:
        raise ValueError("rank_aft takes no estimated weights that rest on counts. Repeat the rows.")
    rows = aft_rows(frame)
    frame, robust = read_variance(frame, robust, correction)
    if robust and rows.cluster is None:
        rows = rows._replace(cluster=np.arange(len(rows.time)).repeat(rows.episodes))
    fit = run(fit_aft_rows, rows, weight, robust)
    _refuse_failure(fit, np.array(names, object))
    check_coarse_ranks(frame, fit.coef, unit)
    fit = fit._replace(covariance=Sampling(frame).inflation ** 2 * fit.covariance)
    if frame.estimation is not None:
        fit = fit._replace(covariance=AftEstimator(frame, rows, weight, fit).sandwich())
    estimates = Estimates(names, fit.coef, fit.covariance, fit.aliased, fit.infinite, np.zeros((len(names), 0)))
    estimator = AftEstimator(frame, rows, weight, fit)
    if Sampling(frame).is_jackknife:
        estimates = estimator.with_robust_errors(estimates)[0]
    elif robust:
        estimates = with_lone_columns(estimates, frame)
    return aft_result(estimator, estimates, unit or None, robust)


def _refuse_failure(fit: AftFit, names: np.ndarray) -> None:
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


def aft_result(estimator: AftEstimator, estimates: Estimates, unit: float | None, robust: bool) -> "AftModel":
    """The result of a fit."""
    frame = estimator.frame
    jumps = {name: np.array([len(frame.names) + k]) for k, name in enumerate(frame.jumps)}
    forecaster = AftForecaster(frame.coding.formula, unit, estimator, robust)
    return AftModel(
        fitted_model(estimates, estimator, forecaster, robust, Labels(frame.coding, "time_ratio", timed=jumps))
    )


def read_aft(content: Json, estimates: Estimates, coding: Coding) -> "AftModel":
    """From a file."""
    forecaster = AftForecaster.from_json(content, coding, len(estimates.coef))
    return AftModel(Model(estimates, Labels(coding, "time_ratio"), forecaster=forecaster))


@dataclass(frozen=True, repr=False, eq=False)
class AftModel(Predictive):
    """A rank-based AFT fit. Coefficients are log time ratios: a positive one lengthens life."""

    _model: Model[AftEstimator, AftForecaster]

    @property
    def weight(self) -> str:
        """The weights of the rank score."""
        return self._model.fitted.weight

    @property
    def unit(self) -> float | None:
        """The unit that the times were recorded in, if they were spread over it."""
        return self._model.curves.unit

    def time_ratio(
        self, profile: Profile | str, versus: Profile | None = None, *, per: float = 1, level: float = 0.95
    ) -> TimeRatio:
        """How many times longer one covariate profile lives than another. Arguments are as in `hazard_ratio`."""
        return TimeRatio(*ratio_of(self._model, profile, versus, per=per, level=level))

    def time_ratio_table(
        self, factors: Settings, versus: Profile | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Time ratios of all combinations of some variables. Arguments are as in `hazard_ratio_table`."""
        return ratio_table(self._model, factors, versus, level)

    def goodness_of_fit(
        self,
        n_resamples: int = 1000,
        seed: int = 0,
        *,
        covariate: str | None = None,
        z: dict | np.generic | None = None,
        quantile: Numbers | None = None,
        f: np.generic | None = None,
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
        if (own := self._model.fitted).frame.weights is not None:
            raise Unavailable(
                "The test of fit has no published form for weights. Fit without them, and repeat rows that are counts."
            )
        options = covariate, z, quantile, f, bool(standardized), bool(quartiles), method
        return goodness_of_fit(own.frame, own.rows, own.fit, own.weight, n_resamples, seed, *options)

    def _printout(self) -> list[str | pd.DataFrame]:
        weight = {"gehan": "Gehan", "logrank": "log-rank"}.get(self.weight, self.weight)
        rows = describe_rows(self._model.rows, counted(self.n_events, "event"))
        return [
            f"Rank AFT model: {self.formula}",
            f"{rows}; {weight} weights; {describe_variance(self._model.rows, self.robust)}",
            self.summary(),
            wald_line(self._model),
        ]

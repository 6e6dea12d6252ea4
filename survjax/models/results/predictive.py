"""`Predictive`: the predictions of every model of one risk or of competing ones, and what follows from them."""

import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax.core.inference.bands import INTERVALS, Bands
from survjax.core.numerics.arrays import check_option
from survjax.frames.inputs import Label, Names, Numbers, PerRow, RowChoice, Subjects, Table, Weights
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.sampling import read_variance
from survjax.frames.table import as_table
from survjax.models.contracts.forecaster import Wanted
from survjax.models.contracts.predictor import NOT_PROPORTIONAL, Hazard
from survjax.models.prediction.curves import Curves
from survjax.models.prediction.quantities import (
    by_blocks,
    follow_up_of,
    hazard_of,
    quantiles,
    with_first_event,
)
from survjax.models.reporting.standardized import Standardized
from survjax.models.results.doubly_robust import doubly_robust
from survjax.models.results.fit import Fit
from survjax.models.results.predicting import (
    curves_of,
    known_times,
    mean_times,
    prepare,
    require_bands,
    require_whole_baseline,
    survival_curves,
)
from survjax.models.results.saving import save_model
from survjax.models.results.standardizing import Over, Target, standardized
from survjax.models.results.validating import followed, outcomes, rows_with_response, validation_on, variation_on
from survjax.models.validation.result import Validation
from survjax.models.validation.variation import ExplainedVariation, checked_follow_up
from survjax.models.weights.censored import fit_censoring
from survjax.models.weights.result import EstimatedWeights


@dataclass(frozen=True, repr=False, eq=False)
class Predictive(Fit):
    """A regression that predicts survival, whether it was fitted or loaded from a file."""

    def predict_survival(
        self,
        new: Table | None = None,
        times: Numbers | None = None,
        baseline: str | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log-log",
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """Survival curves of new rows, at `times` or over the follow-up.

        Args:
            new: a table or a dict. A model with no covariates needs none.
            baseline: of a Cox model: "breslow", "efron" or "kalbfleisch-prentice"; None follows `ties`.
            path: the column that says from when each row holds, if the rows are one subject's covariate path.
            after: condition on having survived this time: one for all, one a row, or a column's name. `times` still
                count from the start.
            interval: the scale of the limits: "log-log", R's "log", or "plain".
            robust: False gives a robust Cox fit R's bands, which take the baseline's rows as independent.
            extend: hold a curve of steps level past the end of follow-up. By default it is NaN there.
            progress: show a bar; by default, only for long jobs.
        """
        check_option("interval", interval, INTERVALS)
        return survival_curves(
            self._model, Wanted(baseline, None, robust), new, times, path, after, level, interval, extend, progress
        )

    def predict_cumulative_hazard(
        self,
        new: Table | None = None,
        times: Numbers | None = None,
        baseline: str | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        cause: Label | None = None,
        level: float = 0.95,
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """The hazard summed up to each time: of any event, of one `cause`, or of its subdistribution."""
        z = self._model.critical(level)
        predictor, paths = prepare(
            self._model,
            Wanted(baseline, self._model.labels.chosen(cause), robust, alone=True, summed=True),
            new,
            path,
            after,
        )

        def work(block: Paths, times: np.ndarray) -> Bands:
            return hazard_of(with_first_event(predictor.cumulative_hazard(block, times), predictor, block, times), z)

        return curves_of(self._model, "cumulative hazard", work, predictor, paths, times, extend, progress)

    def predict_hazard(
        self,
        new: Table | None = None,
        times: Numbers | None = None,
        baseline: str | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        cause: Label | None = None,
        level: float = 0.95,
        proportional: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """The hazard, of any event or of one `cause`. Only a smooth one has intervals.

        Under a free baseline it is constant between event times (Collett's 3.17), and NaN from the last on.
        Up to any `after` it is 0.

        Args:
            proportional: of a Cox model, give exp(X coef) times the hazard at X = 0 (3.14), if that is plausible.
        """
        z = self._model.critical(level)
        require_whole_baseline(self._model)
        predictor, paths = prepare(
            self._model,
            Wanted(baseline, self._model.labels.chosen(cause), estimates_only=True, alone=True, summed=True),
            new,
            path,
            after,
        )
        if proportional and path is not None:
            raise ValueError(NOT_PROPORTIONAL)

        def work(block: Paths, times: np.ndarray) -> Bands:
            if not proportional:
                found = predictor.hazard(replace(block, after=None), times)
            else:
                factor = predictor.relative_to_zero(block.rows)
                at_zero = Paths(block.rows._replace(X=0 * block.rows.X, offset=0 * block.rows.offset))
                found = Hazard(predictor.hazard(at_zero, times).estimate * factor[:, None])
            return Bands(*(np.where(times > block.since, part, 0 * part) for part in hazard_of(found, z)))

        return curves_of(self._model, "hazard", work, predictor, paths, times, True, progress)

    def predict_median(
        self,
        new: Table | None = None,
        baseline: str | None = None,
        *,
        q: Numbers = 0.5,
        path: str | None = None,
        after: PerRow | None = None,
        cause: Label | None = None,
        level: float = 0.95,
        interval: str | None = None,
        robust: bool | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The time by which half, or the share `q`, have had the event or this `cause`. NaN if they never do.

        With a list of shares, the table has a row for each new row and share. A step curve's limits are from its bands,
        on the scale of `interval` as in `predict_survival`.
        """
        require_whole_baseline(self._model)
        predictor, paths = prepare(
            self._model, Wanted(baseline, self._model.labels.chosen(cause), robust), new, path, after
        )
        found = quantiles(predictor, paths, q, self._model.critical(level), interval, progress)
        return found.rename_axis(columns=self._model.labels.words.get("survival"))

    def predict_mean(
        self,
        new: Table | None = None,
        tau: float | None = None,
        baseline: str | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        cause: Label | None = None,
        level: float = 0.95,
        interval: str | None = None,
        discount: float = 0.0,
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The mean time to the event, restricted to `tau`; or the mean time that is lost to a `cause` by then.

        Only a parametric model needs no `tau`. Its mean then rests on the tail beyond the data, and may be infinite.

        Args:
            interval: "plain" or "log". The second is the default for the time lost to a cause, and for the whole mean
                of a model for log time.
            discount: a yearly rate, such as 0.035, if time is in years. Time t after the start, or after any
                `after`, counts (1 + discount)^-t.
            extend: hold a curve of steps level past the end of follow-up. By default a later `tau` is refused.
        """
        wanted = Wanted(baseline, self._model.labels.chosen(cause), robust)
        return mean_times(self._model, wanted, new, tau, path, after, level, interval, discount, extend, progress)

    def predict_expected(
        self, new: Table, *, cause: Label | None = None, se: bool = False, extend: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The expected events of new rows: each one's cumulative hazard over its own follow-up, as the table gives it.

        A row with a missing value gets NaN.

        Args:
            cause: under competing risks.
            se: give a table of the `estimate` and its `se`, in place of a Series.
            extend: take rows that are followed for longer than the fitted ones were, with no hazard from then on.
        """
        frame = rows_with_response(self._model, new, causes=True)
        if frame.limits is not None:
            raise ValueError("A time that is censored on the left or in an interval gives no follow-up to sum over.")
        if se:
            require_bands(self._model, frame.strata)
        predictor = self._model.curves.predictor(
            Wanted(
                cause=self._model.labels.chosen(cause),
                alone=True,
                summed=True,
                estimates_only=not se,
                joint=frame.start is not None,
            )
        )
        after, ends = (
            None if times is None else known_times(self._model, times) for times in (frame.start, frame.time)
        )
        assert ends is not None
        paths = Paths(frame.as_new_rows()._replace(index=pd.RangeIndex(len(frame))), after=after)
        follow_up_of(predictor, paths, ends, extend)._replace(labels=frame.index).require(
            ends[:, None], "the number of events", "Censor those rows at that time"
        )

        def work(block: Paths) -> list[np.ndarray]:
            found = predictor.cumulative_hazard(block, ends[block.labels, None], errors=se)
            return [np.hstack(np.broadcast_arrays(found.estimate, found.se))]

        table = pd.DataFrame(
            by_blocks(work, paths, predictor.cells(paths, 2))[0], np.flatnonzero(frame.kept), ["estimate", "se"]
        )
        table = table.reindex(range(len(frame.kept))).set_axis(as_table(new).index)
        return table if se else table["estimate"].rename("expected")

    def validate(
        self,
        new: Table | None = None,
        times: Numbers | None = None,
        *,
        cause: Label | None = None,
        weights: Weights | None = None,
        cluster: PerRow | None = None,
        robust: bool | None = None,
        correction: str | None = None,
        measures: Names | None = None,
        level: float = 0.95,
        extend: bool = False,
        censoring: str | None = None,
    ) -> Validation:
        """Judge the predicted risks at `times` on new rows, or optimistically on the fitted ones.

        Args:
            weights, cluster, robust: of the new rows.
            extend: judge a curve of steps that is held level past the end of its follow-up. By default that is refused.

        The others are as in `survjax.validate`.
        """
        if times is None:
            raise TypeError("Give times=, the horizons at which to judge the risks, as in validate(new, times=[2, 5]).")
        if new is None and (weights is not None or cluster is not None or robust is not None):
            raise ValueError("weights=, cluster= and robust= go with new rows. The fitted rows keep those of the fit.")
        frame = outcomes(self._model, new, cause, weights, cluster)
        check_option("robust", robust, (None, True, False))
        frame = frame if robust is None else replace(frame, weights_are_counts=not robust)
        if new is not None or correction is not None:
            frame = read_variance(frame, robust, correction, is_sandwich=True)[0]
        lost = None if censoring is None else fit_censoring(frame, censoring, new)
        return validation_on(self._model, frame, times, cause, measures, level, extend, lost)

    def explained_variation(
        self,
        tau: float | None = None,
        *,
        data: Table | None = None,
        weights: Weights | None = None,
        grid: str = "deaths",
        extend: bool = False,
    ) -> ExplainedVariation:
        """Schemper and Henderson's D, Dx, V, Vw, V1 and V2 of `predict_survival`.

        Args:
            tau: later times are censored here. The coefficients stay as fitted.
            data, weights: new rows to judge the fitted curves on.
            grid: the times that V1 and V2 average over: "deaths" or "all".
            extend: take new rows that are followed well past the fitted ones, and hold curves of steps level there.
        """
        require_whole_baseline(self._model)
        frame = followed(self._model, tau, data, weights)
        found = variation_on(self._model, frame, grid)
        if data is None:
            return found
        return checked_follow_up(found, self._model.curves.predictor(Wanted(estimates_only=True)), frame, extend)

    def save(
        self, path: str | os.PathLike, times: Numbers | None = None, *, exact: bool = False, overwrite: bool = False
    ) -> None:
        """Write the model as JSON, which `survjax.load_model` reads. By default no patient can be read from the file.

        A baseline of steps is pooled over five or more events, so the saved model predicts nearly as the fit does. A
        stratum, level or cause that fewer than five patients make up is refused. The file does hold the columns' means,
        and a spline's knots, which are quantiles of the data: the outer ones are its least and its greatest value.

        Args:
            times: keep the baseline at these times only. It is then exact at those with five events between them.
            exact: keep every step. Anyone who has the file can then work out the covariates and the time of each
                patient who had an event, so guard it as you do the data.
            overwrite: replace a file that is not a model which survjax saved.
        """
        save_model(self._model, path, times, exact, overwrite)

    def standardize(
        self,
        values: dict | list | str,
        times: Numbers | None = None,
        data: Table | None = None,
        *,
        quantity: str = "risk",
        cause: Label | None = None,
        among: RowChoice | None = None,
        weights: PerRow | None = None,
        id: Subjects | None = None,
        level: float = 0.95,
        interval: str | None = None,
        extend: bool = False,
        progress: bool | None = None,
        treatment: EstimatedWeights | None = None,
        censoring: str | None = None,
    ) -> Standardized:
        """The average risk if everyone had each value of a variable (the g-formula), as R's riskRegression::ate.

        It is causal if the model is right, holds every common cause of the variable and the outcome and nothing that
        the variable affects, and anyone could have had each value. Errors include the sampling of the covariates.

        Args:
            values: a variable, whose levels are used; or a dict such as {"dose": [0, 10]}.
            times: by default, 101 times over the follow-up.
            data, weights: a table to average over, in place of the fitted rows, and its weights.
            id: the subjects of that table, who each count once. By default it is the column that the fit's id= named.
            quantity: "risk", "survival", or "restricted_mean" up to each time.
            cause: its incidence, or the mean time that is lost to it.
            among: average over some rows alone, such as the treated: {"trt": 1}, or True or False for each row.
            interval: the scale of the limits. By default it is "log" for a risk and for the time lost to a cause,
                "log-log" for survival, and "plain" for a restricted mean. R's are all "plain".
            extend: hold curves of steps level past the end of their follow-up. By default a later risk is NaN,
                and a later mean is refused.
            treatment, censoring: `treatment_weights` for the ATE, and the terms of a Cox model of censoring, such as
                "~ trt + age". The estimate is then doubly robust: it is right if this fit is, or if both of those are.
        """
        check_option("quantity", quantity, ("risk", "survival", "restricted_mean"))
        if cause is not None and quantity == "survival":
            raise ValueError("A cause has an incidence, and no survival. Use quantity='risk', or leave cause= out.")
        name = cause if isinstance(cause, str) else f"cause {cause}"
        title = self._model.labels.named(quantity.replace("_", " "))
        if cause is not None:
            title = f"incidence of {name}" if quantity == "risk" else f"time lost to {name}"
        scale = {"risk": "log", "survival": "log-log"}.get(quantity, "plain" if cause is None else "log")
        wanted = Wanted(cause=self._model.labels.chosen(cause))
        target = Target(quantity, title, wanted, interval or scale, cause is None and quantity != "risk")
        over = Over(data, weights, among, id)
        if treatment is None and censoring is None:
            return standardized(self._model, target, values, times, over, level, extend, progress)
        if any(given is not None for given in over):
            raise ValueError(
                "A doubly robust estimate is of all the fitted subjects. Leave data=, among=, weights= and id= out."
            )
        return doubly_robust(self._model, target, values, times, treatment, censoring, level, extend, progress)

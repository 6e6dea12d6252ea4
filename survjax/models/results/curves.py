"""The curves, quantiles and means that every model predicts, from its `Predictor`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.inference.bands import INTERVALS, Bands, log_bands, wald_bands
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.rows.horizons import read_tau
from survjax.frames.rows.paths import Paths
from survjax.models.contracts import Hazard, Predictor, Wanted
from survjax.models.prediction.curves import Curves
from survjax.models.prediction.follow_up import open_if_certain
from survjax.models.prediction.parametric import ParametricTimes
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.prediction.quantities import (
    by_blocks,
    follow_up_of,
    hazard_of,
    quantile_table,
    quantiles,
    read_shares,
    restricted_means,
    risks,
    survival_of,
    with_first_event,
)
from survjax.models.results.predicting import Predicting


class Predictions(Predicting):
    """Of a fit, or of a saved model."""

    def predict_survival(
        self,
        new: Any,
        times: Any = None,
        baseline: str | None = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "log-log",
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """Survival curves of new rows, at `times` or over the follow-up.

        Args:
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
        return self._survival(
            Wanted(baseline, None, robust), new, times, path, after, level, interval, extend, progress
        )

    def predict_cumulative_hazard(
        self,
        new: Any,
        times: Any = None,
        baseline: str | None = None,
        *,
        path: Any = None,
        after: Any = None,
        cause: Any = None,
        level: float = 0.95,
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """The hazard summed up to each time: of any event, of one `cause`, or of its subdistribution."""
        z = self._critical(level)
        predictor, paths = self._prepare(Wanted(baseline, cause, robust, alone=True, summed=True), new, path, after)

        def work(block: Paths, times: np.ndarray) -> Bands:
            return hazard_of(with_first_event(predictor.cumulative_hazard(block, times), predictor, block, times), z)

        return self._curves(
            self._named("cumulative hazard").capitalize(), work, predictor, paths, times, extend, progress
        )

    def predict_hazard(
        self,
        new: Any,
        times: Any = None,
        baseline: str | None = None,
        *,
        path: Any = None,
        after: Any = None,
        cause: Any = None,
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
        z, factor = self._critical(level), None
        self._require_whole_baseline()
        predictor, paths = self._prepare(
            Wanted(baseline, cause, estimates_only=True, alone=True, summed=True), new, path, after
        )
        if proportional:
            if not isinstance(predictor, ProportionalHazards) or predictor.frailty or path is not None:
                raise ValueError("proportional=True needs fixed covariates and proportional hazards. Leave it out.")
            factor = predictor.recentred(0 * predictor.index.centre).relative

        def work(block: Paths, times: np.ndarray) -> Bands:
            if factor is None:
                found = predictor.hazard(replace(block, after=None), times)
            else:
                at_zero = Paths(block.rows._replace(X=0 * block.rows.X, offset=0 * block.rows.offset))
                found = Hazard(predictor.hazard(at_zero, times).estimate * factor(block.rows)[:, None])
            return Bands(*(np.where(times > block.since, part, 0 * part) for part in hazard_of(found, z)))

        return self._curves(self._named("hazard").capitalize(), work, predictor, paths, times, True, progress)

    def predict_median(
        self,
        new: Any,
        baseline: str | None = None,
        *,
        q: Any = 0.5,
        path: Any = None,
        after: Any = None,
        cause: Any = None,
        level: float = 0.95,
        interval: str | None = None,
        robust: bool | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The time by which half, or the share `q`, have had the event or this `cause`. NaN if they never do.

        With a list of shares, the table has a row for each new row and share. A step curve's limits are from its bands,
        on the scale of `interval` as in `predict_survival`.
        """
        self._require_whole_baseline()
        predictor, paths = self._prepare(Wanted(baseline, cause, robust), new, path, after)
        if isinstance(predictor, ParametricTimes) and paths.is_plain and interval in (None, "log"):
            z, shares = self._critical(level), read_shares(q)
            found = by_blocks(lambda block: predictor.quantiles(block.rows, shares, z), paths, len(shares), progress)
            return quantile_table(found, paths.labels, q)
        return quantiles(predictor, paths, q, self._critical(level), interval, progress)

    def predict_mean(
        self,
        new: Any,
        tau: Any = None,
        baseline: str | None = None,
        *,
        path: Any = None,
        after: Any = None,
        cause: Any = None,
        level: float = 0.95,
        interval: str | None = None,
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The mean time to the event, restricted to `tau`; or the mean time that is lost to a `cause` by then.

        Only a parametric model needs no `tau`. Its mean then rests on the tail beyond the data, and may be infinite.

        Args:
            interval: "plain" or "log". The second is the default for the time lost to a cause, and for the whole mean
                of a model for log time.
            extend: hold a curve of steps level past the end of follow-up. By default a later `tau` is refused.
        """
        check_option("interval", interval, (None, "plain", "log"))
        self._require_whole_baseline()
        predictor, paths = self._prepare(Wanted(baseline, cause, robust, joint=True), new, path, after)
        z, end = self._critical(level), read_tau(tau)
        interval = interval or (None if cause is None else "log")
        if end < np.inf:
            follow_up_of(predictor, paths, end, extend).require(end, "the mean")
            found = restricted_means(predictor, paths, end, z, progress)
            found = found if cause is None else wald_bands(np.maximum(end - found.estimate, 0), found.se, z)
        elif isinstance(predictor, ParametricTimes):
            last = Paths(paths.rows.take(slice(len(paths.starts) - 1, None)))
            found = Bands(*by_blocks(lambda block: predictor.means(block.rows, z), last, 1, progress))
            if not paths.is_plain:  # the tail of the last row says whether the mean is finite
                area = restricted_means(predictor, paths, 1e300, z, progress)
                area = log_bands(area.estimate, area.se, z) if predictor.is_log else area
                found = Bands(*np.where(np.isinf(found.estimate[:, 0]), np.squeeze(found, 2), area))
        else:
            raise ValueError("This mean needs a time to stop at, as in predict_mean(new, tau=5).")
        if interval == "log" and (found.estimate < 0).any():
            raise ValueError("A negative mean has no logarithm. Use interval='plain'.")
        if interval is not None:
            found = (log_bands if interval == "log" else wald_bands)(found.estimate, found.se, z)
        if end < np.inf and predictor.shared_steps is not None:
            found = open_if_certain(found, 0, end)
        return quantile_table(found, paths.labels, 0.5)

    def _curves(
        self,
        quantity: str,
        work: Callable[[Paths, np.ndarray], Bands],
        predictor: Predictor,
        paths: Paths,
        times: Any,
        extend: bool,
        progress: bool | None,
    ) -> Curves:
        layout = self._layout(predictor.shared_steps, paths, times)
        cells = predictor.cells(paths, len(layout.times))
        found = by_blocks(lambda block: work(block, layout.times[None]), paths, cells, progress)
        known = follow_up_of(predictor, paths, layout.times, extend)
        return layout.curves(quantity, *known.cut(layout.times, found, times is not None))

    def _survival(
        self,
        wanted: Wanted,
        new: Any,
        times: Any,
        path: Any,
        after: Any,
        level: float,
        interval: str,
        extend: bool,
        progress: bool | None,
    ) -> Curves:
        z = self._critical(level)
        predictor, paths = self._prepare(wanted, new, path, after)

        def work(block: Paths, times: np.ndarray) -> Bands:
            hazard = predictor.cumulative_hazard(block, times)
            # On R's scales a curve that has yet to move keeps R's limits, which are one point.
            return survival_of(
                with_first_event(hazard, predictor, block, times) if interval == "log-log" else hazard, z, interval
            )

        return self._curves(self._named("survival").capitalize(), work, predictor, paths, times, extend, progress)

    def _risk(self, rows: NewRows, times: np.ndarray, cause: Any) -> np.ndarray:
        return risks(self._predictor(Wanted(cause=cause, estimates_only=True)), rows, self._known(times))

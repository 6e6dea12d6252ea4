"""What follows from predictions: validation, explained variation, and a file to hand on."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.curves.pooling import FEWEST
from survjax.core.numerics.arrays import check_option
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.rows.horizons import followed_to, read_horizons, read_times_to_save
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.sampling import read_variance
from survjax.messages import warn
from survjax.models.contracts import Wanted
from survjax.models.prediction.curves import check_size
from survjax.models.prediction.pooling import Kept
from survjax.models.prediction.quantities import by_blocks, follow_up_of, risks
from survjax.models.resampling.bootstrap import variation_program
from survjax.models.results.curves import Predictions
from survjax.models.results.saving import Saving
from survjax.models.validation.result import Validation, validation
from survjax.models.validation.variation import ExplainedVariation, checked_follow_up, variation_of_curves
from survjax.runtime.padding import thinning
from survjax.storage.document import write_document

_CHECKED_ROWS, _MAX_ERROR, _MAX_RELATIVE_ERROR = 200, 0.01, 0.05


def require_whole_model(frame: ModelFrame | None) -> None:
    """One cause's own curves leave the other causes out, and so are not risks."""
    if frame is not None and frame.has_other_causes:
        raise ValueError(
            "This is one cause's part of a competing-risks fit, and its curves ignore the other causes. Use the "
            "whole fit, with cause= to validate it."
        )


class Predictive(Predictions, Saving):
    """A fit, or a saved model."""

    def predict_expected(
        self, new: Any, *, cause: Any = None, se: bool = False, extend: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The expected events of new rows: each one's cumulative hazard over its own follow-up, as the table gives it.

        Args:
            cause: under competing risks.
            se: give a table of the `estimate` and its `se`, in place of a Series.
            extend: take rows that are followed for longer than the fitted ones were, with no hazard from then on.
        """
        frame = self._rows_with_response(new, None, None, causes=True)
        if frame.limits is not None:
            raise ValueError("A time that is censored on the left or in an interval gives no follow-up to sum over.")
        if se:
            self._require_bands(frame.strata)
        predictor = self._predictor(
            Wanted(cause=cause, alone=True, summed=True, estimates_only=not se, joint=frame.start is not None)
        )
        after, ends = (None if times is None else self._known(times) for times in (frame.start, frame.time))
        assert ends is not None
        paths = Paths(frame.as_new_rows()._replace(index=pd.RangeIndex(len(frame))), after=after)
        follow_up_of(predictor, paths, ends, extend)._replace(labels=frame.index).require(
            ends[:, None], "the number of events", "Censor those rows at that time"
        )

        def work(block: Paths) -> list[np.ndarray]:
            found = predictor.cumulative_hazard(block, ends[block.labels, None], errors=se)
            return [np.hstack(np.broadcast_arrays(found.estimate, found.se))]

        table = pd.DataFrame(by_blocks(work, paths, predictor.cells(paths, 2))[0], frame.index, ["estimate", "se"])
        return table if se else table["estimate"].rename("expected")

    def validate(
        self,
        new: Any = None,
        times: Any = None,
        *,
        cause: Any = None,
        weights: Any = None,
        cluster: Any = None,
        robust: bool | None = None,
        correction: str | None = None,
        measures: Any = None,
        level: float = 0.95,
        extend: bool = False,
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
        require_whole_model(self._fitted)
        frame = self._outcomes(new, cause, weights, cluster)
        check_option("robust", robust, (None, True, False))
        frame = frame if robust is None else replace(frame, weights_are_counts=not robust)
        if new is not None or correction is not None:
            frame = read_variance(frame, robust, correction, is_sandwich=True)[0]
        times = read_horizons(times, frame)
        predictor, rows = self._predictor(Wanted(cause=cause, estimates_only=True)), frame.as_new_rows()
        self._shared_follow_up(predictor, [rows], frame.case_weights, times, extend).require(times, "the risk")
        return validation(frame, risks(predictor, rows, self._known(times)), times, measures, level)

    def explained_variation(
        self, tau: Any = None, *, data: Any = None, weights: Any = None, grid: str = "deaths", extend: bool = False
    ) -> ExplainedVariation:
        """Schemper and Henderson's D, Dx, V, Vw, V1 and V2 of `predict_survival`.

        Args:
            tau: later times are censored here. The coefficients stay as fitted.
            data, weights: new rows to judge the fitted curves on.
            grid: the times that V1 and V2 average over: "deaths" or "all".
            extend: take new rows that are followed well past the fitted ones, and hold curves of steps level there.
        """
        self._require_whole_baseline()
        frame = self._followed(tau, data, weights)
        predictor = self._predictor(Wanted(estimates_only=True))
        times = np.unique(frame.time)  # the measures read a curve at no others
        check_size(len(frame), len(times))
        found = variation_of_curves(frame, 1 - risks(predictor, frame.as_new_rows(), times), times, grid)
        return found if data is None else checked_follow_up(found, predictor, frame, extend)

    def save(self, path: str | os.PathLike, times: Any = None, *, exact: bool = False, overwrite: bool = False) -> None:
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
        require_whole_model(frame := self._fitted)
        grid = None if times is None else read_times_to_save(times, frame)
        saved = self._for_file(Kept(grid, exact))
        if grid is not None and frame is not None:
            self._warn_of_coarseness(saved, frame, grid)  # type: ignore[arg-type]
        write_document(path, saved._document(), overwrite)

    def _warn_of_coarseness(self, saved: "Predictive", frame: ModelFrame, grid: np.ndarray) -> None:
        rows = frame.as_new_rows().take(thinning(len(frame), _CHECKED_ROWS))
        causes = self._causes or [None]
        own = np.array([self._risk(rows, grid, k) for k in causes])
        gaps = np.abs([saved._risk(self._saved_rows(rows), grid, k) for k in causes] - own)
        means = gaps.mean(axis=1)
        relative = means / np.maximum(own.mean(axis=1), 1e-300)
        # Less than one patient's share is the steps' own noise.
        if (is_far := (means > _MAX_ERROR) | ((relative > _MAX_RELATIVE_ERROR) & (means > 1 / len(frame)))).any():
            warn(
                f"The coarse baseline moves risks by {means[is_far].max():.3f} on average, or by "
                f"{relative[is_far].max():.0%} of themselves. It is closest at times with {FEWEST} or more events "
                "between them, and as many at risk."
            )

    def _saved_rows(self, rows: NewRows) -> NewRows:
        """The rows as the saved model codes them."""
        return rows

    def _rows_to_predict(self, new: Any) -> NewRows:
        return self._rows_with_response(None, None, None).as_new_rows() if new is None else self._coding.new_rows(new)

    def _followed(self, tau: Any, data: Any, weights: Any) -> ModelFrame:
        """The rows whose variation is explained, with any failure as their event."""
        if data is None and weights is not None:
            raise ValueError("weights= goes with data=. The fitted rows keep the weights of the fit.")
        frame = self._outcomes(data, next(iter(self._causes), None), weights, None)
        return followed_to(replace(frame, status=frame.status > 0), tau)

    def _replicate_variation(
        self, scheme: Scheme, coefs: np.ndarray, tau: Any, baseline: str
    ) -> tuple[ExplainedVariation, Program]:
        """Of a fit: its measures, and the `variation_program` of its replicates, which have these coefficients."""
        refuse_cox_options(Wanted(None if baseline == "kalbfleisch-prentice" else baseline))
        estimator = self._estimator  # type: ignore[attr-defined]
        return self.explained_variation(tau), variation_program(estimator, scheme, self._followed(tau, None, None))

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> ModelFrame:
        """The rows to judge, with the status as 1 for the event and 2 for a competing one."""
        self._number(cause)
        return self._rows_with_response(new, weights, cluster)

    def _rows_with_response(
        self, new: Any, weights: Any, cluster: Any, causes: bool = False, censored: tuple = ()
    ) -> ModelFrame:
        if new is not None:
            coding = self._coding.without_clusters()
            specials = tuple(name for name, _ in coding.formula.specials)
            return build_frame(
                self.formula, new, weights, cluster, specials=specials, causes=causes, censored=censored, coding=coding
            )
        if self._fitted is None:
            raise ValueError("A saved model holds no rows. Give it a table.")
        return self._fitted


def refuse_cox_options(wanted: Wanted) -> None:
    """For a model with one kind of baseline, and one kind of band."""
    if wanted.baseline is not None or wanted.robust is not None:
        raise ValueError("baseline= and robust= choose among the curves of a coxph fit. Leave them out.")

"""How a model gets from new rows and times to its `Predictor` and the layout of its curves."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.response import read_requested_times
from survjax.frames.rows.paths import Paths, read_paths
from survjax.frames.rows.steps import Steps
from survjax.messages import show, warn
from survjax.models.contracts import Predictor, Wanted
from survjax.models.prediction.curves import Drawing, Layout, check_size
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.prediction.quantities import (
    end_of_mean,
    within_follow_up,
)
from survjax.models.results.base import Model


class Predicting(Model):
    """A model that predicts, whatever its curves are of."""

    @abstractmethod
    def _predictor(self, wanted: Wanted) -> Predictor:
        """The family's own part. It refuses what it cannot honour."""

    @property
    def _saved_times(self) -> np.ndarray | None:
        """The only times at which the baseline is known, if it was saved so."""
        return None

    def _require_whole_baseline(self) -> None:
        if self._saved_times is not None:
            raise ValueError("Medians, means and hazards need the whole baseline. Save the fit without times=.")

    def _known(self, times: np.ndarray) -> np.ndarray:
        """The times, if the baseline is known at them."""
        if (saved := self._saved_times) is None:
            return times
        nearest = saved[np.abs(times[:, None] - saved).argmin(axis=1)]
        if (unknown := (times > 0) & ~np.isclose(times, nearest, 1e-12, 0)).any():
            raise ValueError(
                f"The model was saved for the times {show(saved, 20)}, and has no baseline at "
                f"{show(times[unknown])}. Use those, or save the fit with more."
            )
        return np.where(times > 0, nearest, times)

    def _prepare(self, wanted: Wanted, new: Any, path: Any, after: Any) -> tuple[Predictor, Paths]:
        check_option("robust", wanted.robust, (None, True, False))
        paths = read_paths(self._coding, new, path, after)
        paths = Paths(paths.rows, self._known(paths.starts), None if paths.after is None else self._known(paths.after))
        if not wanted.estimates_only:
            self._require_bands(paths.strata[paths.complete], wanted.robust is not False)
        predictor = self._predictor(wanted._replace(joint=wanted.joint or not paths.is_plain))
        return predictor, within_follow_up(predictor, paths)

    def _shared_follow_up(
        self, predictor: Predictor, groups: Iterable[NewRows], weights: np.ndarray, times: np.ndarray, extend: bool
    ) -> FollowUp:
        """How far the weighted mean curve of each group of rows is known. A smooth model's goes on for ever."""
        steps, frame = predictor.shared_steps, self._fitted
        end = np.inf if frame is None else frame.time.max()
        whose = ""
        if steps is not None and not self._coding.strata:
            end = steps.last_seen[0]
        elif steps is not None or not predictor.IS_SMOOTH:
            if not extend:
                end = min(end, *(end_of_mean(predictor, Paths(own), weights, times.max()) for own in groups))
            whose = " of some rows' curves" if steps is None else " of one of the strata"
        else:
            if times.max() > end * (1 + 1e-12) and not extend:
                warn(f"The fitted rows end at {end:g}, so later risks rest on the model's form alone. Check the times.")
            end = np.inf
        return FollowUp.of(pd.Index(["all"]), end, extend)._replace(whose=whose)

    def _layout(self, steps: Steps | None, paths: Paths, given: Any) -> Layout:
        frame = self._fitted
        given = self._saved_times if given is None else given
        if given is not None:
            times = self._known(read_requested_times(given))
        elif steps is not None:
            times = steps.requested(None)
        elif frame is not None:
            times = np.linspace(0, frame.time.max(), 201)
        else:
            raise ValueError("This saved model does not know how long its follow-up was. Give the times.")
        check_size(len(paths), len(times))
        ends = None if steps is None else steps.last_seen[paths.strata]
        legends = paths.rows.legends if len(paths) > 1 else None
        drawing = Drawing(given is None and steps is not None, ends, legends, 0.0 if frame is None else frame.origin)
        return Layout(times, paths.labels, drawing)

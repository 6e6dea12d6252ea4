"""What every model that predicts risks offers: validation, and a file to hand on."""

import os
from typing import Any

import numpy as np

from survjax.frames.coding import Coding, NewRows
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.paths import path_starts
from survjax.frames.response import read_requested_times
from survjax.frames.snapping import snapped
from survjax.messages import show, warn
from survjax.models.saving.document import write_document
from survjax.models.saving.pooling import FEWEST
from survjax.models.validation.result import Validation, read_horizons, validation

_CHECKED_ROWS, _MAX_ERROR, _MAX_RELATIVE_ERROR = 200, 0.01, 0.05


def frame_rows(frame: ModelFrame, rows: Any = slice(None)) -> NewRows:
    """A frame's rows, to predict for."""
    X, strata = frame.X[rows], None if frame.strata is None else frame.strata[rows]
    offset = np.zeros(len(X)) if frame.offset is None else frame.offset[rows]
    jumps = {name: times[rows] for name, times in frame.jumps.items()}
    return NewRows(X, offset, strata, jumps, np.ones(len(X), bool), frame.index[rows])


def _warn_past_follow_up(times: np.ndarray, frame: ModelFrame | None) -> None:
    if frame is not None and snapped(times.max(), frame.time.max(keepdims=True)) > frame.time.max():
        warn(
            f"The fitted rows end at {frame.time.max():g}, so later risks are not estimated from data. Check the times."
        )


def require_whole_model(frame: ModelFrame | None) -> None:
    """One cause's own curves leave the other causes out, and so are not risks."""
    if frame is not None and frame.has_other_causes:
        raise ValueError(
            "This is one cause's part of a competing-risks fit, and its curves ignore the other causes. Use the "
            "whole fit, with cause= to validate it."
        )


class Predictive:
    """A fit, or a saved model. Subclasses give the underscored members."""

    @property
    def _coding(self) -> Coding:
        raise NotImplementedError

    @property
    def _fitted(self) -> ModelFrame | None:
        """The fitted rows, which a saved model lacks."""
        raise NotImplementedError

    def _risk(self, rows: NewRows, times: np.ndarray, cause: Any) -> np.ndarray:
        """The probability of the event by each time: rows x times."""
        raise NotImplementedError

    def _saved(self, times: np.ndarray | None) -> Any:
        """The `SavedModel` that predicts as this does, at these times or at any."""
        raise NotImplementedError

    def _saved_rows(self, rows: NewRows) -> NewRows:
        """The rows as the saved model codes them."""
        return rows

    @property
    def _causes(self) -> tuple:
        return (None,)

    @property
    def _origin(self) -> float:
        return 0.0 if self._fitted is None else self._fitted.origin

    @property
    def _smallest_group(self) -> int:
        """The fewest patients that the estimates themselves can rest on: the events of the rarest cause."""
        return int(np.min(self.n_events))  # type: ignore[attr-defined]

    def _known(self, times: Any) -> Any:
        """The times that were asked for. A saved model may refuse some."""
        return times

    def _known_since(self, new: Any, path: Any, after: Any) -> Any:
        """`after`, once it and the times of a path are found to be known."""
        if path is not None:
            self._known(path_starts(new, path))
        return None if after is None else self._known(after)

    def _rows_to_predict(self, new: Any) -> NewRows:
        return frame_rows(self._rows_with_response(None, None, None)) if new is None else self._coding.new_rows(new)

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._coding.formula.text

    def validate(
        self,
        new: Any = None,
        times: Any = None,
        *,
        cause: Any = None,
        weights: Any = None,
        cluster: Any = None,
        measures: Any = None,
        level: float = 0.95,
    ) -> Validation:
        """Judge the predicted risks at `times` on new rows, or optimistically on the fitted ones.

        Args: weights, cluster: of the new rows. The others are as in `survjax.validate`.
        """
        if times is None:
            raise TypeError("Give times=, the horizons at which to judge the risks, as in validate(new, times=[2, 5]).")
        if new is None and (weights is not None or cluster is not None):
            raise ValueError("weights= and cluster= go with new rows. The fitted rows keep those of the fit.")
        require_whole_model(self._fitted)
        frame = self._outcomes(new, cause, weights, cluster)
        times = read_horizons(times, frame)
        _warn_past_follow_up(times, self._fitted)
        return validation(frame, self._risk(frame_rows(frame), times, cause), times, measures, level)

    def save(self, path: str | os.PathLike, times: Any = None) -> None:
        """Write the model as JSON that holds no row of the data. `survjax.load_model` reads it.

        Args: times: keep the baseline at these times only, pooled so that the file gives away no patient's values.
        """
        grid = None if times is None else np.unique(read_requested_times(times))
        if grid is not None and not np.isfinite(grid).all():
            raise ValueError("The times to save must be finite.")
        require_whole_model(frame := self._fitted)
        if grid is not None and frame is not None:
            if frame.snapped(grid[-1]) < (first := frame.time[frame.status > 0].min(initial=frame.time.max())):
                raise ValueError(
                    f"The times {show(grid)} all lie ahead of the first event, at {first:g}. Check their unit."
                )
            _warn_past_follow_up(grid, frame)
            grid = np.union1d(grid, [0]) if first == 0 else grid  # or else its curves would start from 1
        saved = self._saved(grid)
        if grid is not None and frame is not None:
            self._warn_of_coarseness(saved, frame, grid)
        write_document(path, saved._document())

    def _warn_of_coarseness(self, saved: Any, frame: ModelFrame, grid: np.ndarray) -> None:
        if self._smallest_group < FEWEST:
            warn(
                f"Some estimates rest on fewer than {FEWEST} events, or patients at risk, and so can themselves give a "
                "patient's values away. Publish only a model with more, in each of any causes and periods."
            )
        rows = frame_rows(frame, slice(None, None, -(-len(frame) // _CHECKED_ROWS)))
        risks = np.array([self._risk(rows, grid, k) for k in self._causes])
        gaps = np.abs([saved._risk(self._saved_rows(rows), grid, k) for k in self._causes] - risks)
        means = gaps.mean(axis=1)
        relative = means / np.maximum(risks.mean(axis=1), 1e-300)
        # Less than one patient's share is the steps' own noise.
        if (is_far := (means > _MAX_ERROR) | ((relative > _MAX_RELATIVE_ERROR) & (means > 1 / len(frame)))).any():
            warn(
                f"The coarse baseline moves risks by {means[is_far].max():.3f} on average, or by "
                f"{relative[is_far].max():.0%} of themselves. It is closest at times with {FEWEST} or more events "
                "between them, and as many at risk."
            )

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> ModelFrame:
        """The rows to judge, with the status as 1 for the event and 2 for a competing one."""
        if cause is not None:
            raise ValueError("This model has one kind of event, so leave cause= out.")
        return self._rows_with_response(new, weights, cluster)

    def _rows_with_response(self, new: Any, weights: Any, cluster: Any, causes: bool = False) -> ModelFrame:
        if new is not None:
            coding = self._coding.without_clusters()
            specials = tuple(name for name, _ in coding.formula.specials)
            return build_frame(self.formula, new, weights, cluster, specials=specials, causes=causes, coding=coding)
        if self._fitted is None:
            raise ValueError("A saved model holds no rows. Give it a table.")
        return self._fitted

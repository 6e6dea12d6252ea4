"""The contract for a model's curves: which `Predictor` serves a job, and what a file keeps."""

from typing import NamedTuple, Protocol

import numpy as np

from survjax import core
from survjax.core.inference.resampling import Program, Scheme
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label
from survjax.frames.profiles import Columns
from survjax.frames.rows.paths import Paths
from survjax.messages import Unavailable, warn
from survjax.models.contracts.predictor import Predictor
from survjax.models.inference.estimates import Estimates
from survjax.trees import Json


class Kept(NamedTuple):
    """What a file keeps of a baseline: every step, pooled steps at some `times`, or else steps that are spread."""

    times: np.ndarray | None = None
    exact: bool = False


class WantedState(NamedTuple):
    """The state of a multi-state model whose probability is wanted, and how to simulate it."""

    start: Label | None = None
    state: int = 0
    histories: int | None = None
    seed: int | None = None


class Wanted(NamedTuple):
    """Which of a model's predictors a job needs."""

    baseline: str | None = None
    cause: int | None = None  # the number of the one whose incidence is wanted
    robust: bool | None = None  # False for R's bands of a robust fit
    joint: bool = False  # the errors at several times together
    estimates_only: bool = False  # so a robust fit can spare itself its errors
    alone: bool = False  # the cause's own hazard, in place of its incidence
    summed: bool = False  # a hazard is the sum of its jumps, even where probabilities are their product
    state: WantedState = WantedState()
    paths: Paths | None = None  # the new rows, which a family may warn of or refuse

    @property
    def is_plain(self) -> bool:
        """Whether each curve is that of one row, from the start."""
        return self.paths is None or self.paths.is_plain

    @property
    def spans_times(self) -> bool:
        """Whether the job needs the covariance between times, as a path and a condition do too."""
        return (self.joint or not self.is_plain) and not self.estimates_only

    def refuse_cox_options(self) -> None:
        """For a model with one kind of baseline, and one kind of band."""
        if self.baseline is not None or self.robust is not None:
            raise ValueError("baseline= and robust= choose among the curves of a coxph fit. Leave them out.")


class Effects(NamedTuple):
    """A log ratio between two profiles is the difference in their `columns`, times these coefficients."""

    columns: Columns
    estimates: Estimates


class Forecaster(Protocol):
    """All that a model needs to predict. A fit's may work from the rows when asked; one from a file has none."""

    def predictor(self, wanted: Wanted) -> Predictor:
        """The one for this job. It refuses what it cannot honour."""

    def effects(self, estimates: Estimates, time: float | None, named: set[str]) -> Effects | None:
        """For ratios between values of the named variables, at a time. None if they are those of the coefficients."""
        return None

    def hazard_effects(self, estimates: Estimates, time: float | None, named: set[str]) -> Effects | None:
        """The same for hazard ratios, in a model whose own ratios may be of something else."""
        return self.effects(estimates, time, named)

    def check_outcomes(self, is_new: bool) -> None:
        """Refuse, or warn, if the curves cannot be set against the outcomes of fitted or new rows."""
        return None

    def replicate_variation(
        self, scheme: Scheme, coefs: np.ndarray, followed: ModelFrame, baseline: str
    ) -> tuple[core.ExplainedVariation, Program] | None:
        """The fit's explained variation and the program of a replicate's, if there is a way quicker than by risks."""
        return None

    @property
    def steps_in_time(self) -> bool:
        """Whether the baseline steps at the times of events, so that a file may keep it at only a few."""
        return False

    def small_cells(self) -> list[str]:
        """In words, what else the file would rest on that too few patients make up."""
        return []

    def for_file(self, kept: Kept) -> "Forecaster":
        """The one that a file holds, with no rows."""
        return self

    def to_json(self) -> Json:
        """Of the result of `for_file`: the family's name as "model", and its own part of the file."""
        raise Unavailable("This one works from the fitted rows, which a file does not hold.")


def warn_of_pointwise() -> None:
    """A file keeps no cluster's influence, since that would tell of its rows."""
    warn("A saved robust or frailty model has no covariance between times, so this has no interval. Use the fit.")

"""The two contracts. A family is an `Estimator` and a `Predictor`; what its result offers is written on those."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from survjax.core.numerics.newton import Status, has_maximum
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps
from survjax.messages import show, warn
from survjax.models.sample import sized

Progress = Callable[[float], object]  # counts the finished members of a batch


class Refits(NamedTuple):
    """The fits of some replicates."""

    coef: np.ndarray  # (replicates, parameters), with the coefficients first
    status: np.ndarray


class Ranking(NamedTuple):
    """Rows, and an index that is higher for those who should fail sooner."""

    frame: ModelFrame
    risk: np.ndarray


class Gradient(NamedTuple):
    """Of m predicted values, in what they rest on."""

    parameters: np.ndarray  # (P, m), with the baseline estimated again as they move
    jumps: np.ndarray  # (steps, causes, m) in the logarithm of each jump of the baseline
    steps: Steps | None = None  # None if there is no free baseline


Influence = Callable[[Gradient], np.ndarray]  # of each row on some values, from their gradient: rows x values


class Estimator(Protocol):
    """A family's options and rows, at their estimate. A method that the mathematics rules out raises `Unavailable`."""

    frame: ModelFrame
    HAS_INFLUENCE_ON_CURVES: ClassVar[bool] = True

    def units(self) -> np.ndarray:
        """The codes of the rows that a bootstrap draws together: by default the clusters, or else the rows."""
        return Sampling(self.frame).units

    def influence(self) -> np.ndarray:
        """Each row's weight times the derivative of the coefficients in that weight: rows x coefficients."""

    @property
    def status(self) -> int:
        """How the fit ended."""
        return Status.CONVERGED

    def corrected_influence(self) -> np.ndarray:
        """What robust errors are made of: `influence`, or under the jackknife what each cluster's absence changes."""
        is_refitted = Sampling(self.frame).is_jackknife and has_maximum(self.status) and self.parameters.size
        return self._left_out if is_refitted else self.influence()

    @property
    def parameters(self) -> np.ndarray:
        """Those that `influence` and `replicates` are of."""

    @cached_property
    def _left_out(self) -> np.ndarray:
        sampling = Sampling(self.frame)
        count = int(sampling.n_units)
        scheme = Scheme(np.uint32(0), sampling.units, np.int32(count), "jackknife", 0)  # type: ignore[arg-type]
        found = self.replicates(sized(scheme, self.frame), count, lambda done: None)
        errors = sampling.jackknife_factor * (self.parameters - found.coef)
        if (failed := found.status != 0).any():
            warn(
                f"The model cannot be fitted without the cluster {show(sampling.labels[failed])}, as when a level or "
                "its events lie in that one alone. The jackknife takes that cluster's influence in place of a refit."
            )
            errors[failed] = sampling.errors(self.influence())[failed]
        return sampling.as_influence(errors)

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None) -> Influence:
        """`corrected_influence` on predicted values, through the coefficients and any baseline with these steps."""
        on_coefficients = self.corrected_influence()
        return lambda gradient: on_coefficients @ gradient.parameters

    def bias_errors(self) -> np.ndarray | None:
        """What errors that are no row's do to the parameters, if there are any: errors x parameters."""
        return None

    def expected(self) -> np.ndarray:
        """Each row's cumulative hazard over its time at risk: rows x causes."""

    def rankings(self) -> list[Ranking]:
        """For the concordance of each cause."""

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """The fits under the row weights of the first `count` replicates."""

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From a replicate's number, its coefficients and some times, to its risks of the rows: times x padded rows.

        Args: cause: its number from 0, or None for failure from any.
        """


class Hazard(NamedTuple):
    """Hazards, or cumulative ones, of curves x times."""

    estimate: np.ndarray
    se: np.ndarray | float = np.nan
    first: np.ndarray | float = 0.0  # where a curve has yet to move, what its first event adds; 0 to give no interval
    limits: Callable[[float], np.ndarray] | None = None  # so many standard errors out, on a scale of the model's own


class Grid(NamedTuple):
    """The times at which some curves step, or between which they are smooth. Each curve numbers its own from 0."""

    sizes: np.ndarray  # (curves or 1,) how many each has
    at: Callable[[np.ndarray], np.ndarray]  # from numbers, (curves or 1, k), to times; minus infinity for -1
    locate: Callable[[np.ndarray], np.ndarray] | None = None  # from times to the last step's number. None if smooth
    end: np.ndarray | float = np.inf  # (curves or 1, 1) of follow-up
    origin: np.ndarray | float = 0.0  # (curves or 1, 1) up to which survival is 1


class Predictor(Protocol):
    """Parameters and a baseline, and no fitted row. Times have the shape (curves or 1, k)."""

    CAN_REACH_ZERO: ClassVar[bool] = False  # its survival can, as a product of steps does
    IS_SMOOTH: ClassVar[bool] = True  # if it has no `shared_steps`; or else each curve has steps of its own

    @property
    def shared_steps(self) -> Steps | None:
        """The times at which the baseline steps, if they are the same for all subjects of a stratum."""

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        """About how many numbers it holds for one curve at so many times, or for their sum. That sizes a block."""

    def grid(self, paths: Paths) -> Grid:
        """Of these curves."""

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        """Minus log survival, since `paths.after`."""

    def variance_of_sum(self, paths: Paths, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of each curve's weighted sum of cumulative hazards, at rising times."""

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        """The rate of events."""

    def averaged(
        self, rows: NewRows, shares: np.ndarray, times: np.ndarray, is_area: bool, advance: Progress
    ) -> tuple[np.ndarray, Gradient]:
        """The rows' risks by the (m,) times, and the gradient of their sum with these shares.

        Args: is_area: in place of a risk, the area under it, up to one time. advance: counts the rows.
        """

    def to_json(self) -> dict[str, Any]:
        """Its part of a saved model."""


class Wanted(NamedTuple):
    """Which of a result's predictors a job needs."""

    baseline: str | None = None
    cause: Any = None  # its incidence
    robust: bool | None = None  # False for R's bands of a robust fit
    joint: bool = False  # the errors at several times together
    estimates_only: bool = False  # so a robust fit can spare itself its errors
    alone: bool = False  # the cause's own hazard, in place of its incidence
    summed: bool = False  # a hazard is the sum of its jumps, even where probabilities are their product


class Unavailable(ValueError, AttributeError):
    """A capability that this model lacks. `hasattr` takes it for an attribute that is not there."""

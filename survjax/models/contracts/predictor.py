"""The contract for predicted hazards."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from survjax.core.inference.bands import Bands
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps
from survjax.messages import Unavailable

Progress = Callable[[float], object]  # counts the finished members of a batch
NOT_PROPORTIONAL = "proportional=True needs fixed covariates and proportional hazards. Leave it out."


class Gradient(NamedTuple):
    """Of m predicted values, in what they rest on."""

    parameters: np.ndarray  # (P, m), with the baseline estimated again as they move
    jumps: np.ndarray  # (steps, causes, m) in the logarithm of each jump of the baseline
    steps: Steps | None = None  # None if there is no free baseline


class Hazard(NamedTuple):
    """Hazards, or cumulative ones, of curves x times."""

    estimate: np.ndarray
    se: np.ndarray | float = np.nan
    first: np.ndarray | float = 0.0  # where a curve has yet to move, what its first event adds; 0 to give no interval
    limits: Callable[[float], np.ndarray] | None = None  # so many standard errors out, on a scale of the model's own


class Grid(NamedTuple):
    """The times at which some curves step, or between which they are smooth. Each curve numbers its own from 0."""

    sizes: np.ndarray  # (curves or 1,) how many each has. A smooth one may give all its times, and only about so many
    at: Callable[[np.ndarray], np.ndarray]  # from numbers, (curves or 1, k), to times; minus infinity for -1
    locate: Callable[[np.ndarray], np.ndarray] | None = None  # from times to the last step's number. None if smooth
    end: np.ndarray | float = np.inf  # (curves or 1, 1) of follow-up
    origin: np.ndarray | float = 0.0  # (curves or 1, 1) up to which survival is 1


class Predictor(Protocol):
    """Parameters and a baseline, and no fitted row. Times have the shape (curves or 1, k)."""

    CAN_REACH_ZERO: ClassVar[bool] = False  # its survival can, as a product of steps does
    IS_SMOOTH: ClassVar[bool] = True  # if it has no `shared_steps`; or else each curve has steps of its own

    @property
    def resolution(self) -> float:
        """The unit that the fitted times were rounded to, within the first of which its curves are a guess."""
        return 0.0

    @property
    def fixed_end(self) -> float | None:
        """The end of follow-up, if its steps are of another time than its curves."""
        return None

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

    def errors_of(self, gradient: Gradient) -> np.ndarray:
        """What each of the independent errors behind its own bands does to some values: (errors, values)."""
        raise Unavailable("These curves take their errors from the rows' influence.")

    def relative_to_zero(self, rows: NewRows) -> np.ndarray:
        """Each row's hazard over that at X = 0, if the ratio is the same at all times."""
        raise ValueError(NOT_PROPORTIONAL)

    def exact_quantiles(self, paths: Paths, shares: np.ndarray, z: float) -> Bands | None:
        """Curves x shares, if they have a closed form."""
        return None

    def whole_means(self, paths: Paths, z: float, progress: bool | None, rate: float) -> Bands:
        """The means over all time, discounted at this rate, which only a parametric tail gives."""
        raise ValueError("This mean needs a time to stop at, as in predict_mean(new, tau=5).")

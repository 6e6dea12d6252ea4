"""A Cox model of the censoring of a frame's subjects, for the methods that take `censoring=`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax.core.cox.programs.sample import Sample, solve_sample
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.weights.baselines import Censoring, CoxRefit
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Table
from survjax.frames.rows.steps import steps_of
from survjax.frames.table import as_table
from survjax.messages import show, show_rows, silenced, warn
from survjax.models.sample import pad, padded_sample
from survjax.models.weights.reading import covariates_frame
from survjax.runtime.programs import run

_MAX_CELLS, _DIGITS, _WIDEST = 2 * 10**8, 20, 16.0


def places_in(sample: Sample, count: int, times: np.ndarray) -> np.ndarray:
    """Strata x times: the position of each baseline's last step by then, or else the one behind all positions."""
    steps, positions = steps_of(sample.risk, count)
    found = steps.locate_observed(times[None, :], np.arange(len(steps.last_seen))[:, None])
    return np.append(positions, len(sample.weights))[found].astype(np.int32)


@dataclass(frozen=True, eq=False)
class CensoringFit:
    """Its frame has the same rows, whose events are the censorings."""

    formula: str
    frame: ModelFrame
    times: np.ndarray  # of the rows. In the frame, a failure is just ahead of its own
    coef: np.ndarray

    def rows(self, snug: bool = False) -> CoxRefit:
        """For a program."""
        return CoxRefit(padded_sample(self.frame, snug), "efron", "efron", np.zeros(len(self.coef)), self.coef)

    def arrays(self, snug: bool = False, nodes: int = 0) -> Censoring:
        """For a program that weights each row by its own curve."""
        size = len((rows := self.rows(snug)).sample.weights)
        if len(self.frame.group_labels) * size > _MAX_CELLS / 10:
            raise ValueError("censoring= has too many strata for so many rows. Merge some, or give them as a term.")
        before = places_in(rows.sample, len(self.frame), np.nextafter(self.times, -np.inf))
        return Censoring(rows, pad(self.frame.stratum_codes.astype(np.int32), size), pad(before, size, size), nodes)

    def for_fine_gray(self, columns: int, snug: bool) -> Censoring:
        """With enough nodes for about nine digits, and room for a replicate's wider range of the index."""
        if (span := 1.2 * np.ptp(self.frame.X @ self.coef)) > _WIDEST:
            raise ValueError(
                f"The hazards of censoring differ by a factor of over {np.exp(_WIDEST / 1.2):.0e}, as when a level has "
                "none. Give such a factor in strata(), and look for extreme values."
            )
        nodes = 8 * int(np.ceil(_DIGITS / np.arcsinh(np.pi / max(span, 0.01)) / 8))
        if len(self.frame) * nodes * len(self.frame.group_labels) * (1 + columns) > _MAX_CELLS:
            raise ValueError("With censoring=, these rows, columns and strata are too many. Use censoring_groups=.")
        return self.arrays(snug, nodes)


def fit_censoring(frame: ModelFrame, formula: str, data: Table | None) -> CensoringFit:
    """Args: frame: whose status is 0 for the censored. data: the table that it was built from; or None for its own."""
    if frame.start is not None:
        raise ValueError("censoring= takes one row a subject, followed from 0. For others, see censoring_weights.")
    table: pd.DataFrame = frame.variable_table() if data is None else as_table(data)[frame.kept]
    try:
        with silenced():
            own = covariates_frame(formula, "censoring", table)
    except (KeyError, ValueError) as error:
        if data is not None:
            raise
        raise ValueError(f"{error} A fit keeps only its own columns, so give its table again as new=.") from None
    if not own.kept.all():
        raise ValueError(f"censoring= lacks a value in {show_rows(frame.index, ~own.kept)}. Fill those, or drop them.")
    # Those who are censored when the study closes enter no weight, and would hide who drops out.
    is_lost = (frame.status == 0) & (frame.time < frame.time.max())
    own = replace(own, time=np.where(is_lost, frame.time, np.nextafter(frame.time, -np.inf)), status=is_lost)
    own = replace(own, weights=frame.weights)
    found = run(solve_sample, padded_sample(own), "efron", np.zeros(len(own.names)), np.int32(MAX_ITER))[0]
    if found.status in (Status.ITERATION_LIMIT, Status.NON_FINITE):
        raise ValueError("The model of censoring did not converge. Use fewer terms, or look for extreme values.")
    if is_lost.any() and found.aliased.any():
        warn(f"{show(np.array(own.names)[found.aliased])}: constant or collinear in censoring=, and so left out.")
    return CensoringFit(formula, own, frame.time, found.coef)

"""The fitted model behind some weights, as every variance and every replicate takes it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from survjax.core.cox.refits.by_row import MAX_COLUMNS
from survjax.core.inference.resampling import Program, Reweighing
from survjax.core.weights.programs import by_logistic, log_weights, logistic_in_block, pulled_back, pushed_forward
from survjax.frames.rows.estimation import Sensitivity
from survjax.messages import Unavailable
from survjax.models.sample import pad
from survjax.runtime.programs import run

_PROBES, _ROUNDING = 8, 1e-6
_ENOUGH, _CHEAP_CELLS, _MAX_CELLS, _LEFT_OVER = 128, 4 * 10**6, 2 * 10**8, 0.01


@dataclass(frozen=True, eq=False)
class WeightModel:
    """A `Weigher`."""

    program: Program
    fitted: np.ndarray  # its result
    is_weighed: np.ndarray  # marks the rows that have a weight above zero
    subject: np.ndarray
    n_subjects: int  # with any that have no row, such as the rest of a cohort
    labels: pd.Index | None
    copies: np.ndarray | None
    words: str
    room: int  # for the padded subjects
    is_two_phase: bool = False
    is_lost: np.ndarray | None = None

    def ratios(self, factors: np.ndarray) -> np.ndarray:
        """As `Weigher` has it."""
        return np.exp(run(log_weights, pad(factors, self.room), self.program) - self.fitted)

    def reweighing(self, units: np.ndarray) -> Reweighing:
        """As `Weigher` has it."""
        found, (function, shared) = (
            Reweighing(self.program, self.fitted, pad(units.astype(np.int32), self.room)),
            self.program,
        )
        is_plain = function is by_logistic and len(shared[1].chosen) == 1 and len(shared[1].XT) <= MAX_COLUMNS
        return found._replace(in_block=logistic_in_block) if is_plain else found

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """A basis of all the ways in which subjects move the weights, from the gradients of random combinations.

        That is exact once there are as many as the model has parameters. A large table under a Cox baseline with very
        many steps stops sooner, when the directions that are left hold under a hundredth of the derivative's square.
        """
        rng, count, size = np.random.default_rng(0), len(self.is_weighed), len(self.fitted)
        basis, whole, ones = np.zeros((0, self.n_subjects)), 0.0, pad(np.ones(self.n_subjects), self.room)
        while True:
            probes = pad((rng.random((_PROBES, count)) - 0.5) * self.is_weighed, size)
            found = run(pulled_back, ones, self.program, probes)[:, : self.n_subjects]
            if not np.isfinite(whole := whole or np.vdot(found, found)):
                raise ValueError("The weights have no finite derivative in the rows' weights. Check their function.")
            found = found - found @ basis.T @ basis
            is_near = np.vdot(found, found) < _LEFT_OVER * whole
            basis = np.vstack([basis, new := _orthonormal(_orthonormal(found, _ROUNDING**2 * whole, basis), 0.01)])
            if len(new) < _PROBES or (is_near and len(basis) >= _ENOUGH and count * len(basis) > _CHEAP_CELLS):
                break
            if count * len(basis) > _MAX_CELLS or (len(basis) > 8 * _ENOUGH and count * len(basis) > _CHEAP_CELLS):
                raise Unavailable(
                    f"These weights have over {len(basis):,} parameters, which is too many for their standard errors. "
                    "Use a smaller model; or to take them as known, give their .values."
                )
        blocks = (pad(pad(basis[low : low + _PROBES].T, _PROBES).T, self.room) for low in range(0, len(basis), _PROBES))
        slopes = [run(pushed_forward, ones, self.program, moves)[:, :count] for moves in blocks]
        return Sensitivity(np.vstack([np.zeros((0, count)), *slopes])[: len(basis)].T, basis.T)


def _orthonormal(rows: np.ndarray, least: float, others: np.ndarray | None = None) -> np.ndarray:
    """Rows that span the same, but for directions whose squared length is below `least`, and those of the others."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    found = (vectors[:, values > least] / np.sqrt(values[values > least])).T @ rows
    return found if others is None else found - found @ others.T @ others

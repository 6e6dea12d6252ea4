"""A Gaussian frailty, as a ridge on an indicator of each group (McGilchrist 1993; Ripatti and Palmgren 2000)."""

from typing import Any

import numpy as np

from survjax.core.cox.frailty import FrailtyFit
from survjax.core.numerics.newton import Start, Status, has_maximum
from survjax.frames.frame import ModelFrame
from survjax.models.cox.state import fit_state

MAX_GROUPS, MAX_CELLS = 1000, 2 * 10**7
_VARIANCES = np.log([1e-6, 0.1, 1, 10, 100, 1000])  # between two of which the estimate is sought


def with_indicators(frame: ModelFrame, groups: np.ndarray) -> ModelFrame:
    """The frame with a further column for each group."""
    X = np.hstack([frame.X, groups[:, None] == np.arange(groups.max() + 1)])
    return frame.with_matrix(X, map(str, range(X.shape[1])))


def solve_gaussian(
    frame: ModelFrame, groups: np.ndarray, ties: str, ridge: np.ndarray, variance: float | None, max_iter: int
) -> tuple[FrailtyFit, float]:
    """The fit, with Laplace's approximation to its marginal likelihood; and the log-likelihood with no effects.

    Args: variance: a fixed one, or None for REML, as in R.
    """
    from scipy.optimize import brentq

    p, count = len(ridge), int(groups.max()) + 1
    if count > MAX_GROUPS or count * len(frame) > MAX_CELLS:
        raise ValueError(
            f"{count:,} groups of {len(frame):,} rows are past a Gaussian frailty's limits, of {MAX_GROUPS:,} groups "
            f"and {MAX_CELLS:,} for groups x rows. Use the gamma one, which has none."
        )
    plain = fit_state(frame, ties, ridge, max_iter).solution
    wide = fit_state(with_indicators(frame, groups), ties, 0, 0)
    without = plain.value - ridge @ plain.coef**2 / 2
    start = Start.at(np.zeros(p + count))

    def at(log_variance: float) -> Any:
        nonlocal start
        found = wide.solve(np.append(ridge, np.full(count, np.exp(-log_variance))), start, max_iter)
        start = start._replace(coef=found.coef) if found.status == Status.CONVERGED else start
        return found

    def excess(log_variance: float) -> float:
        """Of the effects' squares over what that variance leads one to expect."""
        found, own = at(log_variance), np.exp(log_variance)
        return float(np.sum(found.coef[p:] ** 2) + np.trace(found.covariance[p:, p:])) / (count * own) - 1

    is_sound = has_maximum(plain.status)
    if variance is None and is_sound:
        above = next((k for k, value in enumerate(_VARIANCES) if not excess(value) > 1e-12), None)
        if above is None:
            raise ValueError("The frailty's variance is infinite: the groups' times do not overlap. Use strata().")
        variance = np.exp(brentq(excess, _VARIANCES[above - 1], _VARIANCES[above], xtol=1e-7)) if above else 0
    if not (variance and is_sound):
        parts: tuple = plain.coef, np.float64(0), without, without, plain.information, plain.covariance, np.zeros(count)
        return FrailtyFit(*parts, *plain[4:8]), float(plain.start_value)
    found = at(np.log(variance))
    coef, effects = np.split(found.coef, [p])
    own, mixed, of_effects = _blocks(found.information, p)
    loglik = (
        found.value - (ridge @ coef**2 + effects @ effects / variance + np.linalg.slogdet(variance * of_effects)[1]) / 2
    )
    information = own - mixed @ np.linalg.solve(of_effects, mixed.T)
    fitted: tuple = coef, np.float64(variance), loglik, without, information, found.covariance[:p, :p], effects
    fitted += found.status, found.n_iter, found.aliased[:p], found.infinite[:p]
    return FrailtyFit(*fitted), float(plain.start_value)


def _blocks(matrix: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix[:p, :p], matrix[:p, p:], matrix[p:, p:]

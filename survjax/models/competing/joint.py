"""What the competing-risks models share: their options, and the estimates of all causes as one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.models.common.estimates import Estimates


class Options(NamedTuple):
    """What all the models share."""

    ties: str
    ridge: Any
    robust: bool
    max_iter: int
    cuts: np.ndarray | None
    censoring_groups: np.ndarray | None  # codes


class Joint(NamedTuple):
    """All causes together."""

    fits: dict[Any, Any]
    estimates: Estimates
    columns: np.ndarray  # (causes, p) where each cause's coefficients are among the estimates
    loglik: float
    hazards: Callable | None  # from the times at which a prediction needs a step to end, to `Steps` and `Hazards`


def of_cause(frame: ModelFrame, number: int) -> ModelFrame:
    """The frame with one cause as its event."""
    return replace(frame, status=frame.status == number, has_other_causes=bool(frame.status.max() > 1))


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """The blocks along a diagonal."""
    return np.block(
        [[a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(blocks)] for i, a in enumerate(blocks)]
    )


def joined(fits: dict[Any, Any], influences: list[np.ndarray] | None) -> Estimates:
    """Separate fits as one. They are independent, unless a sandwich variance says otherwise."""
    parts = [fit._estimates for fit in fits.values()]
    names = tuple(f"{cause}: {name}" for cause, part in zip(fits, parts) for name in part.names)
    coef, aliased, infinite = (
        np.concatenate([getattr(part, key) for part in parts]) for key in ("coef", "aliased", "infinite")
    )
    covariance = _block_diagonal([part.covariance for part in parts])
    if influences is not None:
        covariance = np.hstack(influences).T @ np.hstack(influences)
    return Estimates(names, coef, covariance, aliased, infinite, _block_diagonal([part.null_space for part in parts]))

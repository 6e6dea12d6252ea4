"""What the competing-risks models share: their options, and the estimates of all causes as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from survjax.core.inference.sandwich import sum_by
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.models.contracts import Estimator, Unavailable
from survjax.models.inference.estimates import Estimates


class Options(NamedTuple):
    """What all the models share."""

    ties: str
    ridge: Any
    robust: bool
    max_iter: int
    cuts: np.ndarray | None
    censoring_groups: np.ndarray | None  # codes
    plan: Any = None  # a `Plan`, if the causes have terms of their own
    step: str = "exponential"  # of predicted probabilities


class Part(NamedTuple):
    """One fit among those of several causes or transitions, to some of the rows or to copies of them."""

    estimator: Any
    rows: np.ndarray  # the whole frame's row, for each of its own
    transition: np.ndarray  # the number of each one's cause or transition, from 0

    def by_row(self, values: np.ndarray, count: int) -> np.ndarray:
        """The sums over the copies of each of the whole frame's rows."""
        return values if len(values) == count and not np.ptp(self.transition) else sum_by(self.rows, values, count)


def parts_of(estimators: Sequence[Estimator], rows: int) -> tuple[Part, ...]:
    """Of competing risks, whose parts hold all rows: for one cause, or once for each."""
    places = [k * rows + np.arange(len(own.frame)) for k, own in enumerate(estimators)]
    return tuple(Part(own, place % rows, place // rows) for own, place in zip(estimators, places))


class Joint(NamedTuple):
    """All causes together."""

    fits: dict[Any, Any]
    estimates: Estimates
    columns: np.ndarray  # (causes, p) where each cause's coefficients are among the estimates
    loglik: float
    intercepts: np.ndarray | None  # (causes, P) marks each cause's log ratio to a shared baseline that is left free
    parts: tuple[Estimator, ...] = ()  # one for each cause, or one for a copy of the rows for each
    loading: np.ndarray | None = None  # (periods, causes, P) marks the parameters in each log rate at X = 0
    root: np.ndarray | None = None  # of the covariance, which is more accurate far from X = 0


def block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """`scipy.linalg.block_diag`, whose import would take longer than a small fit."""
    rows = [
        [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(blocks)] for i, a in enumerate(blocks)
    ]
    return np.block(rows)


def joined(fits: dict[Any, Any], frame: ModelFrame, influences: list[np.ndarray] | None) -> Estimates:
    """Separate fits as one. They are independent, unless a sandwich variance says otherwise."""
    parts = [fit._estimates for fit in fits.values()]
    names = tuple(f"{cause}: {name}" for cause, part in zip(fits, parts) for name in part.names)
    coef, aliased, infinite = (
        np.concatenate([getattr(part, key) for part in parts]) for key in ("coef", "aliased", "infinite")
    )
    covariance = block_diagonal([part.covariance for part in parts])
    if influences is not None:
        covariance = Sampling(frame).covariance(np.hstack(influences))
    lone = np.concatenate([np.zeros_like(part.aliased) if part.lone is None else part.lone for part in parts])
    null_space = block_diagonal([part.null_space for part in parts])
    return Estimates(
        names, coef, covariance, aliased, infinite, null_space, None, frame.t_df, lone if lone.any() else None
    )


def own_estimator(estimator: Estimator | None) -> Estimator:
    """That of one cause's model."""
    if estimator is None:
        raise Unavailable("An earlier release pickled this fit without its rows or options. Fit it again.")
    return estimator

"""A frame's arrays as the core takes them: sorted risk sets, and rows padded to a size that other tables share."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np

from survjax.core.contract.weights import Carried
from survjax.core.cox.programs.sample import Sample
from survjax.core.inference.influence import slopes_along
from survjax.core.inference.resampling import Scheme
from survjax.core.risk.sets import RiskSets, host_risk_sets
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.runtime.padding import padded_size, round_up, thinning
from survjax.runtime.programs import run
from survjax.trees import PyTree

_MOVES = 8  # of the weights, in one program


def pad(values: np.ndarray, size: int, fill: np.ndarray | float = 0) -> np.ndarray:
    """`values` with its last axis filled out to `size`."""
    padded = _aligned((*values.shape[:-1], size), values.dtype)
    padded[..., : values.shape[-1]], padded[..., values.shape[-1] :] = values, fill
    return padded


def pad_rows(matrix: np.ndarray, size: int) -> np.ndarray:
    """A matrix with rows of zeros added, up to `size`. It is stored by column, as tables are."""
    return pad(matrix.T, size).T


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """The rows of each code that occurs, in the codes' order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array. A large one lies on a 64-byte boundary, so that XLA reads it without a copy."""
    size = math.prod(shape) * dtype.itemsize
    if size < 2**16:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def sorted_rows(X: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The rows of a tall matrix in a padded order, with zeros for the added ones.

    On a CPU this is twice as fast as XLA's gather, since NumPy asks for huge pages and XLA faults in small ones.
    """
    n, found = len(X), _aligned((len(order), X.shape[1]), X.dtype)
    found[n:] = 0
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda part: np.take(X, order[part], 0, found[part], "clip"), (slice(n // 2), slice(n // 2, n))))
    return found


def padded_risk_sets(
    size: int, time: np.ndarray, event: np.ndarray, start: np.ndarray | None = None, strata: np.ndarray | None = None
) -> RiskSets:
    """Risk sets of `size` rows. The added ones are censored after all others, in the last stratum."""
    never = np.full(size - len(time), np.finfo(float).max)
    return host_risk_sets(
        np.concatenate([time, never]),
        pad(event, size),
        None if start is None else np.concatenate([start, never]),
        None if strata is None else pad(strata, size, strata.max()),
    )


def padded_sample(frame: ModelFrame, snug: bool = False) -> Sample:
    """The frame's arrays. `snug` pads less, for work that repeats over the rows many times."""
    size = padded_size(len(frame), snug)
    sort = partial(padded_risk_sets, size, frame.time, frame.status, frame.start, frame.strata)
    with ThreadPoolExecutor(1) if size > 2**16 else nullcontext() as pool:  # both steps release the interpreter
        risk = pool.submit(sort).result if pool else sort
        XT = pad(frame.X.T, size)
        offset = None if frame.offset is None else pad(frame.offset, size)
        return Sample(XT, risk(), pad(frame.case_weights, size), offset)


def far_centre(X: np.ndarray) -> np.ndarray:
    """The means of the columns that lie so far from zero that variances about it would cancel; for others, 0."""
    some = X[thinning(len(X), 256)]
    mean, spread = some.mean(axis=0), some.std(axis=0)
    return np.where((np.abs(mean) > 100 * spread) & (spread > 0), mean, 0)


def room_for(counts: np.ndarray) -> int:
    """Slots for what a resample of units holds, when each holds so many of it.

    By Bernstein's inequality a resample needs more once in 1e15 draws; it would count as failed.
    """
    room = counts.sum() + np.sqrt(70 * len(counts) * counts.var()) + 24 * counts.max()
    return padded_size(int(min(room, len(counts) * counts.max())), snug=True)


def refit_size(frame: ModelFrame) -> int:
    """The rows are padded closely, since refits pass over them many times."""
    return padded_size(len(frame), snug=True)


def sized(scheme: Scheme, frame: ModelFrame) -> Scheme:
    """The same draws for a frame's padded rows, which may hold a copy of the fitted ones for each cause."""
    units = np.resize(scheme.units[: len(frame.index)], len(frame)).astype(np.int32)
    if scheme.weighed is not None:
        weighed = np.resize(scheme.weighed[: len(frame.index)], len(frame)).astype(np.int32)
        scheme = scheme._replace(weighed=pad(weighed, refit_size(frame)))
    return scheme._replace(units=pad(units, refit_size(frame)), slots=room_for(np.bincount(units, frame.status > 0)))  # type: ignore[arg-type]


def carried(sampling: Sampling, size: int) -> Carried | None:
    """Any estimated weights' part in the errors, for a program on so many padded rows."""
    if sampling.frame.estimation is None:
        return None
    effects, count, width = sampling.effects(), sampling.units.max() + 1, round_up(sampling.slopes.shape[1] + 1, 8)
    effects = np.vstack([pad_rows(effects[:count], size), pad_rows(effects[count:], width)])
    return Carried(pad(pad_rows(sampling.slopes, size), width), pad(effects, width))


def added_variance(sampling: Sampling, statistic: Callable, size: int, *shared: PyTree) -> np.ndarray | float:
    """`Sampling.added_variance` of a pure function of so many padded weights, and then of the shared arguments."""

    def along(moves: np.ndarray) -> np.ndarray:
        weights, blocks = pad(sampling.frame.case_weights, size), range(0, max(moves.shape[1], 1), _MOVES)
        padded = (pad(pad_rows(moves[:, low : low + _MOVES], size), _MOVES).T for low in blocks)
        found = [run(slopes_along, own, statistic, weights, *shared) for own in padded]
        return np.concatenate(found, axis=-1)[..., : moves.shape[1]]

    return sampling.added_variance(along)


def plain_scheme(
    frame: ModelFrame, units: np.ndarray, seed: np.integer, method: str
) -> tuple[Scheme, np.ndarray | None]:
    """Draws of these units, with any that only estimated weights have; and how many subjects each stands for."""
    scheme = Scheme(seed, units, np.int32(units.max() + 1), method, 0)  # type: ignore[arg-type]
    subjects, count, copies = Sampling(frame).draws()
    if frame.estimation is not None and subjects is not None:
        own = {"reweighing": frame.estimation.model.reweighing(subjects), "weighed": frame.weighed}
        room = padded_size(int(count), snug=True) if count > refit_size(frame) else 0
        scheme = scheme._replace(n_units=np.int32(count), room=room, **own)  # type: ignore[arg-type]
    return scheme, copies

"""Frames that hold several copies of a row, which turn one likelihood into another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.frames.strata import as_pairs

_FEW_TIES, _MAX_CELLS = 32, 3 * 10**8


def risk_set_copies(frame: ModelFrame, check: Callable[[int], object]) -> tuple[ModelFrame, np.ndarray]:
    """A copy of each row for each death time at which it is at risk, with those times as strata; and the rows' numbers.

    Args: check: is told the number of copies first, and can refuse it.
    """
    strata = frame.stratum_codes
    start = np.full(len(frame), -1.0) if frame.start is None else frame.start
    deaths = np.unique(as_pairs(strata, frame.time)[frame.status])
    low, high = (np.searchsorted(deaths, as_pairs(strata, times), "right") for times in (start, frame.time))
    check(int(np.sum(high - low)))
    rows = np.repeat(np.arange(len(frame)), high - low)
    sets = np.arange(len(rows)) + (high - np.cumsum(high - low))[rows]
    status = frame.status[rows] & (frame.time[rows] == deaths.imag[sets])
    return replace(frame.take(rows), start=None, time=deaths.imag[sets], strata=sets, status=status), rows


def by_survivors(frame: ModelFrame) -> ModelFrame:
    """To choose who dies is to choose who survives, with the effects reversed. That is less work where most die.

    Such a risk set becomes a stratum of its own. Each at least halves those at risk, so the copies are few.
    """
    keys = as_pairs(frame.stratum_codes, frame.time)
    order = np.argsort(keys, kind="stable")
    moments, deaths = np.unique(keys[frame.status], return_counts=True)
    low = np.searchsorted(keys[order], moments)
    high = np.searchsorted(keys[order].real, moments.real, "right")
    turned = np.flatnonzero((deaths > _FEW_TIES) & (2 * deaths > high - low))
    if not turned.size:
        return frame
    copies = np.concatenate([order[low[k] : high[k]] for k in turned])
    sets = np.repeat(turned, (high - low)[turned])
    survives = ~(frame.status[copies] & (keys[copies] == moments[sets]))
    status = np.append(frame.status & ~np.isin(keys, moments[turned]), survives)
    both = frame.take(np.append(np.arange(len(frame)), copies))
    sign = np.append(np.ones(len(frame)), -np.ones(len(sets)))
    both = replace(
        both,
        X=both.X * sign[:, None],
        offset=None if both.offset is None else both.offset * sign,
        time=np.append(frame.time, np.ones(len(sets))),
        strata=np.append(frame.stratum_codes, frame.stratum_codes.max() + 1 + sets),
        status=status,
    )
    return both if status.any() else frame


def stacked(frame: ModelFrame, causes: tuple) -> ModelFrame:
    """A copy of every row for each cause (Lunn and McNeil 1995), with the causes' intercepts and then their slopes."""
    count, n = len(causes), len(frame)
    if count**2 * n * (len(frame.names) + 1) > _MAX_CELLS:
        raise ValueError(f"Rows x columns x causes squared is past the limit of {_MAX_CELLS:,}. Use model='cox'.")
    names = [f"{cause}: Intercept" for cause in causes[1:]]
    names += [f"{cause}: {name}" for cause in causes for name in frame.names]
    X = np.hstack([np.eye(count)[:, 1:].repeat(n, axis=0), np.kron(np.eye(count), frame.X)])
    frame = frame.with_units()
    copied = {
        key: getattr(frame, key) for key in ("time", "start", "offset", "strata", "weights", "weighed", "cluster")
    }
    copied = {key: np.tile(values, count) for key, values in copied.items() if values is not None}
    status = (frame.status == np.arange(1, count + 1)[:, None]).ravel()
    return replace(frame.with_matrix(X, names), status=status, **copied)

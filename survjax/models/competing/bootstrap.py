"""Bootstrap replicates of all causes' coefficients, from the same draws."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax import core
from survjax.core.numerics.newton import Status
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.frame import ModelFrame
from survjax.messages import silenced
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import Sample, case_weights, pad
from survjax.models.competing.fits import shared_ridge, stacked
from survjax.models.competing.joint import Joint, Options
from survjax.models.competing.piecewise import exposures
from survjax.models.cox.bootstrap import bootstrap
from survjax.models.cox.state import fit_state
from survjax.models.resampling.refitted import refits
from survjax.runtime.padding import padded_size


def _status(fit: Any, aliased: Array) -> Array:
    """Columns that the fit itself had lost count for nothing."""
    return jnp.max(jnp.where((fit.status == Status.SINGULAR) & jnp.all(fit.aliased == aliased), 0, fit.status))


def _fine_gray(factors: Array, sample: Sample, competing: Array, groups: Any, ridge: Array, aliased: Array) -> tuple:
    options = {"offset": sample.offset, "groups": groups}
    fit = core.fine_gray_fit(sample.XT.T, sample.risk, competing, sample.weights * factors, ridge, **options)
    return fit.coef, _status(fit, aliased)


def _piecewise(factors: Array, source: Array, arrays: tuple, count: int, ridge: Array, aliased: Array) -> tuple:
    XT, exposureT, status, weights, offset = arrays
    fit = core.piecewise_fit(XT.T, exposureT.T, status, count, weights * factors[source], ridge, offset=offset)
    coef = jnp.concatenate([fit.intercept, fit.coef], axis=1).ravel()
    return coef, jnp.where(jnp.isinf(coef).any(), Status.INFINITE_COEFFICIENT.value, _status(fit, aliased))


def replicates(
    frame: ModelFrame, model: str, joint: Joint, options: Options, scheme: Scheme, count: int, advance: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Replicates x the joint coefficients, and the worst status among the causes."""
    causes, rows, ridge = tuple(joint.fits), frame, read_ridge(options.ridge, frame.names)
    if model == "shared-baseline":
        rows, ridge = stacked(frame, causes), shared_ridge(frame, causes, options)
    if model == "fine-gray":
        shared = [
            (fit._sample, fit._competing, fit._groups, ridge, fit._estimates.aliased) for fit in joint.fits.values()
        ]
        parts = [refits(_fine_gray, own, scheme, count, lambda done: advance(done / len(causes))) for own in shared]
    elif model == "piecewise" or options.cuts is not None:
        size, kinds = padded_size(len(rows)), int(rows.status.max())
        exposure = exposures(rows, options.cuts)
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        arrays = tuple(
            pad(part, size) for part in (rows.X.T, exposure, rows.status.astype(np.int32), case_weights(rows), offset)
        )
        aliased = joint.estimates.aliased.reshape(kinds, -1)[:, len(exposure) :]
        parts = [
            refits(_piecewise, (np.arange(size) % len(frame), arrays, kinds, ridge, aliased), scheme, count, advance)
        ]
    else:
        states = (
            [fit._state for fit in joint.fits.values()] if model == "cox" else [fit_state(rows, options.ties, ridge)]
        )
        parts = []
        for state in states:
            with silenced():
                found = bootstrap(state, count, int(scheme.seed), scheme.method, False)
            parts.append((found._coef, found._status))
            advance(count / len(states))
    return np.hstack([coef for coef, _ in parts]), np.max([status for _, status in parts], axis=0)

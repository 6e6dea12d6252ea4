"""The functions that a user gives for tt() terms, checked and joined into one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.runtime.identity import ByContent
from survjax.runtime.padding import thinning
from survjax.runtime.programs import run
from survjax.runtime.settings import own_settings

_TRIAL_ROWS = 16


def _require_row_by_row(transform: Callable, Z: np.ndarray, deaths: np.ndarray) -> None:
    """The fit calls the transform on parts of the rows, so a median or a mean in it would mean something else."""
    order = np.argsort(Z[:, 0])[thinning(len(Z), _TRIAL_ROWS)]
    Z, time = Z[order], np.resize(np.sort(deaths)[::-1], len(order))
    half = len(order) // 2
    samples = slice(None), slice(half), slice(len(order) - half, None)
    whole, *parts = (run(transform, Z[rows], time[rows]).astype(float) for rows in samples)
    if not np.allclose(np.vstack([whole[:half], whole[len(order) - half :]]), np.vstack(parts), 1e-9, equal_nan=True):
        raise ValueError(
            "tt must treat each row on its own. Work out any mean or median first, and use it as a number."
        )


def join_transforms(
    functions: list[Callable], labels: list[str], Z: np.ndarray, deaths: np.ndarray
) -> tuple[Callable, tuple[str, ...]]:
    """One function for all columns of Z, each of which has its own, and the names of the columns that it gives."""
    column = jax.ShapeDtypeStruct((len(Z),), np.float32)
    try:
        shapes = [
            jax.eval_shape(lambda x, t, own=own: jnp.asarray(own(x, t)), column, column).shape for own in functions
        ]
    except jax.errors.JAXTypeError as error:
        raise TypeError("tt must be written with jax.numpy: jnp.log for np.log, and jnp.where for if.") from error
    if wrong := [label for label, shape in zip(labels, shapes) if shape[:1] != (len(Z),) or len(shape) > 2]:
        raise ValueError(f"The function for {wrong[0]!r} must give a value, or a row of them, for each row.")

    def joined(Z: Array, time: Array) -> Array:
        return jnp.column_stack([own(x, time) for own, x in zip(functions, Z.T)])

    with own_settings():
        transform = ByContent.of(joined, np.zeros((_TRIAL_ROWS, len(labels))), np.zeros(_TRIAL_ROWS))
    _require_row_by_row(transform, Z, deaths)
    suffixes = [[f"[{k + 1}]" for k in range(shape[1])] if shape[1:] else [""] for shape in shapes]
    return transform, tuple(label + suffix for label, own in zip(labels, suffixes) for suffix in own)

"""Rules for reading and writing at computed places. As in XLA, an index out of range is clamped, or else dropped."""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from survjax.runtime.evaluation.blocks import Type
from survjax.runtime.evaluation.rules import RULES, Rule, require, rule
from survjax.runtime.internals import Jaxpr


def _box(shape: tuple, sizes: tuple, starts: tuple) -> tuple[slice, ...]:
    lows = [min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, shape, sizes)]
    return tuple(slice(low, low + size) for low, size in zip(lows, sizes))


def _sliced(sizes: tuple, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return x[_box(x.shape, sizes, starts)]


@rule("dynamic_slice", 0)
def _dynamic_slice(x: Type, *starts: Type, slice_sizes: tuple) -> Callable:
    return partial(_sliced, slice_sizes)


def _updated(x: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = np.array(x)
    x[_box(x.shape, part.shape, starts)] = part
    return x


@rule("dynamic_update_slice")
def _dynamic_update_slice(x: Type, part: Type, *starts: Type) -> Callable:
    return _updated


class _Windows:
    """The windows of a gather or scatter, as rows of a table: the operand with its indexed axes joined in front.

    Args:
        sizes: of a window, along each axis of the operand.
        indexed: the operand's axis for each column of the indices.
        paired: axes of the operand and of the indices that run together, as under vmap.
        dropped: the operand's axes that the values lack.
        inner: the values' axes that run within a window. The others run over the indices.
    """

    def __init__(
        self, x: Type, indices: Type, sizes: Sequence[int], indexed: tuple, paired: dict, dropped: tuple, inner: tuple
    ):
        axes, batch = range(len(x.shape)), indices.shape[:-1]
        front = [a for a in axes if a in indexed or a in paired or sizes[a] != x.shape[a]]
        back = [a for a in axes if a not in front]
        strides = {a: math.prod(x.shape[b] for b in front if b > a) for a in front}
        self.order = (*front, *back)
        self.moved = tuple(x.shape[a] for a in (*front, *back))
        self.table = math.prod(x.shape[a] for a in front), math.prod(x.shape[a] for a in back)
        self.limits = np.array([x.shape[a] - sizes[a] for a in indexed], np.intp)
        self.strides = np.array([strides[a] for a in indexed], np.intp)
        grid = np.indices((*batch, *(sizes[a] for a in front)), sparse=True)
        moves = [grid[paired[a] if a in paired else len(batch) + k] * strides[a] for k, a in enumerate(front)]
        self.offsets = sum(moves, np.intp(0))
        self.spread = (*batch, *[1] * len(front))
        # Rows come as the indices' axes and then the window's, where the values have the two mixed.
        kept = [a for a in self.order if a not in dropped and a not in paired]
        self.taken = (*batch, *(sizes[a] for a in kept))
        outer = [axis for axis in range(len(self.taken)) if axis not in inner]
        self.from_values = (*outer, *(inner[sorted(kept).index(a)] for a in kept))
        self.to_values = tuple(np.argsort(self.from_values).tolist())
        self.is_plain = len(front) == len(indexed) == 1 and sizes[front[0]] == 1

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """The table's rows for each window, once it is moved into range."""
        if self.is_plain:
            return np.minimum(np.maximum(indices, 0), self.limits)
        starts = np.minimum(np.maximum(indices.astype(np.intp), 0), self.limits)
        return (starts @ self.strides).reshape(self.spread) + self.offsets

    def are_inside(self, indices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Whether the window of each of those rows was in range."""
        if self.is_plain:
            return indices == rows
        inside = ((indices >= 0) & (indices <= self.limits)).all(axis=-1)
        return np.broadcast_to(inside.reshape(self.spread), rows.shape)


def _gathered(windows: _Windows, fill: np.ndarray | None, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    table = x.transpose(windows.order).reshape(windows.table)
    rows = indices if windows.is_plain and fill is None else windows.rows(indices)
    found = table.take(rows, 0, mode="clip")
    if fill is not None:
        found[~windows.are_inside(indices, rows)] = fill
    return found.reshape(windows.taken).transpose(windows.to_values)


def _mode(mode: Enum, indices: Type) -> str:
    require(mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"), f"indexing in mode {mode}")
    require(np.can_cast(indices.dtype, np.intp), "indices of an unsigned long type")
    return mode.name


@rule("gather", 3)
def _gather(
    x: Type,
    indices: Type,
    *,
    dimension_numbers: Any,
    slice_sizes: tuple,
    mode: Enum,
    fill_value: float | None,
    unique_indices: bool,
    indices_are_sorted: bool,
    out_sharding: object = None,
) -> Callable:
    inner, dropped, indexed, own, theirs = dimension_numbers
    windows = _Windows(x, indices, slice_sizes, indexed, dict(zip(own, theirs)), dropped, inner)
    fill = np.asarray(fill_value, x.dtype) if _mode(mode, indices) == "FILL_OR_DROP" else None
    return partial(_gathered, windows, fill)


def _scattered(
    combine: np.ufunc | None, windows: _Windows, clips: bool, x: np.ndarray, indices: np.ndarray, values: np.ndarray
) -> np.ndarray:
    whole = np.array(x.transpose(windows.order), order="C")
    width = windows.table[1]
    rows = windows.rows(indices)
    values = values.transpose(windows.from_values).reshape(rows.size, width)
    if not clips and not (inside := windows.are_inside(indices, rows)).all():
        rows, values = rows[inside], values[inside.ravel()]
    if combine is None:
        whole.reshape(windows.table)[rows.ravel()] = values
    else:  # `at` is quick only on flat arrays
        cells = rows if width == 1 else rows.reshape(-1, 1) * width + np.arange(width)
        combine.at(whole.reshape(-1), cells.ravel(), values.ravel())
    return whole.transpose(np.argsort(windows.order))


def _scatter(
    combine: np.ufunc | None,
    x: Type,
    indices: Type,
    values: Type,
    *,
    dimension_numbers: Any,
    mode: Enum,
    update_jaxpr: Jaxpr | None,
    update_consts: tuple,
    unique_indices: bool,
    indices_are_sorted: bool,
    out_sharding: object = None,
) -> Callable:
    require(combine is not None or update_jaxpr is None, "a scatter that applies a function")
    inner, dropped, indexed, own, theirs = dimension_numbers
    lengths = iter(values.shape[axis] for axis in inner)
    sizes = [1 if axis in (*dropped, *own) else next(lengths) for axis in range(len(x.shape))]
    windows = _Windows(x, indices, sizes, indexed, dict(zip(own, theirs)), dropped, inner)
    return partial(_scattered, combine, windows, _mode(mode, indices) == "CLIP")


_SCATTERS = {"": None, "-add": np.add, "-mul": np.multiply, "-max": np.maximum, "-min": np.minimum}
RULES |= {f"scatter{name}": Rule(partial(_scatter, combine), 6) for name, combine in _SCATTERS.items()}

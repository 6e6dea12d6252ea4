"""Rules for what JAX takes from libraries: LAPACK, special functions and random bits. SciPy is imported on demand."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from survjax.runtime.evaluation.blocks import Type, Value
from survjax.runtime.evaluation.rules import RULES, Rule, elementwise, require, rule


def _special(name: str, *operands: np.ndarray) -> Value:
    import scipy.special

    return getattr(scipy.special, name)(*operands).astype(operands[0].dtype)


_SPECIAL = {"lgamma": "gammaln", "digamma": "digamma", "polygamma": "polygamma", "erf": "erf", "erfc": "erfc"}
_SPECIAL["erf_inv"] = "erfinv"
RULES |= {name: Rule(partial(elementwise, partial(_special, own)), 30, True) for name, own in _SPECIAL.items()}


def _each_matrix(function: Callable, x: np.ndarray, *others: np.ndarray) -> np.ndarray | list:
    """A function of matrices, over any leading axes."""
    if x.ndim == 2:
        return function(x, *others)
    found = [_each_matrix(function, *matrices) for matrices in zip(x, *others)]
    return [np.stack(parts) for parts in zip(*found)] if isinstance(found[0], list) else np.stack(found)


def _on_matrices(function: Callable, *operands: Type) -> Callable:
    require(all(math.prod(operand.shape) for operand in operands), "an empty matrix")
    return partial(_each_matrix, function)


def _cholesky(x: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(x)
    except np.linalg.LinAlgError:
        return np.full_like(x, np.nan)


@rule("cholesky", 10)
def _cholesky_rule(x: Type) -> Callable:
    return _on_matrices(_cholesky, x)


def _eigh(triangle: Literal["L", "U"], x: np.ndarray) -> list:
    try:
        return list(np.linalg.eigh(x, triangle))[::-1]
    except np.linalg.LinAlgError:
        return [np.full_like(x, np.nan), np.full_like(x[0], np.nan)]


@rule("eigh", 100, several=True)
def _eigh_rule(x: Type, *, lower: bool, sort_eigenvalues: bool, subset_by_index: object, algorithm: object) -> Callable:
    require(subset_by_index is None, "some of the eigenvalues")
    return _on_matrices(partial(_eigh, "L" if lower else "U"), x)


def _lu(x: np.ndarray) -> list:
    from scipy.linalg import get_lapack_funcs

    factors, pivots, _ = get_lapack_funcs("getrf", [x])(x)
    order = list(range(len(x)))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return [factors, pivots.astype(np.int32), np.array(order, np.int32)]


@rule("lu", 10, several=True)
def _lu_rule(x: Type) -> Callable:
    return _on_matrices(_lu, x)


def _triangular(flags: dict, x: np.ndarray, right: np.ndarray) -> np.ndarray:
    from scipy.linalg import get_blas_funcs

    return get_blas_funcs("trsm", [x])(1, x, right, **flags)


@rule("triangular_solve", 3)
def _triangular_solve(
    x: Type, right: Type, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Callable:
    require(len(x.shape) == len(right.shape), "a vector on the right")
    flags = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return _on_matrices(partial(_triangular, flags), x, right)


# A Threefry key is held as one 64-bit word, so that an array of keys has its own shape.


def _joined(high: np.ndarray, low: np.ndarray) -> Value:
    return high.astype(np.uint64) << 32 | low


def _halves(word: Any) -> tuple[np.ndarray, np.ndarray]:
    return (word >> 32).astype(np.uint32), word.astype(np.uint32)


def _threefry(key: Value, counter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Threefry-2x32 with 20 rounds (Salmon and others 2011)."""
    first, second = _halves(key)
    x, y = _halves(counter)
    schedule = first, second, first ^ second ^ 0x1BD11BDA
    x, y = x + first, y + second
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x += y
            y = (y << turn | y >> 32 - turn) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y


def _wrapped(words: np.ndarray) -> Value:
    return _joined(words[..., 0], words[..., 1])


@rule("random_wrap")
def _random_wrap(words: Type, *, impl: object) -> Callable:
    return _wrapped


def _folded(key: Value, number: np.ndarray) -> Value:
    return _joined(*_threefry(key, number.astype(np.uint32).astype(np.uint64)))


@rule("random_fold_in", 30, broadcasts=True)
def _random_fold_in(key: Type, number: Type) -> Callable:
    return _folded


def _bits(width: int, shape: tuple, key: Value) -> Value:
    """Each element's counter is its place, as under `jax_threefry_partitionable`, which the table layer sets."""
    counters = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    high, low = _threefry(key.reshape(key.shape + (1,) * len(shape)), counters)
    return _joined(high, low) if width == 64 else (high ^ low).astype(f"uint{width}")


@rule("random_bits", 30)
def _random_bits(
    key: Type, *, bit_width: int, shape: tuple, num_streams: int = 1, out_sharding: object = None
) -> Callable:
    require(num_streams == 1, "several streams of bits")
    return partial(_bits, bit_width, shape)

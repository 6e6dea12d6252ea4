"""Checks on arguments that several models share."""

from typing import Any

import numpy as np


def read_count(value: Any, name: str, most: int, least: int = 1) -> int:
    """A whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def read_seed(seed: Any) -> Any:
    """A seed as an array, so that a new one compiles nothing."""
    return np.int64(read_count(seed, "seed", 2**63 - 1, 0))

"""The order of concrete rows, from NumPy's vectorised sort of integers. It is several times faster than np.lexsort."""

import numpy as np

_FEW_ROWS = 1000


def host_order(time: np.ndarray, goes_last: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
    """`np.lexsort((goes_last, time, strata))`, in int32."""
    if len(time) <= _FEW_ROWS:
        return np.lexsort((goes_last, time) if strata is None else (goes_last, time, strata)).astype(np.int32)
    order = _time_order(time, goes_last)
    if strata is not None:
        is_code = strata.dtype.kind in "iu" and 0 <= strata.min() <= strata.max() < 2**31
        codes = strata if is_code else np.unique(strata, return_inverse=True)[1]
        keys = (codes[order].astype(np.int64) << 32) | np.arange(len(time))  # the stratum, then the rank in time
        order = order[np.sort(keys) & 0xFFFFFFFF]
    return order


def _time_order(time: np.ndarray, goes_last: np.ndarray) -> np.ndarray:
    """The flag and the row's number take the place of the time's last bits. Times that this blurs are sorted again."""
    width = (len(time) - 1).bit_length()
    keys = np.abs(time, dtype=float).view(np.int64)
    np.negative(keys, out=keys, where=time < 0)
    keys &= -(2 << width)
    keys |= np.arange(len(time), dtype=np.uint32) | goes_last.astype(np.uint32) << width
    keys.sort()
    order = keys.astype(np.int32) & ((1 << width) - 1)
    keys >>= width + 1
    nearly_sorted = time.take(order)
    blurred = np.unique(keys[1:][(keys[1:] == keys[:-1]) & (nearly_sorted[1:] != nearly_sorted[:-1])])
    low, high = np.searchsorted(keys, blurred), np.searchsorted(keys, blurred, "right")
    places = np.arange(np.sum(high - low)) + np.repeat(high - np.cumsum(high - low), high - low)
    rows = order[places]
    order[places] = rows[np.lexsort((goes_last[rows], time[rows]))]
    return order

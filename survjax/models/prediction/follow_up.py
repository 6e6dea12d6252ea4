"""Past the end of its follow-up a curve of steps is unknown, unless it has reached zero or the user extends it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.core.inference.bands import Bands
from survjax.core.numerics.arrays import check_option
from survjax.messages import show, warn

_CURE = "give extend=True, which takes it that no event would have come later"


class FollowUp(NamedTuple):
    """How far each of some curves is known."""

    labels: pd.Index
    ends: np.ndarray  # (curves,) infinite for those that are known for ever
    whose: str = ""  # if they all have one end, which is not that of the whole study

    @classmethod
    def of(
        cls, labels: pd.Index, ends: np.ndarray | float, extend: bool, is_settled: np.ndarray | bool = False
    ) -> "FollowUp":
        """Args: is_settled: marks the curves for which nothing is left to happen at their end."""
        check_option("extend", extend, (False, True))
        return cls(
            labels, np.broadcast_to(np.where(np.logical_or(extend, is_settled), np.inf, np.ravel(ends)), len(labels))
        )

    def is_past(self, times: np.ndarray | float) -> np.ndarray:
        """Curves x times. A time within rounding error of the end is not past it."""
        return times > (self.ends + 1e-12 * np.abs(self.ends))[:, None]

    def cut(self, times: np.ndarray, parts: Sequence[np.ndarray], is_asked: bool) -> list[np.ndarray]:
        """Arrays of curves x times, with NaN past each end. Times that the user asked for get a warning."""
        if not (is_past := self.is_past(times)).any():
            return list(parts)
        if is_asked:
            warn(f"{self._short(is_past)}, so later values are NaN. Choose earlier times, or {_CURE}.")
        return [np.where(is_past.reshape(is_past.shape + (1,) * (part.ndim - 2)), np.nan, part) for part in parts]

    def require(self, times: np.ndarray | float, wanted: str, other_cure: str = "Choose an earlier time") -> None:
        """Refuse a number that rests on a curve's whole course up to these times."""
        if (is_past := self.is_past(times)).any():
            raise ValueError(f"{self._short(is_past)}, so {wanted} is unknown. {other_cure}, or {_CURE}.")

    def _short(self, is_past: np.ndarray) -> str:
        short = is_past.any(axis=1)
        ends = show([int(end) if end % 1 == 0 else float(f"{end:.6g}") for end in pd.unique(self.ends[short])], 3)
        named = f" of {'row ' * (self.labels.dtype.kind in 'iu')}{show(self.labels[short], 3)}"
        whose = self.whose if short.all() and np.ptp(self.ends) == 0 else named
        return f"The follow-up{whose} ends at {ends}"


def open_if_certain(bands: Bands, least: np.ndarray | float, most: np.ndarray | float) -> Bands:
    """A mean time with no event yet has no variance, which does not make it certain: its open limit is NaN."""
    is_void, slack = bands.se == 0, 1e-12 * np.abs(most)
    below, above = is_void & (bands.estimate > least + slack), is_void & (bands.estimate < most - slack)
    if (below | above).any():
        warn("Some mean times rest on no event before tau, so a limit is NaN. Choose a later tau.")
    return bands._replace(lower=np.where(below, np.nan, bands.lower), upper=np.where(above, np.nan, bands.upper))

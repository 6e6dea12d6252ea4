"""`SavedModel`: what the saved models of all families share."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.response import read_requested_times
from survjax.frames.stored import coding_to_json
from survjax.messages import show
from survjax.models.common.curves import Steps
from survjax.models.common.estimates import Estimates, unknown_covariance
from survjax.models.saving.document import numbers
from survjax.printing import Printable


@dataclass(frozen=True, repr=False, eq=False)
class SavedModel(Printable):
    """A model without its rows. It predicts and validates as its fit did, at any time or only at `times`."""

    _estimates: Estimates
    _stored_coding: Coding
    n: int
    times: np.ndarray | None
    _KIND: ClassVar[str]

    @property
    def _coding(self) -> Coding:
        return self._stored_coding

    @property
    def _fitted(self) -> ModelFrame | None:
        return None

    def _content(self) -> dict[str, Any]:
        """What is the family's own."""
        raise NotImplementedError

    def _document(self) -> dict[str, Any]:
        estimates = self._estimates._asdict() | ({} if self._estimates.has_covariance else {"covariance": None})
        head = {"model": self._KIND, "formula": self._coding.formula.text, "n": self.n, "times": self.times}
        return head | {"estimates": estimates, "coding": coding_to_json(self._coding)} | self._content()

    def _saved(self, times: np.ndarray | None) -> "SavedModel":
        if times is not None:
            raise ValueError("A saved model is written as it is. To change its times, save the fit again.")
        return self

    def _known(self, times: Any) -> Any:
        """The times that were asked for, if the baseline is known at them; by default, those at which it is."""
        if self.times is None or times is None:
            return self.times if times is None else times
        asked = read_requested_times(times)
        nearest = self.times[np.abs(asked[:, None] - self.times).argmin(axis=1)]
        if (unknown := (asked > 0) & ~np.isclose(asked, nearest, 1e-12, 0)).any():
            raise ValueError(
                f"The model was saved for the times {show(self.times, 20)}, and has no baseline at "
                f"{show(asked[unknown])}. Use those, or save the fit with more."
            )
        return np.where(asked > 0, nearest, asked)

    def _table(self) -> pd.DataFrame:
        return self.summary()  # type: ignore[attr-defined]

    def _blocks(self) -> list[str | pd.DataFrame]:
        times = "" if self.times is None else f"; for the times {show(self.times, 12)}"
        return [f"Saved {self._KIND} model: {self._coding.formula.text}", f"n = {self.n:,}{times}", self._table()]


def read_estimates(stored: dict[str, Any]) -> Estimates:
    """Coefficients and their covariance from a file."""
    p = len(names := tuple(map(str, stored["names"])))
    aliased, infinite = (numbers(stored[key], p) != 0 for key in ("aliased", "infinite"))
    null_space = numbers(stored["null_space"], p, -1) if np.size(stored["null_space"]) else np.zeros((p, 0))
    covariance = (
        unknown_covariance(p) if stored["covariance"] is None else numbers(stored["covariance"], p, p, may_lack=True)
    )
    if np.isinf((coef := numbers(stored["coef"], p))[~infinite]).any():
        raise ValueError("a coefficient is infinite")
    return Estimates(names, coef, covariance, aliased, infinite, null_space)


def grid_steps(times: np.ndarray, strata: int) -> Steps:
    """A step at each time in each stratum."""
    return Steps(np.tile(times, strata), np.arange(strata).repeat(len(times)), np.full(strata, times[-1]))


def read_steps(stored: dict[str, Any], coding: Coding) -> Steps:
    """The times of a baseline from a file."""
    time = numbers(stored["time"], -1)
    strata = 1 if coding.strata is None else len(coding.strata)
    stratum = numbers(stored["stratum"], len(time)).astype(int)
    strata_fall = np.diff(stratum, prepend=0, append=strata - 1) < 0
    times_fall = (np.diff(time) < 0) & (np.diff(stratum) == 0)
    if strata_fall.any() or times_fall.any():
        raise ValueError("its times or its strata are out of order")
    return Steps(time, stratum, numbers(stored["last_seen"], strata))

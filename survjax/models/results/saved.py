"""`SavedModel`: what the saved models of all families share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding
from survjax.frames.document import numbers
from survjax.frames.stored import coding_to_json
from survjax.messages import show, warn
from survjax.models.contracts import Wanted
from survjax.models.inference.estimates import Estimates, unknown_covariance
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.results.base import Limited, Model
from survjax.models.results.predictive import Predictive


@dataclass(frozen=True, repr=False, eq=False)
class Stored(Model, Limited):
    """A model without its rows."""

    _estimates: Estimates
    _stored_coding: Coding
    n: int
    times: np.ndarray | None
    _KIND: ClassVar[str]
    _INSTEAD: ClassVar[str] = "A saved model has no {name}. Unlike its fit it keeps no rows, and has only: {has}."

    @property
    def _coding(self) -> Coding:
        return self._stored_coding

    @abstractmethod
    def _content(self) -> dict[str, Any]:
        """What is the family's own."""

    @classmethod
    @abstractmethod
    def _from_content(
        cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: np.ndarray | None
    ) -> Self:
        """The inverse of `_content`."""

    def _document(self) -> dict[str, Any]:
        estimates = self._estimates._asdict() | ({} if self._estimates.has_covariance else {"covariance": None})
        if self._estimates.df is None:
            del estimates["df"]
        head = {"model": self._KIND, "formula": self._coding.formula.text, "n": self.n, "times": self.times}
        return head | {"estimates": estimates, "coding": coding_to_json(self._coding)} | self._content()

    def _blocks(self) -> list[str | pd.DataFrame]:
        times = "" if self.times is None else f"; for the times {show(self.times, 12)}"
        table = self.summary()  # type: ignore[attr-defined]
        return [f"Saved {self._KIND} model: {self._coding.formula.text}", f"n = {self.n:,}{times}", table]


class SavedModel(Stored, Predictive):
    """A model from a file, which predicts and validates as its fit did, at any time or only at `times`."""

    @property
    def _saved_times(self) -> np.ndarray | None:
        return self.times

    def _saved(self, times: np.ndarray | None) -> Any:
        if times is not None:
            raise ValueError("A saved model is written as it is. To change its times, save the fit again.")
        return self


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
    return Estimates(
        names, coef, covariance, aliased, infinite, null_space, numbers(stored["df"], p) if "df" in stored else None
    )


def stored_curves(curves: ProportionalHazards, wanted: Wanted) -> ProportionalHazards:
    """The curves, if they are those that are wanted."""
    if wanted.baseline is not None or wanted.robust is not None:
        raise ValueError(
            "A saved model has only the baseline and the bands that its fit had by default. Leave them out."
        )
    if wanted.joint and curves.pointwise and not wanted.estimates_only:
        warn_of_pointwise()
    return curves


def warn_of_pointwise() -> None:
    """A file keeps no cluster's influence, since that would tell of its rows."""
    warn("A saved robust or frailty model has no covariance between times, so this has no interval. Use the fit.")

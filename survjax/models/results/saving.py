"""A model without its rows, and the checks by which its file tells of no patient."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.core.curves.pooling import FEWEST
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import Coding
from survjax.messages import show
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.pooling import Kept
from survjax.models.results.base import Limited, Model
from survjax.storage.coding import coding_to_json
from survjax.storage.small_cells import small_cells


@dataclass(frozen=True, repr=False, eq=False)
class Stored(Model, Limited):
    """A model without its rows."""

    _estimates: Estimates
    _stored_coding: Coding
    n: int
    times: np.ndarray | None
    _is_pooled: bool = field(default=False, kw_only=True)  # so that no patient can be read from it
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
        if np.isinf(self._estimates.t_df):
            del estimates["t_df"]
        del estimates["lone"]  # such a fit is not saved
        head = {"model": self._KIND, "formula": self._coding.formula.text, "n": self.n, "times": self.times}
        head |= {"pooled": True} if self._is_pooled else {}
        return head | {"estimates": estimates, "coding": coding_to_json(self._coding)} | self._content()

    def _blocks(self) -> list[str | pd.DataFrame]:
        times = "" if self.times is None else f"; for the times {show(self.times, 12)}"
        table = self.summary()  # type: ignore[attr-defined]
        return [f"Saved {self._KIND} model: {self._coding.formula.text}", f"n = {self.n:,}{times}", table]


class Saving(Model):
    """A model that can be written to a file."""

    @abstractmethod
    def _saved(self, kept: Kept) -> Stored:
        """The model without its rows, which predicts as this does from what is kept of the baseline."""

    @property
    def _coding_to_save(self) -> Coding:
        return self._coding

    def _small_cells(self) -> list[str]:
        """In words, what the estimates rest on that too few patients make up, besides the formula's levels."""
        events = self.n_events  # type: ignore[attr-defined]
        if isinstance(events, pd.Series):
            return [f"the events of {cause}" for cause, count in events.items() if count < FEWEST]
        return ["the events"] * (events < FEWEST)

    def _for_file(self, kept: Kept) -> Stored:
        check_option("exact", kept.exact, (False, True))
        if kept.exact and kept.times is not None:
            raise ValueError("exact=True keeps every step of the baseline, so leave times= out.")
        if (frame := self._fitted) is None:
            if not ((saved := self._saved(kept))._is_pooled or kept.exact):
                raise ValueError(
                    "This model came from a file that may hold patients' values, and it has no rows by which to pool "
                    "them. Save the fit again, or give exact=True to write it as it is."
                )
            return saved
        self._require_bands(None)
        if not kept.exact and (cells := self._small_cells() + small_cells(frame, self._coding_to_save, FEWEST)):
            raise ValueError(
                f"Fewer than {FEWEST} patients make up {', and '.join(cells[:4])}, so the file would tell of them. "
                "Merge those with others; or give exact=True, and guard the file as you do the data."
            )
        return replace(self._saved(kept), _is_pooled=not kept.exact)

"""What every result of a regression has, whether it was fitted or read from a file."""

from abc import ABC
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from survjax.core.inference.tails import critical_value
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.models.inference.estimates import Estimates
from survjax.printing import Printable


class Model(Printable, ABC):
    """Subclasses give the estimates, and the fitted rows or else their coding."""

    _estimates: Estimates
    _RATIO: ClassVar[str] = "hazard_ratio"
    _HAS_RIDGE: ClassVar[bool] = True  # to offer against an infinite coefficient

    @property
    def _coding(self) -> Coding:
        assert self._fitted is not None
        return self._fitted.coding

    @property
    def _fitted(self) -> ModelFrame | None:
        """The fitted rows, which a saved model lacks."""
        return None

    @property
    def _columns(self) -> np.ndarray:
        """Where the coefficients of the formula's columns are among the estimates: (causes, p); -1 for none."""
        return np.arange(len(self._coding.design.names))[None]

    def _places(self, columns: Any = slice(None), cause: int | slice = slice(None)) -> np.ndarray:
        """Those of some columns' coefficients, each once."""
        places = self._columns[cause][..., columns].ravel()
        return pd.unique(places[places >= 0])

    @property
    def _causes(self) -> tuple:
        """The labels of the competing causes, if there are any."""
        return ()

    def _critical(self, level: float) -> float:
        """How many standard errors out the limits lie."""
        return critical_value(level, self._estimates.t_df)

    def _require_bands(self, strata: np.ndarray | None, is_robust: bool = True) -> None:
        """Refuse curves whose robust errors would rest on a single cluster. Args: strata: theirs, or None for all."""
        frame, what = self._fitted, None if self._estimates.lone is None else "A coefficient"
        if frame is not None and frame.strata is not None and is_robust and getattr(self, "robust", False):
            is_lone = Sampling(frame).lone_groups(frame.strata)
            what = what or (
                "The baseline of a stratum" if is_lone[slice(None) if strata is None else strata].any() else None
            )
        if what:
            raise ValueError(
                f"{what} rests on a single cluster, so these curves have no robust interval. For the curves of those "
                "very clusters, fit without cluster=; for their average, use standardize."
            )

    def _named(self, quantity: str) -> str:
        """What this model calls its "survival", "hazard ratio" and so on."""
        return quantity

    def _number(self, cause: Any) -> int:
        """A cause's place."""
        if cause is not None:
            raise ValueError("This model has one kind of event, so leave cause= out.")
        return 0

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._coding.formula.text


class Limited:
    """A result that lacks methods which most fits have, and says what to use in their place."""

    _INSTEAD: ClassVar[str]  # a message, which may hold the {name} and what it {has}

    if not TYPE_CHECKING:  # which would take every name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or hasattr(type(self), name):
                return object.__getattribute__(self, name)  # a property's own error says more
            has = ", ".join(own for own in dir(self) if not own.startswith("_"))
            raise AttributeError(self._INSTEAD.format(name=repr(name), has=has), name=name, obj=self)

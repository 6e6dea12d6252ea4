"""What a model's estimates stand for: their terms, their causes, and the words for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.causes import CauseValues
from survjax.frames.coding import Coding
from survjax.frames.inputs import Label
from survjax.messages import show
from survjax.models.prediction.curves import by_cause


class Panel(NamedTuple):
    """Some coefficients that a table or a figure shows together."""

    title: str | None
    places: np.ndarray  # -1 for a column that has no coefficient here
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Labels:
    """Data alone. By default the estimates are the log hazard ratios of the formula's columns."""

    coding: Coding | None  # None for one cause's part of a fit that shares coefficients
    ratio: str = "hazard_ratio"  # what exp(coef) is; "coef" if it is nothing
    first: int = 0  # the place of the formula's first column, after any intercepts
    words: Mapping[str, str] = field(default_factory=dict)  # this model's own for "survival", "hazard ratio" and so on
    timed: Mapping[str, np.ndarray] = field(default_factory=dict)  # the places of terms that get Wald tests alone
    varying: Mapping[int, np.ndarray] = field(default_factory=dict)  # for a column, those of its change with time
    causes: tuple = ()  # their labels; or transitions, as pairs of states
    by_cause: np.ndarray | None = None  # (causes, p) `columns`, if there are causes
    panels: tuple[Panel, ...] = ()  # one for each cause
    cause_values: CauseValues | None = None  # how the status of new rows is read; None for transitions
    has_baselines: bool = True  # one for each stratum, where a parametric model has a scale

    @property
    def columns(self) -> np.ndarray:
        """Where the coefficients of the formula's columns are among the estimates: (causes, p); -1 for none."""
        count = len(self.coding.design.names) if self.coding else 0
        return self.first + np.arange(count)[None] if self.by_cause is None else self.by_cause

    def places(self, columns: Sequence[int] | slice = slice(None), cause: int | slice = slice(None)) -> np.ndarray:
        """Those of some columns' coefficients, each once."""
        places = self.columns[cause][..., columns].ravel()
        return pd.unique(places[places >= 0])

    @property
    def curved(self) -> list[int]:
        """The places of coefficients that are parts of an effect that changes with time, and have no ratio."""
        return [place for column, own in self.varying.items() for place in (column, *own)]

    def shown(self, names: tuple[str, ...]) -> tuple[Panel, ...]:
        """The coefficients that a forest plot or a report shows."""
        return self.panels or (Panel(None, np.arange(self.first, len(names)), names[self.first :]),)

    def named(self, quantity: str) -> str:
        """What this model calls a quantity."""
        return self.words.get(quantity, quantity)

    @property
    def ratio_in_words(self) -> str:
        """Such as "excess hazard ratio"."""
        return "coefficient" if self.ratio == "coef" else self.named(self.ratio.replace("_", " "))

    def number(self, cause: Label | None) -> int:
        """The place of a cause, which must be given if there are any."""
        if not self.causes:
            if cause is not None:
                raise ValueError("This model has one kind of event, so leave cause= out.")
            return 0
        if self.cause_values is None and (not isinstance(cause, tuple) or cause not in self.causes):
            raise ValueError(f"Name a transition as one of {show(self.causes, 20)}, not {cause!r}.")
        if cause is None:
            raise ValueError(f"Give cause= as one of {show(self.causes, 20)}.")
        return by_cause({label: number for number, label in enumerate(self.causes)}, cause)

    def chosen(self, cause: Label | None) -> int | None:
        """`number`, where None stands for failure from any cause."""
        return None if cause is None else self.number(cause)

"""The `Forecaster` of a Royston-Parmar model. It holds no row, so a file keeps all of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survjax.core.numerics.arrays import check_option
from survjax.core.parametric.flexible import SCALES, SplineLayout
from survjax.frames.coding import Coding, NewRows
from survjax.messages import Unavailable, show_rows, warn
from survjax.models.contracts.forecaster import Effects, Forecaster, Wanted
from survjax.models.contracts.predictor import Predictor
from survjax.models.flexible.predictor import FlexibleTimes
from survjax.models.inference.estimates import Estimates
from survjax.models.results.labels import Labels
from survjax.storage.document import numbers, rising
from survjax.trees import Json

_WITH_BACKGROUND = {
    "survival": "relative survival",
    "risk": "net risk",
    "restricted mean": "restricted mean of relative survival",
    "hazard": "excess hazard",
    "cumulative hazard": "cumulative excess hazard",
    "hazard ratio": "excess hazard ratio",
    "odds ratio": "excess odds ratio",
}


NEEDS_AFTER = "Nobody was followed from time 0, and the data do not identify survival up to the first entry."


def _is_conditional(wanted: Wanted) -> bool:
    if wanted.paths is None:  # of these jobs, only the expected events of start-stop rows
        return wanted.alone and wanted.joint
    return wanted.paths.after is not None and not (wanted.paths.after <= 0).any()


def varying_terms(coding: Coding, layout: SplineLayout) -> dict[str, np.ndarray]:
    """For each term whose effect changes with time, the places of the coefficients of that change."""
    column, p = layout.varying.repeat(len(layout.varying_knots) - 1), len(coding.design.names)
    found = {term: p + np.flatnonzero(np.isin(column, own)) for term, own in coding.design.term_columns.items()}
    return {term: places for term, places in found.items() if len(places)}


@dataclass(frozen=True, eq=False)
class FlexibleForecaster(Forecaster):
    """It predicts at any time."""

    coding: Coding
    times: FlexibleTimes
    is_relative: bool  # it had a background hazard, so its curves are of net survival
    needs_after: bool = False  # the data did not identify the hazard before their first entry

    @property
    def labels(self) -> Labels:
        """Of the model's coefficients."""
        layout, width = self.times.layout, len(self.times.layout.varying_knots) - 1
        places = len(self.coding.design.names) + np.arange(len(layout.varying) * width).reshape(-1, width)
        timed = {f"{term}:time (Wald)": own for term, own in varying_terms(self.coding, layout).items()}
        words, varying = _WITH_BACKGROUND if self.is_relative else {}, dict(zip(layout.varying.tolist(), places))
        return Labels(self.coding, f"{self.times.scale}_ratio", 0, words, timed, varying)

    def predictor(self, wanted: Wanted) -> Predictor:
        wanted.refuse_cox_options()
        if self.needs_after and not _is_conditional(wanted):
            raise Unavailable(f"{NEEDS_AFTER} Give after=, a time that the subjects are known to have survived.")
        if wanted.paths is not None and (falls := self.times.falls(rows := wanted.paths.rows) & rows.complete).any():
            warn(f"The hazard of {show_rows(rows.index, falls)} is negative at times, so survival rises. Lower df.")
        return self.times

    def effects(self, estimates: Estimates, time: float | None, named: set[str]) -> Effects | None:
        """At a time, the columns are the gradient of the log hazard and then its value, whose coefficient is 1."""
        formula, varying = self.coding.formula, varying_terms(self.coding, self.times.layout)
        if time is None:
            codes = [code for term in formula.terms if formula.label(":".join(term)) in varying for code in term]
            if self.times.scale == "odds" or named & set(formula.variables(*codes)):
                raise Unavailable("This hazard ratio changes with time, by varying= or scale='odds'. Give time=.")
            return None
        if not 0 < time < np.inf:
            raise ValueError(f"time must be positive, not {time:g}.")

        @np.errstate(all="ignore")
        def columns(rows: NewRows) -> np.ndarray:
            hazard, gradient = self.times.hazard_with_gradient(rows, np.full((1, 1), time))
            if (hazard <= 0).any():
                raise ValueError(f"The fitted hazard is negative at time={time:g}, so it has no ratio. Lower df.")
            return np.hstack([gradient[:, 0] / hazard, np.log(hazard) - rows.offset[:, None]])

        size, root = len(self.times.root) + 1, np.pad(self.times.root, ((0, 1), (0, 0)))
        own, added = estimates, (0, size - len(estimates.coef))
        aliased, infinite = np.pad(own.aliased, added), np.pad(own.infinite, added)
        lone = None if own.lone is None else np.pad(own.lone, added)
        null_space = np.pad(own.null_space, (added, (0, 0)))
        last = Estimates(
            ("",) * size, np.eye(size)[-1], root @ root.T, aliased, infinite, null_space, None, own.t_df, lone
        )
        return Effects(columns, last)

    def check_outcomes(self, is_new: bool) -> None:
        if self.is_relative:
            raise Unavailable(
                "With background= the curves leave out other causes of death, so they cannot be set against the "
                "observed deaths. Compare such fits by their aic."
            )

    def to_json(self) -> Json:
        own = {"scale": self.times.scale, **self.times.layout._asdict(), "parameters": self.times.parameters}
        own |= {"needs_after": True} if self.needs_after else {}
        return {"model": "Royston-Parmar", **own, "root": self.times.root, "relative": self.is_relative}

    @classmethod
    def from_json(cls, content: Json, estimates: Estimates, coding: Coding) -> Self:
        """The inverse of `to_json`."""
        check_option("scale", content["scale"], tuple(SCALES))
        knots, varying_knots = (rising(numbers(content[name], -1)) for name in ("knots", "varying_knots"))
        p = len(coding.design.names)
        layout = SplineLayout(knots, np.arange(p)[np.array(content["varying"], int)], varying_knots)
        size = len(numbers(estimates.coef, p + len(layout.varying) * (len(varying_knots) - 1))) + len(knots)
        own = numbers(content["parameters"], size), numbers(content["root"], size, -1, may_lack=True)
        return cls(
            coding, FlexibleTimes(content["scale"], layout, *own), bool(content["relative"]), "needs_after" in content
        )

"""The `Forecaster` of a parametric model. It holds no row, so a file keeps all of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.families import family_of
from survjax.core.parametric.form import Law, Spline
from survjax.frames.coding import Coding, NewRows
from survjax.frames.formula.terms import part_of
from survjax.messages import Unavailable, show, show_rows, warn
from survjax.models.contracts.forecaster import Effects, Forecaster, Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.parametric.extrapolation import Assumptions
from survjax.models.parametric.predictor import ParametricTimes
from survjax.models.parametric.solving import form_of, varying_terms
from survjax.models.prediction.smooth import SmoothTimes
from survjax.models.results.labels import Labels
from survjax.storage.document import numbers, rising
from survjax.trees import Json

_RELATIVE = {
    "survival": "relative survival",
    "risk": "net risk",
    "restricted mean": "restricted mean of relative survival",
    "hazard": "excess hazard",
    "cumulative hazard": "cumulative excess hazard",
}
_ALL_CAUSE = {name: f"all-cause {name}" for name in _RELATIVE}
NEEDS_AFTER = "Nobody was followed from time 0, and the data do not identify survival up to the first entry."


class WrongFamily(Exception):
    """A sound file was opened with another `dist` than it needs."""


@dataclass(frozen=True, eq=False)
class ParametricForecaster(Forecaster):
    """It has no baseline of steps, and predicts at any time."""

    coding: Coding
    times: ParametricTimes
    infinite: np.ndarray  # marks those of the parameters behind the coefficients that are
    has_entry: bool = False  # given as entry=, which new rows cannot have
    is_relative: bool = False  # it had a background hazard, so its curves are of net survival
    needs_after: bool = False  # the data did not identify the hazard before their first entry
    assumed: Assumptions | None = None

    @property
    def own_ratio(self) -> str:
        """What exp(coef) is, for the first parameter's covariates."""
        name, link = next(iter((family := self.times.form.law.family).links.items()))
        return family._traits.ratio or {"log": f"{name}_ratio", "logit": "odds_ratio"}.get(link, "coef")

    @property
    def own_ratio_in_words(self) -> str:
        """Under a cure model it is not that of all subjects."""
        whose = {"mixture": " among the uncured", "non-mixture": " of the latent curve"}.get(
            self.times.form.law.cure, ""
        )
        return self.own_ratio.replace("_", " ") + whose

    @property
    def labels(self) -> Labels:
        """Of the model's coefficients. Those of several parameters are ratios of several things."""
        form, assumed = self.times.form, self.assumed
        ratio = "ratio" if self.own_ratio != "coef" and (form.law.cure or any(form.widths[1:])) else self.own_ratio
        words = _ALL_CAUSE if assumed and assumed.population else _RELATIVE if self.is_relative else {}
        words = words | {name: f"excess {name}" for name in ("hazard ratio", "odds ratio") if self.is_relative}
        words = words if any(form.widths[1:]) else words | {"ratio": self.own_ratio_in_words}
        timed = {f"{term}:time (Wald)": own for term, own in varying_terms(self.coding, form.spline).items()}
        columns = [] if form.spline is None else np.asarray(form.spline.varying).tolist()
        varying = dict(zip(columns, np.split(np.arange(sum(form.widths), form.n_coef), len(columns) or 1)))
        coding = assumed.coding(self.coding) if assumed else self.coding
        return Labels(coding, ratio, form.first, words, timed, varying, has_baselines=False)

    def predictor(self, wanted: Wanted) -> SmoothTimes:
        wanted.refuse_cox_options()
        paths = wanted.paths  # of the jobs that have none, only the expected events of start-stop rows are conditional
        if self.needs_after and not (wanted.alone and wanted.joint if paths is None else (paths.since > 0).all()):
            raise Unavailable(f"{NEEDS_AFTER} Give after=, a time that the subjects are known to have survived.")
        if paths is not None and (falls := self.times.falls(paths.rows) & paths.rows.complete).any():
            warn(f"The hazard of {show_rows(paths.rows.index, falls)} is negative at times, {self.why_it_falls}")
        return self.assumed.on(self.times) if self.assumed else self.times

    @property
    def why_it_falls(self) -> str:
        """The end of a message about a negative hazard."""
        cure = "Lower df or varying_df." if self.times.form.spline else "Choose links that keep it positive."
        return f"so survival rises there. {cure}"

    def effects(self, estimates: Estimates, time: float | None, named: set[str]) -> Effects | None:
        """Of the first parameter, for variables that act on no other."""
        form, words = self.times.form, self.own_ratio.replace("_", " ")
        self.require_the_fit("ratios")
        if self.own_ratio == "coef":
            raise Unavailable("In this family a covariate adds to a parameter, so it has no ratio. Use contrast().")
        if elsewhere := named & self._beyond_the_first():
            raise Unavailable(
                f"{show(elsewhere)} has no one {words}, since it acts on another parameter or changes with time. "
                "Give time= to hazard_ratio, or compare predictions."
            )
        own = form.blocks[0].columns
        return Effects(
            lambda rows: rows.X[:, own], estimates.part(form.blocks[0].places, self.coding.design.names[own])
        )

    def hazard_effects(self, estimates: Estimates, time: float | None, named: set[str]) -> Effects | None:
        """The columns are the gradient of the log hazard and then its value, whose coefficient is 1."""
        form = self.times.form
        self.require_the_fit("ratios")
        if time is None and (
            form.law.cure or not form.law.family._traits.is_proportional or named & self._beyond_the_first()
        ):
            other = " Its time_ratio does not." if self.own_ratio == "time_ratio" and not form.law.cure else ""
            raise Unavailable(f"This model's hazard ratio changes with time. Give time=.{other}")
        if time is None and self.own_ratio == "hazard_ratio":
            return self.effects(estimates, time, named)
        if form.strata > 1:
            raise Unavailable(
                "Each stratum has a hazard ratio of its own. Give the factor in covariates=, and name it."
            )
        if time is not None and not 0 < time < np.inf:
            raise ValueError(f"time must be positive, not {time:g}.")

        @np.errstate(all="ignore")
        def columns(rows: NewRows) -> np.ndarray:
            by_parameter = self.times.changed(root=np.eye(form.size))
            found = by_parameter.values("log_hazard", rows, np.full((1, 1), time or 1.0), True)[:, 0]
            if np.isnan(found[rows.complete, 0]).any():
                raise ValueError(f"The fitted hazard is negative at time={time:g}, and has no ratio. Lower df.")
            return np.column_stack([found[:, 1:], found[:, 0] - rows.offset])

        size, root, added = form.size + 1, np.pad(self.times.root, ((0, 1), (0, 0))), (0, form.size + 1 - form.n_coef)
        aliased, infinite = np.pad(estimates.aliased, added), np.pad(estimates.infinite, added)
        lone, null_space = (
            None if estimates.lone is None else np.pad(estimates.lone, added),
            np.pad(estimates.null_space, (added, (0, 0))),
        )
        last = Estimates(
            ("",) * size, np.eye(size)[-1], root @ root.T, aliased, infinite, null_space, None, estimates.t_df, lone
        )
        return Effects(columns, last)

    def require_the_fit(self, what: str) -> None:
        """Refuse what waning or a population would make untrue."""
        if self.assumed:
            raise Unavailable(
                f"The {what} are those of the fit itself, so ask that. Under these assumptions, predict curves."
            )

    def _beyond_the_first(self) -> set[str]:
        """The variables that act on another parameter, or whose effects change with time."""
        formula, form = self.coding.formula, self.times.form
        varying = varying_terms(self.coding, form.spline)
        terms = [term for term in formula.terms if part_of(term) or formula.label(":".join(term)) in varying]
        return set(formula.variables(*(code for term in terms for code in term)))

    def check_outcomes(self, is_new: bool) -> None:
        if self.assumed:
            raise Unavailable("Curves under waning or a population are judged by giving them to sj.validate.")
        if self.is_relative:
            raise Unavailable(
                "With background= the curves leave out other causes of death, so they cannot be set against the "
                "observed deaths. Compare such fits by their aic."
            )
        if self.coding.formula.special("interval"):
            raise ValueError(
                "The measures need right-censored times. If you have such rows, give predict_survival's curves for "
                "them to sj.validate."
            )
        if is_new and self.has_entry:
            warn(
                "The fit had delayed entry, but these rows are taken as followed from time zero. Check that they were."
            )

    def to_json(self) -> Json:
        """A user's family is kept as its name, its links and a few of its values, by which it is known again."""
        if self.assumed:
            raise Unavailable("A file keeps no waning and no population. Save the fit, and add them after loading it.")
        (dist, cure), spline = self.times.form.law, self.times.form.spline
        family = (
            {"name": dist.name, "links": list(dist.links.items()), "values": self._probes()}
            if isinstance(dist, Distribution)
            else dist
        )
        own: Json = {
            "dist": family,
            "cure": cure,
            "spline": spline and spline._asdict(),
            "parameters": self.times.parameters,
        }
        own |= {"root": self.times.root, "infinite": self.infinite, "delayed_entry": self.has_entry}
        own |= {"relative": self.is_relative, "needs_after": self.needs_after}
        return {"model": "Royston-Parmar" if spline else "parametric", **own}

    @classmethod
    def from_json(cls, content: Json, estimates: Estimates, coding: Coding) -> Self:
        """The inverse of `to_json`. A user's family comes under the key "given"."""
        dist, given, spline = content["dist"], content.get("given", ""), content["spline"]
        if isinstance(dist, dict) and not (isinstance(given, Distribution) and given.links == dict(dist["links"])):
            links = ", ".join(f"{name}={link!r}" for name, link in dist["links"])
            raise WrongFamily(
                f"holds no code, and so needs its family again: dist=sj.Distribution({dist['name']}, {links})"
            )
        if spline:
            knots, varying_knots = (rising(numbers(spline[name], -1)) for name in ("knots", "varying_knots"))
            spline = Spline(knots, np.arange(len(coding.design.names))[np.array(spline["varying"], int)], varying_knots)
        family_of(law := given if isinstance(dist, dict) else dist, bool(spline))
        check_option("cure", content["cure"], ("", "mixture", "non-mixture"))
        form = form_of(coding, Law(law, content["cure"]), spline)
        numbers(estimates.coef, form.n_coef)
        own = numbers(content["parameters"], form.size), numbers(content["root"], form.size, -1, may_lack=True)
        has_entry, is_relative, needs_after = (
            bool(content[key]) for key in ("delayed_entry", "relative", "needs_after")
        )
        infinite = numbers(content["infinite"], form.size - form.n_coef) != 0
        found = cls(coding, ParametricTimes(form, *own), infinite, has_entry, is_relative, needs_after)
        if isinstance(dist, dict) and not np.allclose(
            found._probes(), numbers(dist["values"], -1, may_lack=True), 1e-8, 1e-12, True
        ):
            raise WrongFamily(f"was fitted with another function than this dist. Give the same {dist['name']!r}")
        return found

    @np.errstate(all="ignore")
    def _probes(self) -> np.ndarray:
        X = np.zeros((1, len(self.coding.design.names)))
        row = NewRows(X, np.zeros(1), None, {}, np.ones(1, bool), pd.RangeIndex(1))
        return np.exp(-self.times.values("cumulative", row, np.logspace(-4, 6, 21)[None], False)).ravel()

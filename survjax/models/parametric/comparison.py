"""`compare_distributions`: the standard families and splines, fitted to the same rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.numerics.arrays import check_option
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.families import FAMILIES, SCALES
from survjax.core.parametric.form import Law, Spline
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label, Names, Numbers, Subjects, Table, Weights
from survjax.frames.response import read_requested_times
from survjax.frames.rows.horizons import read_tau
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.sampling import Sampling, with_correction
from survjax.frames.strata import learn_strata
from survjax.messages import show, silenced, warn
from survjax.models.inference.comparisons import place_of_base
from survjax.models.parametric.fitting import fitted
from survjax.models.parametric.model import ParametricModel
from survjax.models.parametric.printout import observed_curves
from survjax.models.parametric.reading import Given, Reading, read_knots, read_rows
from survjax.models.parametric.solving import Task, form_of
from survjax.printing import Printable
from survjax.runtime.padding import thinning

STANDARD = "exponential", "weibull", "gompertz", "lognormal", "loglogistic", "gamma", "gengamma"
SPLINES = tuple(f"{scale} spline, df={df}" for scale in SCALES for df in (2, 3, 4))
_MAX_GROUPS, _DRAWN_ROWS, _DRAWN_FITS = 12, 500, 8


class Group(NamedTuple):
    """An arm, or all the rows."""

    frame: ModelFrame
    rows: NewRows  # its distinct ones
    shares: np.ndarray

    @classmethod
    def of(cls, frame: ModelFrame) -> "Group":
        """Of these rows. Each subject counts once, as it stands in one of its rows."""
        first = Sampling(frame).first_rows(np.zeros(len(frame), int))
        keys = np.column_stack([frame.X, frame.offsets])[first]
        _, distinct, codes = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        shares = np.bincount(codes.ravel(), frame.case_weights[first])
        return cls(frame, frame.as_new_rows().take(first[distinct]), shares / shares.sum())


def compare_distributions(
    formula: str,
    data: Table,
    distributions: Iterable[str | Distribution] | None = None,
    weights: Weights | None = None,
    *,
    separately: bool = False,
    times: Numbers | None = None,
    tau: float | None = None,
    id: Subjects | None = None,
) -> "DistributionFits":
    """Fit several families to the same rows, and set their fit beside their extrapolations.

    Args:
        formula: as in `survreg`, with no strata() or cluster(). If its variables have up to 12 combinations, those are
            the arms. Otherwise means and milestones are averages over all subjects.
        distributions: names of `survreg`'s families, your own, or splines as in "odds spline, df=3". The default is
            the seven for positive times, and Royston-Parmar models on three scales with df from 2 to 4.
        weights, id: as in `survreg`.
        separately: fit each arm by itself. By default the arms share all parameters but the first.
        times: of the milestones. By default they are the end of follow-up, rounded, and twice and four times that.
        tau: restrict the means to this time. By default they are lifetime means, which may be infinite.

    >>> import survjax as sj
    >>> data = sj.datasets.load("veteran")
    >>> found = sj.compare_distributions("Surv(time, status) ~ trt", data, ["weibull", "lognormal"])
    >>> found.table["aic"].round().to_dict()
    {'weibull': 1502.0, 'lognormal': 1504.0}
    """
    check_option("separately", separately, (False, True))
    given = (
        [distributions] if isinstance(distributions, str | Distribution) else list(distributions or STANDARD + SPLINES)
    )
    laws = dict(map(_read_family, given))
    if len(laws) < len(given):
        raise ValueError("Two of the distributions have one name. Give each once, and name your functions apart.")
    read = read_rows(formula, data, Law("weibull"), {}, Given(weights, id=id))
    if (frame := read.frame).strata is not None:
        raise ValueError("The families have no one second parameter for strata(). Use separately=True.")
    if frame.coding.formula.special("cluster"):
        raise ValueError("AIC and BIC assume independent subjects. Take cluster() out, and give it to the chosen fit.")
    arms = _arms(frame, separately)
    groups = {label: Group.of(own.with_terms(()) if separately else own) for label, own in arms.items()}
    last = float(f"{frame.time.max():.1g}")
    times, end = read_requested_times(last * np.array([1, 2, 4]) if times is None else times), read_tau(tau)
    after = max(own.frame.origin for own in groups.values())
    if end <= after:
        raise ValueError(f"tau must be later than {after:g}, by when every arm has its first entry. Raise it.")
    fits, lines = dict[Label, ParametricModel](), dict[Label, dict]()
    for label, own in groups.items() if separately else [(None, None)]:
        for name, (law, df) in laws.items():
            key, shown = (name, groups) if own is None else ((label, name), {"all": own})
            try:
                fits[key] = fit = _fit(
                    read if own is None else read._replace(frame=_alone(own.frame, read.robust)), law, df
                )
            except ValueError as error:
                lines[key] = {"note": str(error)}
            else:
                lines[key] = _line(fit, shown, times, end, after)
    if not fits:
        cause = next(iter(lines.values()))["note"].partition(". ")[0]
        raise ValueError(f"None of the distributions can be fitted. {cause}. Check the times and the events.")
    table = pd.DataFrame(list(lines.values()), pd.Index(list(lines)))
    table = table.rename_axis(["group", "distribution"] if separately else "distribution")
    table = table[[*table.columns.drop("note"), "note"]].iloc[
        np.lexsort([table["aic"], np.arange(len(table)) // len(laws)])
    ]
    if (noted := table["note"] != "").any():
        warn(f"Of the {len(table)} fits, {noted.sum()} failed or need care. The table's note says why.")
    return DistributionFits(table if noted.any() else table.drop(columns="note"), fits, groups, formula, after)


def _read_family(given: str | Distribution) -> tuple[str, tuple[Law, int]]:
    if isinstance(given, Distribution):
        return given.name, (Law(given), 0)
    if match := re.fullmatch(rf"({'|'.join(SCALES)}) spline, ?df ?= ?(\d+)", str(given)):
        return given, (Law(match[1]), int(match[2]))
    if given not in FAMILIES or FAMILIES[given]._traits.is_signed:
        raise ValueError(f"{given!r} is not known. Use {show(STANDARD, 7)}, a Distribution, or such as {SPLINES[1]!r}.")
    return given, (Law(given), 0)


def _arms(frame: ModelFrame, separately: bool) -> dict[str, ModelFrame]:
    if frame.variables and all(len(pd.unique(own)) <= _MAX_GROUPS for own in frame.variables.values()):
        strata, codes = learn_strata(list(frame.variables), list(frame.variables.values()))
        if len(strata) <= _MAX_GROUPS:
            return {label: frame.subset(np.flatnonzero(codes == k)) for k, label in enumerate(strata.labels())}
    if separately and frame.variables:
        raise ValueError(
            f"separately=True needs a formula whose variables make up to {_MAX_GROUPS} arms. Keep only those."
        )
    return {"all": frame}


def _alone(arm: ModelFrame, robust: bool) -> ModelFrame:
    """With the correction that suits its own number of subjects."""
    return with_correction(arm, None) if robust else arm


def _fit(read: Reading, law: Law, df: int) -> ParametricModel:
    frame, spline = read.frame, None
    if law.dist in SCALES:
        if not frame.status.any() or not frame.coding.formula.has_intercept:
            raise ValueError("A spline needs events and an intercept.")
        spline = Spline(knots := read_knots(frame, df, "df"), np.zeros(0, np.int32), knots)
    with silenced():
        return fitted(Task(frame, form_of(frame.coding, law, spline)), read)


def _line(
    fit: ParametricModel, groups: Mapping[str, Group], times: np.ndarray, tau: float, after: float
) -> dict[str, object]:
    line: dict[str, object] = {"df": fit.df, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
    if after or not fit._model.curves.needs_after:
        X, offset = (np.concatenate(parts) for parts in zip(*(own.rows[:2] for own in groups.values())))
        rows = NewRows(X, offset, None, {}, np.ones(len(X), bool), pd.RangeIndex(len(X)))
        paths = _from_entry(rows, after)
        means = fit._times.areas(paths, tau, 0, False, errors=False)[0]
        with np.errstate(all="ignore"):
            survival = np.exp(-fit._times.cumulative_hazard(paths, times[None], False).estimate)
        values, low = np.column_stack([means, survival]), 0
        for label, (_, _, shares) in groups.items():
            names = [name + f", {label}" * (label != "all") for name in ("mean", *map("S({:g})".format, times))]
            line |= dict(zip(names, shares @ values[low : (low := low + len(shares))]))
    return line | {"note": " ".join(fit._notes() + fit._caveats)}


def _from_entry(rows: NewRows, after: float) -> Paths:
    """The curves of the table and of the figures, which must be conditional on the same time."""
    return Paths(rows, after=np.full(len(rows.X), after) if after else None)


def _drawn(ranked: pd.Index) -> list[str]:
    later = [name for name in ranked if " spline," in name][1:]
    chosen = sorted(ranked, key=later.__contains__)[:_DRAWN_FITS]
    return [name for name in ranked if name in chosen]


@dataclass(frozen=True, repr=False, eq=False)
class DistributionFits(Printable):
    """Fits of several families, by name; or if the arms were fitted separately, by (arm, name)."""

    table: pd.DataFrame  #: in order of AIC: each fit's criteria, its mean and its survival at the milestones
    fits: dict[Label, ParametricModel]
    _groups: dict[str, Group]
    _formula: str
    _after: float  # the first time by which every arm is followed

    def plot(
        self,
        ax: plots.Axes | None = None,
        quantity: str = "survival",
        *,
        until: float | None = None,
        distributions: Names | None = None,
        group: Label | None = None,
        **style: object,
    ) -> plots.Axes | np.ndarray:
        """The fitted survival over Kaplan-Meier, or the "hazard" over a smoothed one. Returns each arm's axes.

        Args:
            until: the last time to draw; by default, twice the follow-up.
            distributions: by default up to eight, by AIC: the best spline, the families, and then further splines.
            group: draw one arm alone.
        """
        check_option("quantity", quantity, ("survival", "hazard"))
        by_arm = self.table["aic"].unstack("group") if self.table.index.nlevels > 1 else self.table[["aic"]]
        ranked = by_arm.dropna().sum(axis=1).sort_values().index
        names = [distributions] if isinstance(distributions, str) else list(distributions or _drawn(ranked))
        for name in names:
            check_option("distributions", name, tuple(ranked))
        labels = pd.Index(list(self._groups))
        labels = labels if group is None or len(labels) == 1 else labels[[place_of_base(labels, group)]]
        last = 2 * max(own.frame.time.max() for own in self._groups.values()) if until is None else read_tau(until)
        if np.isinf(last):
            raise ValueError("until must be a finite time.")
        panels = {label: self._panel(label, names, quantity, last) for label in labels}
        return plots.fits(panels, "Kaplan-Meier" if quantity == "survival" else "Smoothed", quantity, ax, style)

    @np.errstate(all="ignore")
    def _panel(self, label: str, names: list[str], quantity: str, last: float) -> plots.Fits:
        frame, rows, shares = self._groups[label]
        observed, times, fitted = observed_curves(frame, "group", "all"), np.linspace(self._after, last, 301), {}
        paths = _from_entry(rows.take(some := thinning(len(shares), _DRAWN_ROWS)), self._after)
        for name in names:
            predictor = self.fits[name if name in self.fits else (label, name)]._times
            alive = shares[some, None] * np.exp(-predictor.cumulative_hazard(paths, times[None], False).estimate)
            if quantity == "survival":
                fitted[name] = alive.sum(axis=0) / shares[some].sum()
            else:
                fitted[name] = np.sum(
                    alive * predictor.values("hazard", paths.rows, times[None], False)[..., 0], 0
                ) / alive.sum(0)
        at = np.unique(np.append(frame.time, 0).clip(self._after))
        seen = np.linspace(self._after, np.sort(frame.time)[-min(10, len(frame) // 4 + 1)], 101)  # while some are left
        found = (
            observed.predict_survival(at, after=self._after or None)
            if quantity == "survival"
            else observed.smoothed_hazard(seen)
        )
        return plots.Fits((found.times, found.estimate[0], found.lower[0], found.upper[0]), times, fitted)

    def _blocks(self) -> list[str | pd.DataFrame]:
        notes = [f"{key}: {note}" for key, note in self.table.get("note", {}).items() if note]
        notes += [f"Means and milestones are for those who are alive at time {self._after:.4g}."] * bool(self._after)
        return [f"Distributions: {self._formula}", self.table.drop(columns="note", errors="ignore"), *notes]

"""How a parametric fit is printed and drawn."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.form import Form
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.exposure import time_limits
from survjax.messages import counted, show, show_rows
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.nonparametric.kaplan_meier import KaplanMeier, kaplan_meier
from survjax.models.parametric.forecaster import NEEDS_AFTER
from survjax.models.parametric.forecasts import NATURAL, Parametric
from survjax.models.parametric.reading import listed
from survjax.models.parametric.solving import parameter_names
from survjax.models.results.model import Inference, Model
from survjax.models.results.predicting import risks_of
from survjax.models.results.tests import droppable_terms, loglik_line, test_of_term, wald_line
from survjax.runtime.padding import thinning

_STILL_UNCURED = 0.05  # the most that the fit may leave to fail, of those who outlive the follow-up


def family_name(form: Form) -> str:
    """For a printout."""
    dist = form.law.dist
    return dist.name if isinstance(dist, Distribution) else "Royston-Parmar" if form.spline else dist


def _tests_of_varying(model: Model) -> dict[str, tuple[np.ndarray, Callable[[], ChiSquareTest]]]:
    """For each term that changes with time, the places of all its coefficients, and its row of `test_terms`."""
    if not model.labels.varying or model.estimator is None or model.estimator.status == Status.ITERATION_LIMIT:
        return {}
    return {
        label: (places, partial(test_of_term, model, term, places, None))
        for label, (term, places) in droppable_terms(model).items()
        if term and np.isin(places, model.labels.curved).any()
    }


class TermTests(Inference):
    """Wald's, but a term that changes with time is reported with its row of `test_terms`."""

    def p_value(self, model: Model, places: np.ndarray) -> float:
        found = [test for own, test in _tests_of_varying(model).values() if set(own) == set(places)]
        return found[0]().p_value if found else super().p_value(model, places)


@np.errstate(all="ignore")
def caveats(model: Parametric) -> list[str]:
    """What a fit warns of, besides its coefficients."""
    own, frame = model.curves, model.rows
    rows, found = frame.as_new_rows(), [f"{NEEDS_AFTER} The ratios hold, and predictions need after="] * own.needs_after
    if (falls := own.times.falls(rows)).any():
        kind = "excess hazard" if own.is_relative else "hazard"
        found.append(
            f"The fitted {kind} is negative at some times in {show_rows(frame.index, falls)}, {own.why_it_falls}"
        )
    names = np.array(parameter_names(model.coding, own.times.form), object)
    unknown = names[np.append(model.estimates.infinite, own.infinite)]
    if model.fitted.has_no_maximum:
        simpler = "Fit it without cure=" if "Logit(cure)" in unknown else "Fit a simpler family"
        found.append(
            "The likelihood has no maximum: it keeps rising towards an edge of the family, where the data do not "
            f"identify {show(unknown)}, and the standard error is infinite. {simpler}, or merge any sparse levels."
        )
    if own.times.form.law.cure and "Logit(cure)" not in unknown:
        some, end = rows.take(kept := thinning(len(frame), 2000)), max(time_limits(frame)[0].max(), frame.time.max())
        cured, survival = (
            NATURAL["logit"](own.times.predictors(some)[-1]),
            np.exp(-own.times.values("cumulative", some, np.full((1, 1), end), False)),
        )
        if (
            left := 1 - frame.case_weights[kept] @ cured / (frame.case_weights[kept] @ survival.ravel())
        ) > _STILL_UNCURED:
            found.append(
                f"The follow-up is too short to identify the cured share: by the fit, {left:.0%} of those who reach "
                f"its end at {end:.4g} have yet to fail. The share rests on the family's tail, so try other families."
            )
    return [note.removesuffix(".") + "." for note in found]


def blocks(model: Parametric, tables: list[pd.DataFrame], covariance: pd.DataFrame) -> list[str | pd.DataFrame]:
    """All of a printout but its notes."""
    fit, frame, form = model.fitted, model.rows, model.curves.times.form
    title = f"Royston-Parmar model, {form.law.dist} scale" if form.spline else f"Parametric model, {family_name(form)}"
    title += f", {form.law.cure} cure" * bool(form.law.cure) + ", relative survival" * model.curves.is_relative
    knots = f"; knots at {listed(np.exp(form.spline.knots))}" if form.spline else ""
    if (test := wald_line(model)) and not (model.robust or form.spline):
        test = f"Likelihood ratio: {fit.likelihood_ratio(())}"
    return [
        f"{title}: {model.coding.formula.text}",
        f"{describe_rows(frame, counted(model.n_events, 'event'))}{knots}; {describe_variance(frame, model.robust)}",
        *tables,
        *_other_parameters(model, np.sqrt(np.diag(covariance))),
        loglik_line(fit.loglik, test),
        *(f"No effect of {term} at any time: {own()}" for term, (_, own) in _tests_of_varying(model).items()),
        *["The ratios are of the excess over the background hazard."] * model.curves.is_relative,
        *["The fit stopped short of its maximum."] * (fit.status == Status.ITERATION_LIMIT),
    ]


@np.errstate(all="ignore")
def _other_parameters(model: Parametric, se: np.ndarray) -> list[str | pd.DataFrame]:
    form, values, labels = model.curves.times.form, model.curves.times.parameters, model.rows.group_labels
    if form.law.family._traits.is_shifted and not (form.law.cure or form.widths[1]):
        own = form.blocks[1].intercepts
        return [pd.DataFrame({"scale": np.exp(values[own]), "se of its log": se[own]}, labels[: len(own)])]
    rows, notes = {}, []
    for (name, link), (own, _, places) in list(zip(form.law.links.items(), form.blocks))[1:]:
        for place, label in zip(own, labels):
            limits = values[place] + np.array([0, -1, 1]) * model.critical(0.95) * se[place]
            rows[name + f": {label}" * (len(own) > 1) + " at X = 0" * bool(len(places))] = NATURAL[link](limits)
        of = "" if link == "identity" else f"the {link} of "
        notes += [f"those that begin with '{name}:' act on {of}that parameter"] * bool(len(places))
    if model.labels.ratio == "ratio":
        first = model.curves.own_ratio_in_words.replace("ratio", "ratios")
        notes = ["; ".join([f"The formula's own coefficients give {first}", *notes]) + "."]
    table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "lower", "upper"])
    return [table] * bool(rows) + notes * (model.labels.ratio == "ratio")


def observed_curves(frame: ModelFrame, name: str, groups: object) -> KaplanMeier:
    """Kaplan-Meier's, of the rows in each of the groups."""
    if frame.limits is not None:
        raise ValueError("Kaplan-Meier needs right-censored times. Plot predict_survival of chosen rows.")
    start = np.full(len(frame), min(frame.time.min(), 0) - 1) if frame.start is None else frame.start
    table = {name: groups, "_t0": start, "_t": frame.time, "_d": frame.status}
    return cast(
        KaplanMeier, kaplan_meier(f"Surv(_t0, _t, _d) ~ `{name}`", pd.DataFrame(table), frame.weights, robust=False)
    )


def plot_fit(model: Parametric, by: str | None, ax: plots.Axes | None, style: dict) -> plots.Axes:
    """As the result's method."""
    frame = model.rows
    check_option("by", by, (None, *frame.variables))
    observed = observed_curves(frame, by or "group", "all" if by is None else frame.variables[by])
    model.curves.check_outcomes(False)
    if len(observed.groups) > 12:
        raise ValueError(f"{by!r} has {len(observed.groups):,} values. Choose a factor, or leave by= out.")
    times, codes, curves = np.linspace(0, frame.time.max(), 150), observed._frame.stratum_codes, []
    for own in (np.flatnonzero(codes == k) for k in range(len(observed.groups))):
        own = own[thinning(len(own), 2000)]
        curves.append(1 - np.average(risks_of(model, frame.as_new_rows().take(own), times), 0, frame.case_weights[own]))
    ax = observed.plot(ax, bands=False, at_risk=False, marks=False, **plots.paired(style))
    return plots.overlay(
        times, np.array(curves), observed._steps.last_seen, f"{family_name(model.curves.times.form)} fit", ax
    )

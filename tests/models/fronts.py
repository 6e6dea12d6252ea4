"""Every function that takes a formula, with a call of each of its models and the numbers that its result gives."""

import inspect
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj


def table():
    rng, n = np.random.default_rng(3), 90
    x, z, u = rng.normal(size=(3, n))
    group = np.arange(n) % 30
    time = (rng.exponential(size=n) * np.exp(-0.8 * x - 0.4 * z + np.sin(group))).round(2) + 0.01
    data = pd.DataFrame(
        {"time": time + 1e-11 * (np.arange(n) % 2), "event": 1 * (rng.random(n) < 0.85), "x": x, "z": z}
    )
    columns = {"u": u, "g": np.where(x > 0, "a", "b"), "s": np.arange(n) // 45, "id": group, "w": 1 + np.arange(n) % 3}
    columns |= {"subject": np.arange(n), "s0": 0}
    return data.assign(**columns, cause=data["event"] * (1 + (u > 0)), start=time / 2 * (z > 0), end=2 * time)


class Front(NamedTuple):
    function: Any
    read: Any
    options: dict = {}  # noqa: RUF012
    status: str = "event"
    terms: str = "x + z"
    times: str = "time"

    def attempt(self, data, response=None, right=None, **options):
        """The result's numbers or the refusal, and what was said on the way."""
        formula = f"{response or f'Surv({self.times}, {{}})'} ~ {right or self.terms}".format(self.status)
        options = {
            key: value(data) if key in ("risk", "curves", "markers") else value
            for key, value in (self.options | options).items()
        }
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                found = np.concatenate(
                    [np.ravel(numeric(part)) for part in self.read(self.function(formula, data, **options), data)]
                )
            except (ValueError, TypeError) as error:
                found = error
        return found, [note for note in said if "There are only" not in str(note.message)]

    @property
    def parameters(self):
        own = list(inspect.signature(self.function).parameters)[2:]
        return own[:-1] + FRONTS["coxph"].parameters if own[-1] == "options" else own


def numeric(part):
    return np.asarray(part.select_dtypes("number") if isinstance(part, pd.DataFrame) else part, float)


def regression(fit, data):
    if getattr(fit, "status", 0) == sj.core.Status.ITERATION_LIMIT:
        return fit.coef, fit.loglik
    return fit.summary(), getattr(fit, "loglik", 0), fit.tests() if hasattr(fit, "tests") else 0


def arrays(design, data):
    parts = (
        design.X,
        design.time,
        design.event,
        design.start,
        design.strata,
        design.cluster,
        design.offset,
        design.weights,
    )
    return [design.risk.first, *(part for part in parts if part is not None)]


def competing(fit, data):
    curves = fit.predict_incidence(data[:1], 0.4)[fit.causes[0]]
    return fit.summary(), curves.estimate, curves.upper


def curves(km, data):
    if not isinstance(km, sj.KaplanMeier):
        return km.to_frame(), km.loglik
    if km.method != "kaplan-meier":
        return (km.predict_survival(extend=True).estimate,)
    found = km.predict_survival(extend=True), km.restricted_mean(0.4)
    tests = (
        (km.logrank().p_value, km.pairwise_logrank(1, 1), km.compare_restricted_means(0.4), km.compare_survival(0.4))
        if len(km.groups) > 1
        else ()
    )
    tests += (km.max_combo().p_value,) if len(km.groups) == 2 and not km._frame.correction else ()
    return found[0].estimate, found[0].lower[found[0].estimate > 0], found[1], *tests


def incidences(aj, data):
    if hasattr(aj, "states"):
        return state_curves(aj, data)
    is_testable = len(aj.groups) > 1 and aj._frame.start is None and aj._frame.cluster is None
    return aj.summary(), aj.predict_incidence(extend=True).to_frame()["estimate"], aj.gray_test() if is_testable else 0


def state_curves(aj, data):
    return aj.summary(0.4), aj.time_in_states(0.4), aj.predict_states(extend=True).to_frame()["estimate"]


def multistate(fit, data):
    how = {"histories": 100} if fit.clock == "reset" else {}
    return fit.summary(), fit.predict_states(data[:1], 0.4, **how).to_frame()[["estimate", "upper"]]


def selection(found, data):
    return found.table.drop(columns="p_value", errors="ignore"), found.fit.summary()


def risks(data):
    return 1 / (1 + np.exp(-data["x"].to_numpy()))


def markers(data):
    """One with gaps, and one that only the first to fail carry."""
    return np.column_stack([(data["id"] % 3).where(data["id"] % 7 > 0), data["time"] <= data["time"].quantile(0.03)])


def of_model(model, **options):
    return Front(sj.competing_risks, competing, {"model": model} | options, "cause")


FRONTS = {
    "design": Front(sj.design, arrays),
    "coxph": Front(sj.coxph, regression),
    "exact": Front(sj.coxph, regression, {"ties": "exact"}),
    "tt": Front(sj.coxph, regression, {"tt": lambda x, t: x * jnp.log1p(t)}, terms="x + z + tt(x)"),
    "frailty": Front(sj.coxph, regression, terms="x + z + frailty(id)"),
    "gaussian frailty": Front(sj.coxph, regression, terms="x + z + frailty(id, distribution='gaussian')"),
    "firth": Front(sj.coxph, regression, {"firth": True}),
    "pspline": Front(sj.coxph, regression, terms="pspline(x, 2) + z"),
    "royston_parmar": Front(sj.royston_parmar, lambda fit, _: (fit.coef, fit.se, fit.spline, fit.tests())),
    "coxph_by": Front(sj.coxph_by, lambda fits, _: (fits.summary(), fits.table), {"by": "g"}),
    "cox_scan": Front(sj.cox_scan, lambda found, _: (found,), {"markers": markers}),
    "survreg": Front(sj.survreg, regression),
    "compare_distributions": Front(
        sj.compare_distributions,
        lambda found, _: (found.table,),
        {"distributions": ["weibull", "odds spline, df=2"]},
        terms="g",
    ),
    "rank_aft": Front(sj.rank_aft, regression),
    "coxnet": Front(sj.coxnet, lambda path, _: (path.table, path.coef), {"folds": 3, "n_penalties": 8}),
    "select_ridge": Front(sj.select_ridge, selection, {"penalties": [1, 9], "folds": 3}),
    "forward_select": Front(sj.forward_select, selection, {"folds": 3}),
    "kaplan_meier": Front(sj.kaplan_meier, curves, terms="g"),
    "aalen_johansen": Front(sj.aalen_johansen, incidences, status="cause", terms="g"),
    "person_years": Front(sj.person_years, lambda found, _: (found,), terms="g"),
    "pseudo_values": Front(sj.pseudo_values, lambda found, _: (found,), {"times": 1.5}, terms="1"),
    "subgroups": Front(sj.subgroups, lambda found, _: (found.table,), {"treatment": "z", "by": "g"}),
    "states": Front(sj.aalen_johansen, state_curves, {"state": "s0", "id": "subject"}, "cause", "g"),
    "multistate": Front(sj.multistate, multistate, {"id": "subject"}, "cause"),
    "mean_cumulative_function": Front(
        sj.mean_cumulative_function,
        lambda found, _: (found.estimate, found.upper),
        {"id": "subject", "times": [0.1, 0.4]},
        terms="g",
        times="time - 9, time",
    ),
    "cause-specific": of_model("cox"),
    "piecewise": of_model("piecewise", cuts=[0.3]),
    "shared-baseline": of_model("shared-baseline"),
    "fine-gray": of_model("fine-gray"),
    "validate": Front(
        sj.validate,
        lambda found, _: (
            found.table,
            found.net_benefit([0.3, 0.9]),
            found.calibration_groups(groups=2),
            found.calibration_curve(),
        ),
        {"risk": risks, "times": 0.4},
        terms="1",
    ),
    "explained_variation": Front(
        sj.explained_variation,
        lambda found, _: (found.D, found.V, found.Vw, found.V1),
        {"curves": lambda data: 1 - risks(data)[:, None], "times": [0.4], "extend": True},
        terms="1",
    ),
}

"""One small result of every released kind, and the numbers that its methods give.

This file runs against the release as well as against today's code, so it uses released names only.
"""

import dataclasses
import enum
import warnings
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

import survjax as sj
from survjax import core

TIMES = [30.0, 120.0]


def table():
    data = sj.datasets.load("veteran").iloc[::2].reset_index(drop=True)
    row = np.arange(len(data))
    return data.assign(
        cause=data["status"] * (1 + (row % 3 == 0)),
        entry=data["time"] * (row % 4) / 8,
        w=1 + row % 3 / 2,
        family=row // 3,
        hi=data["karno"] > 50,
        arm=np.where(data["trt"] == 1, "standard", "test"),
        wait=np.where(row % 2, data["time"] / 3, np.nan),
    )


DATA = table()
NEW = DATA.iloc[[0, 20, 45, 60]]


def cox(terms, response="time, status", **options):
    return sj.coxph(f"Surv({response}) ~ {terms}", DATA, **options)


def competing(model, **options):
    return sj.competing_risks("Surv(time, cause) ~ karno + arm", DATA, model=model, **options)


def aft():
    return sj.rank_aft("Surv(time, status) ~ karno + arm", DATA)


def used(result, read):
    """The result once its methods have filled their caches."""
    read(result)
    return result


def attributes(result, names):
    return [getattr(result, name) for name in names.split()]


def regression(fit):
    return [*attributes(fit, "coef se vcov aliased"), fit.summary(), fit.contrast(np.ones(len(fit.coef)))]


def cox_predictions(fit):
    return [
        regression(fit),
        attributes(fit, "formula ties robust n n_events status loglik loglik_null df aic"),
        fit.predict_linear(),
        fit.predict_linear(NEW),
        fit.predict_survival(NEW, TIMES),
        fit.predict_median(NEW),
    ]


def cox_methods(fit):
    return [
        cox_predictions(fit),
        attributes(fit, "concordance concordance_se"),
        fit.tests(),
        fit.hazard_ratio({"karno": 70}, versus={"karno": 50}),
        fit.hazard_ratio_table({"karno": [40, 80]}),
        fit.residuals("dfbeta"),
        fit.test_proportional_hazards(),
        fit.predict_cumulative_hazard(NEW, TIMES, "kalbfleisch-prentice"),
        fit.predict_hazard(NEW, TIMES),
        fit.baseline(),
    ]


def cox_refits(fit):
    return [
        cox_methods(fit),
        variation(fit.explained_variation()),
        variation(fit.explained_variation(data=DATA[10:])),
        fit.dispersion_measures(100),
        fit.cross_validate().cvl,
        fit.bootstrap(10).se,
        sj.anova(fit),
    ]


def variation(found):
    return [attributes(found, "D Dx V Vw V1 V2 shrinkage"), found.curve()]


def cross_validation(cv):
    names = "cvl cvl_null aic r2 r2_cv contributions coef_loo index_loo folds shrinkage"
    return [attributes(cv, names), cv.loglik_star(), cv.adjusted_index(NEW), cv.predict_survival(NEW, TIMES)]


def bootstrap(boot):
    measures = boot.explained_variation()[["estimate", "se", "optimism", "corrected"]]
    return [attributes(boot, "coef se n_failed method seed"), boot.intervals(), boot.weights(3), measures]


def kaplan_meier(km):
    tables = km.to_frame(), km.median(), km.summary()[["n", "events", "median"]]
    return [km.groups, tables, km.predict_survival(TIMES), km.predict_cumulative_hazard(TIMES), km.logrank()]


def aft_methods(fit):
    return [regression(fit), attributes(fit, "formula weight n n_events"), fit.predict_survival(NEW, TIMES).estimate]


def competing_methods(fit):
    found = [regression(fit), attributes(fit, "causes model n n_events loglik"), regression(fit[2])]
    found += [fit.predict_incidence(NEW, TIMES)]
    if fit.model != "fine-gray":
        found += [fit.test_equal_effects(), fit.predict_survival(NEW, TIMES), fit.crude_probability(NEW, 20, 90)]
    return [*found, fit.cause_probabilities(NEW)] if fit.model == "shared-baseline" else found


def aalen_johansen(curves):
    return [curves.causes, curves.groups, curves.predict_incidence(TIMES), curves.predict_survival(TIMES)]


def sample_mean(key, design):
    return {"mean": design["shift"] + jax.random.normal(key, (design["n"],)).mean()}


def study(result):
    return [result.table, result.values(0), result.n_failed, result.seed, result.designs]


def core_results():
    """One of each of the core's result types."""
    X, time, cause = DATA[["karno", "age"]].to_numpy(float)[:20] / 50, DATA["time"][:20], DATA["cause"][:20].to_numpy()
    with jax.enable_x64(True):
        risk, eta, time = core.risk_sets(time, cause == 1), -X[:, 0], time.to_numpy(float)
        data, coef = core.aft_data(X, time, cause > 0), np.array([1.0, 0.1])
        ranks = core.aft_fit(data)
        return [
            core.risk_sets(time, cause == 1, time / 2, X[:, 0] > 1),
            core.Status.SINGULAR,
            core.kaplan_meier(risk),
            core.logrank(np.eye(2)[np.arange(20) % 2], risk),
            core.cox_fit(X, risk),
            core.cox_fit_lbfgs(X, risk),
            core.cox_baseline(eta, risk),
            core.cox_residuals(coef, X, risk),
            core.concordance(eta, risk),
            core.cox_leave_out(X, risk),
            core.explained_variation(eta, risk),
            core.explained_variation(eta, risk).curve,
            core.population_variation(eta, np.ones(20), 1.0),
            data,
            core.aft_score_process(coef, data),
            ranks,
            core.smoothed_aft_fit(data),
            core.aft_test(jax.random.key(0), X[:, :1] < 1.3, ranks, data, n_resamples=20),
            core.piecewise_fit(X, time, cause, 2),
            core.aalen_johansen(core.risk_sets(time, cause), cause, 2),
            core.fine_gray_fit(X, risk, cause == 2),
        ]


def as_is(result):
    return result


def selection(found):
    return [found.table, cox_predictions(found.fit)]


CODINGS = "relevel(arm, 'test') + C(celltype, Sum) + factor(prior) + scale(age) + I(karno > 50 & diagtime > 3)"
SPLINES = "ns(age, 3) + bs(diagtime, df=4) + poly(karno, 2) + strata(celltype)"

# For each kind: how to make one, and what to read from it.
SPECIMENS = {
    "cox": (lambda: cox("karno + celltype"), cox_refits),
    "cox-cached": (lambda: used(cox("karno + arm"), cox_methods), cox_methods),
    "cox-splines-strata": (lambda: cox(SPLINES), cox_methods),
    "cox-codings": (lambda: cox(CODINGS), cox_predictions),
    "cox-interactions": (lambda: cox("log(karno) * arm + hi + age:strata(trt, hi) + strata(prior)"), cox_predictions),
    "cox-options": (
        lambda: cox("karno + offset(age / 100)", "entry, time, status", weights="w", cluster="family", ridge=2.0),
        cox_methods,
    ),
    "curves": (lambda: cox("karno").predict_survival(NEW, TIMES), lambda curves: [curves, curves.to_frame()]),
    "contrast": (lambda: cox("karno + age").contrast(np.eye(2)), lambda found: [found, found.estimate, found.se]),
    "hazard-ratio": (lambda: cox("karno").hazard_ratio("karno", per=10), as_is),
    "explained-variation": (lambda: cox("karno").explained_variation(), variation),
    "cross-validation": (lambda: cox("karno + arm").cross_validate(), cross_validation),
    "bootstrap": (lambda: cox("karno + arm").bootstrap(20), bootstrap),
    "forward-selection": (lambda: sj.forward_select("Surv(time, status) ~ ns(karno, 2) + age", DATA, "aic"), selection),
    "ridge-selection": (lambda: sj.select_ridge("Surv(time, status) ~ karno + age", DATA, [1, 1000]), selection),
    "kaplan-meier": (lambda: sj.kaplan_meier("Surv(time, status) ~ arm + hi + strata(prior)", DATA), kaplan_meier),
    "log-rank": (lambda: sj.kaplan_meier("Surv(time, status) ~ celltype", DATA).logrank(), as_is),
    "aft": (aft, lambda fit: [aft_methods(fit), fit.goodness_of_fit(50).table[["cut", "statistic"]]]),
    "aft-jump-cached": (
        lambda: used(sj.rank_aft("Surv(time, status) ~ log(karno) + jump(wait)", DATA), aft_methods),
        aft_methods,
    ),
    "goodness-of-fit": (lambda: aft().goodness_of_fit(50), as_is),
    "competing-cox": (lambda: competing("cox"), competing_methods),
    "competing-piecewise": (lambda: competing("piecewise", cuts=[60]), competing_methods),
    "competing-shared": (lambda: competing("shared-baseline"), competing_methods),
    "competing-shared-cuts": (lambda: competing("shared-baseline", cuts=[60]), competing_methods),
    "competing-fine-gray-cached": (lambda: used(competing("fine-gray"), competing_methods), competing_methods),
    "cause-cox": (lambda: competing("cox")[1], cox_predictions),
    "cause-piecewise": (lambda: competing("piecewise", cuts=[60])[1], lambda fit: [regression(fit), fit.baseline()]),
    "cause-shared": (lambda: competing("shared-baseline")[2], regression),
    "cause-fine-gray": (lambda: competing("fine-gray")[1], lambda fit: [regression(fit), fit.loglik, fit.n_events]),
    "incidences": (lambda: competing("cox").predict_incidence(NEW, TIMES), lambda found: [found, found.to_frame()]),
    "aalen-johansen": (lambda: sj.aalen_johansen("Surv(time, cause) ~ arm", DATA), aalen_johansen),
    "study-result": (lambda: sj.studies.run(sample_mean, {"n": 5, "shift": 1.0}, 10, progress=False), study),
    "study-report": (
        lambda: sj.studies.competing_risks({"n": 200}, replicates=5, progress=False),
        lambda report: [report.table, report.config, report.result.table.drop(columns="truth")],
    ),
    "core": (core_results, as_is),
}


def read(name, result):
    """What a specimen's methods give, as nested lists, dicts, numbers and text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SurvjaxWarning)  # later releases may have more to say
        return plain(SPECIMENS[name][1](result))


def plain(value):
    if isinstance(value, pd.DataFrame):
        return {"index": plain(value.index)} | {str(name): plain(column.to_numpy()) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"index": plain(value.index), "values": plain(value.to_numpy())}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return plain({name: item for name, item in vars(value).items() if not name.startswith("_")})
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, np.ndarray | np.generic | jax.Array | pd.Index):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.value if isinstance(value, enum.Enum) else value

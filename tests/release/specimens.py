"""One small result of every released kind, and the numbers that its methods give.

This file runs against the newest release as well as against today's code, so it uses released names only. What a
specimen reads is never changed: a later release adds specimens.
"""

import dataclasses
import enum
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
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


def named(result, names, **others):
    return {name: getattr(result, name) for name in names.split()} | others


def parametric(terms="karno + arm", response="time, status", **options):
    return sj.survreg(f"Surv({response}) ~ {terms}", DATA, **options)


def predictions(fit, quantities="survival cumulative_hazard hazard"):
    curves = {name: getattr(fit, f"predict_{name}")(NEW, TIMES) for name in quantities.split()}
    return curves | {"linear": fit.predict_linear(NEW), "median": fit.predict_median(NEW), "summary": fit.summary()}


def parametric_methods(fit):
    names = "coef se vcov full_vcov scale aliased aic df dist loglik loglik_null n n_events robust status"
    return named(fit, names, **predictions(fit), mean=fit.predict_mean(NEW), tests=fit.tests())


def lasso(**options):
    return sj.coxnet("Surv(time, status) ~ karno + age + celltype", DATA, penalties=[0.3, 0.1, 0.03], **options)


def lasso_methods(path):
    names = "coef coef_path folds formula l1_ratio n n_events penalties penalty selected table ties"
    return named(path, names, **predictions(path), at=path.at(0.3).coef, baseline=path.baseline())


def extended(fit):
    return named(fit, "coef se vcov loglik loglik_null df aic n n_events ties", tests=fit.tests())


def extended_curves(fit):
    return extended(fit) | predictions(fit, "survival cumulative_hazard") | {"baseline": fit.baseline()}


def frailty(fit):
    return extended_curves(fit) | named(fit, "frailties frailty_variance", test=fit.test_frailty())


def validation(found):
    curves = {"curve": found.calibration_curve(TIMES[1]), "groups": found.calibration_groups(TIMES[1])}
    return named(found, "table level", brier=found.integrated_brier(), benefit=found.net_benefit([0.5]), **curves)


def replicates(boot):
    return named(boot, "coef se failed n_failed method seed", intervals=boot.intervals(), weights=boot.weights(3))


def optimism(boot):
    return replicates(boot) | {"validate": boot.validate(TIMES[1:], measures=["auc", "brier"]).table}


def comparisons(km):
    means = {"means": km.restricted_mean(100), "compared": km.compare_restricted_means(100)}
    return named(km, "groups interval level robust", pairwise=km.pairwise_logrank(), frame=km.to_frame(), **means)


def loaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "model.json")
        return sj.load_model(Path(folder) / "model.json")


def estimator(name, **options):
    from survjax import sklearn

    return getattr(sklearn, name)(**options).fit(DATA[["karno", "age"]], DATA[["time", "status"]])


def estimator_methods(fitted):
    X, y = DATA[["karno", "age"]], DATA[["time", "status"]]
    curves = fitted.predict_survival_function(X[:2], return_array=True)
    return named(fitted, "coef_ unique_times_", index=fitted.predict(X), score=fitted.score(X, y), curves=curves)


def later_core_results():
    """One of each of the result types that the core gained in its second release."""
    X, time, cause = DATA[["karno", "age"]].to_numpy(float)[:30] / 50, DATA["time"][:30], DATA["cause"][:30].to_numpy()
    with jax.enable_x64(True):
        risk, time, key = core.risk_sets(time, cause > 0), time.to_numpy(float), jax.random.key(0)
        predicted = 1 / (1 + np.exp(X[:, 0] - 1))
        return {
            "bootstrap": core.cox_bootstrap(key, X, risk, 3),
            "path": core.cox_path(X, risk, penalties=np.array([0.2, 0.05])),
            "frailty": core.frailty_fit(X, risk, np.arange(30) // 10, 3),
            "parametric": core.parametric_fit(X, time, cause > 0),
            "likelihood": core.maximize_likelihood(lambda b, t: jnp.sum(b - t * jnp.exp(b)), -4.0, time),
            "gray": core.gray_test(np.eye(2)[np.arange(30) % 2], risk, cause == 1),
            "mean": core.restricted_mean(risk, 100.0),
            "scores": core.prediction_scores(predicted, risk, 60.0),
            "concordance": core.time_concordance(predicted, risk, 60.0),
            "calibration": core.calibration(predicted, risk, 60.0),
            "benefit": core.net_benefit(predicted, risk, 60.0, 0.4),
            "censored": core.censor(key, time, 0.3),
        }


def third_core_results():
    """One of each of the result types that the core gained in its third release."""
    X, time, event = DATA[["karno", "age"]].to_numpy(float)[:30] / 50, DATA["time"][:30], DATA["status"][:30]
    with jax.enable_x64(True):
        risk, time, key = core.risk_sets(time, event), time.to_numpy(float), jax.random.key(0)
        trial = core.simulate_trial(key, time, 100.0, 0.001)
        return {
            "chosen": core.cox_path_cv(X, risk, penalties=np.array([0.2, 0.05]), n_folds=3),
            "scan": core.cox_scan(X[:, :1], X[:, 1:], risk),
            "jackknife": core.infinitesimal_jackknife(lambda w: core.kaplan_meier(risk, w).survival[10], 30),
            "max_combo": core.max_combo(np.eye(2)[np.arange(30) % 2], risk),
            "pooled": core.pool(X[:5], X[5:10]),
            "shrinkage": core.cox_shrinkage(X, risk),
            "trial": trial,
            "cut": core.cut_trial(*trial, events=10),
        }


def flexible(terms="karno + arm", **options):
    return sj.royston_parmar(f"Surv(time, status) ~ {terms}", DATA, df=2, **options)


def flexible_predictions(model):
    curves = {
        "survival": model.predict_survival(NEW, TIMES, interval="log"),
        "hazard": model.predict_hazard(NEW, TIMES),
    }
    tables = {"median": model.predict_median(NEW), "mean": model.predict_mean(NEW, 150), "summary": model.summary()}
    return named(model, "coef se vcov knots scale spline n", **curves, **tables)


def flexible_methods(fit):
    ratio = fit.hazard_ratio({"karno": 70}, versus={"karno": 50, "arm": "test"}, time=60)
    return flexible_predictions(fit) | named(fit, "loglik aic df robust", ratio=ratio, terms=fit.test_terms())


def histories():
    """Those who are still followed at `wait` fall ill then."""
    whole = DATA.assign(id=DATA.index, start=0.0, state="well", to=np.where(DATA["status"] == 1, "dead", "none"))
    ill = whole.dropna(subset="wait")
    parts = whole.drop(ill.index), ill.assign(time=ill["wait"], to="ill"), ill.assign(start=ill["wait"], state="ill")
    return pd.concat(parts, ignore_index=True)


def of_states(function, terms="karno", **options):
    return function(f"Surv(start, time, to) ~ {terms}", histories(), id="id", state="state", censored="none", **options)


def state_predictions(model):
    options = {"histories": 500} if model.clock == "reset" else {}
    curves, means = model.predict_states(NEW, TIMES, **options), model.time_in_states(NEW, 100, **options)
    return named(model, "coef se vcov states clock n", curves=curves, means=means, summary=model.summary())


def multistate_methods(fit):
    return state_predictions(fit) | named(fit, "transitions loglik n_events robust", terms=fit.test_terms())


def state_curves(found):
    tables = {"summary": found.summary(TIMES), "means": found.time_in_states(100)}
    return named(found, "states groups transitions", curves=found.predict_states(TIMES), **tables)


def smooth(fit):
    return named(fit, "coef se loglik df aic", smooth=fit.smooth_terms(), **predictions(fit))


def firth():
    return cox("karno + arm", firth=True)


def turnbull(curve):
    tables = {"frame": curve.to_frame(), "median": curve.median(), "summary": curve.summary()}
    return named(curve, "groups loglik", curves=curve.predict_survival(TIMES), **tables)


def imputed():
    return [sj.coxph("Surv(time, status) ~ karno + wait", DATA.fillna({"wait": value})) for value in (5, 20, 40)]


def pooled(found):
    tables = {"summary": found.summary(), "terms": found.test_terms(), "ratio": found.hazard_ratio("karno", per=10)}
    return named(found, "coef se vcov df missing_information", **tables)


def standardized(found):
    return named(found, "table n curves", compared=found.compare(), report=found.report().table)


def by_group(fits):
    return named(fits, "coef se table failed groups", summary=fits.summary(), one=fits["test"].summary())


def saved_predictions(model):
    return named(model, "coef se", **predictions(model, "survival cumulative_hazard"))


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
    # Since fc80fa5
    "parametric": (parametric, lambda fit: parametric_methods(fit) | {"terms": fit.test_terms()}),
    "parametric-options": (
        lambda: parametric(
            "karno + strata(arm)", "entry, time, status", dist="lognormal", weights="w", cluster="family"
        ),
        parametric_methods,
    ),
    "parametric-intervals": (
        lambda: parametric("karno", "time / 2, time, type='interval2'", dist="loglogistic"),
        parametric_methods,
    ),
    "lasso": (lambda: lasso(folds=3), lasso_methods),
    "lasso-cached": (lambda: used(lasso(l1_ratio=0.5, folds="one-step"), lasso_methods), lasso_methods),
    "exact": (lambda: cox("karno + arm", "np.ceil(time / 20), status", ties="exact"), extended_curves),
    "frailty": (lambda: cox("karno + frailty(celltype)"), frailty),
    "transformed": (lambda: cox("karno + tt(karno)", tt=lambda x, t: x * jnp.log(t + 20)), extended),
    "validation": (lambda: cox("karno + age").validate(None, TIMES), validation),
    "validation-competing": (lambda: competing("cox").validate(None, TIMES, cause=1), validation),
    "bootstrap-cox": (lambda: cox("karno + arm").bootstrap(10), optimism),
    "bootstrap-multiplier": (lambda: cox("karno", cluster="family").bootstrap(10, method="multiplier"), replicates),
    "bootstrap-parametric": (lambda: parametric().bootstrap(5), optimism),
    "bootstrap-aft": (lambda: aft().bootstrap(5), replicates),
    "bootstrap-competing-cox": (lambda: competing("cox").bootstrap(5), replicates),
    "bootstrap-fine-gray": (lambda: competing("fine-gray").bootstrap(5), replicates),
    "bootstrap-piecewise": (lambda: competing("piecewise", cuts=[60]).bootstrap(5), replicates),
    "bootstrap-shared": (lambda: competing("shared-baseline").bootstrap(5), replicates),
    "kaplan-meier-compared": (lambda: sj.kaplan_meier("Surv(time, status) ~ arm", DATA), comparisons),
    "gray": (lambda: sj.aalen_johansen("Surv(time, cause) ~ arm", DATA), lambda found: {"test": found.gray_test()}),
    "saved-cox": (lambda: loaded(cox("karno + arm")), lambda model: named(model, "coef se", **predictions(model))),
    "saved-lasso": (lambda: loaded(lasso(folds=None)), lambda model: named(model, "coef", **predictions(model))),
    "saved-parametric": (lambda: loaded(parametric()), lambda model: named(model, "coef se", **predictions(model))),
    "saved-aft": (lambda: loaded(aft()), lambda model: named(model, "coef", curves=model.predict_survival(NEW, TIMES))),
    "saved-competing": (
        lambda: loaded(competing("cox")),
        lambda model: named(model, "coef se", incidence=model.predict_incidence(NEW, TIMES)),
    ),
    "sklearn-cox": (lambda: estimator("CoxPH", ridge=1.0), estimator_methods),
    "sklearn-lasso": (lambda: estimator("CoxNet", penalty=0.1), estimator_methods),
    "core-later": (later_core_results, as_is),
    # Since 32e1831
    "flexible": (flexible, flexible_methods),
    "flexible-options": (lambda: flexible(scale="odds", varying="karno", cluster="family"), flexible_methods),
    "flexible-relative": (lambda: flexible(background=DATA["age"] / 1e5), flexible_methods),
    "multistate": (lambda: of_states(sj.multistate), multistate_methods),
    "multistate-shared": (
        lambda: of_states(sj.multistate, common=["karno"], shared_baseline=(None, "dead"), cluster="family"),
        multistate_methods,
    ),
    "multistate-reset": (lambda: of_states(sj.multistate, clock="reset"), multistate_methods),
    "states": (lambda: of_states(sj.multistate).predict_states(NEW, TIMES), lambda found: {"frame": found.to_frame()}),
    "state-curves": (lambda: of_states(sj.aalen_johansen, "arm"), state_curves),
    "pspline": (lambda: cox("pspline(age, df=3) + karno"), smooth),
    "pspline-parametric": (lambda: parametric("pspline(age, df=3) + karno"), smooth),
    "frailty-gaussian": (lambda: cox("karno + frailty(celltype, distribution='gaussian')"), frailty),
    "firth": (firth, lambda fit: extended_curves(fit) | {"profile": fit.profile_intervals()}),
    "turnbull": (lambda: sj.kaplan_meier("Surv(time / 2, time, type='interval2') ~ arm", DATA), turnbull),
    "kaplan-meier-fh": (
        lambda: sj.kaplan_meier("Surv(time, status) ~ arm", DATA, method="fleming-harrington"),
        lambda km: {"frame": km.to_frame(), "median": km.median(), "curves": km.predict_survival(TIMES)},
    ),
    "max-combo": (lambda: sj.kaplan_meier("Surv(time, status) ~ arm", DATA).max_combo(), as_is),
    "pooled": (lambda: sj.pool(imputed()), pooled),
    "pooled-standardized": (lambda: sj.pool(imputed()).standardize({"karno": [40, 80]}, TIMES), standardized),
    "standardized": (lambda: cox("karno + arm").standardize("arm", TIMES), standardized),
    "standardized-competing": (lambda: competing("cox").standardize("arm", TIMES, cause=1), standardized),
    "by-group": (lambda: sj.coxph_by("Surv(time, status) ~ karno + age", DATA, "arm"), by_group),
    "subgroups": (
        lambda: sj.subgroups("Surv(time, status) ~ arm + age", DATA, "arm", "hi"),
        lambda found: named(found, "table overall test level"),
    ),
    "report": (lambda: cox("karno + celltype").report(), lambda found: named(found, "table", text=found.to_latex())),
    "bootstrap-flexible": (lambda: flexible().bootstrap(5), replicates),
    "bootstrap-multistate": (lambda: of_states(sj.multistate).bootstrap(5), replicates),
    "saved-flexible": (lambda: loaded(flexible(varying="karno")), flexible_predictions),
    "saved-multistate": (lambda: loaded(of_states(sj.multistate)), state_predictions),
    "core-third": (third_core_results, as_is),
}

# The saved files that are frozen too: how to write one, and what to read from the model that it gives.
FILES = {
    "flexible": (lambda path: flexible(varying="karno").save(path), flexible_predictions),
    "flexible-relative": (
        lambda path: flexible(scale="odds", background=DATA["age"] / 1e5).save(path),
        flexible_predictions,
    ),
    "multistate": (lambda path: of_states(sj.multistate).save(path), state_predictions),
    "multistate-shared": (
        lambda path: of_states(sj.multistate, common=["karno"], shared_baseline=(None, "dead")).save(path),
        state_predictions,
    ),
    "multistate-reset": (lambda path: of_states(sj.multistate, clock="reset").save(path), state_predictions),
    "pspline": (lambda path: cox("pspline(age, df=3) + karno").save(path), saved_predictions),
    "pspline-parametric": (lambda path: parametric("pspline(age, df=3) + karno").save(path), saved_predictions),
    "firth": (lambda path: firth().save(path), saved_predictions),
    "frailty-gaussian": (
        lambda path: cox("karno + frailty(celltype, distribution='gaussian')").save(path),
        saved_predictions,
    ),
    "cox-robust": (lambda path: cox("karno + arm", weights="w", cluster="family").save(path), saved_predictions),
    "cox-times": (
        lambda path: cox("karno + arm").save(path, TIMES),
        lambda model: named(model, "coef se times", curves=model.predict_survival(NEW, TIMES)),
    ),
    "parametric-robust": (lambda path: parametric("karno + strata(arm)", cluster="family").save(path), predictions),
    "aft": (lambda path: aft().save(path), lambda model: {"curves": model.predict_survival(NEW, TIMES)}),
    "competing-own-terms": (
        lambda path: competing("cox", terms={2: "age"}).save(path),
        lambda model: named(model, "coef se", incidence=model.predict_incidence(NEW, TIMES)),
    ),
}


def read(name, result, kinds=SPECIMENS):
    """What a specimen's methods give, as nested lists, dicts, numbers and text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SurvjaxWarning)  # later releases may have more to say
        return plain(kinds[name][1](result))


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

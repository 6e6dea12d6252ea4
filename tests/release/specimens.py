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

"""Calls of the table layer that between them run every one of its programs, on padded rows."""

import warnings

import jax.numpy as jnp
import numpy as np

import survjax as sj
from survjax.models.cox import folds, large
from tests.helpers import simulated
from tests.models.families import FAMILIES
from tests.models.multistate import rows as multistate_rows
from tests.models.test_capabilities import CAPABILITIES, fitted, reason, resampled
from tests.models.weights import test_derivatives as weights_tests
from tests.release.specimens import DATA, NEW, SPECIMENS, TIMES, aft, competing, cox, parametric, read


def specimens(*names):
    return lambda patch: [read(name, SPECIMENS[name][0]()) for name in names]


def weighted_tests(patch):
    km = sj.kaplan_meier("Surv(time, status) ~ arm", DATA)
    km.max_combo(), km.max_combo(alternative="less"), km.logrank(1, 1)
    km = sj.kaplan_meier("Surv(time, status) ~ arm", DATA, cluster="family")
    km.logrank(), km.compare_survival(TIMES[0])


def estimated_weights(patch):
    rows, data = weights_tests.visits(), weights_tests.subjects(90)
    weights_tests.numbers(rows, weights_tests.KINDS["marginal structural"](rows).truncate(0.1), "start, time, event")
    weights = sj.treatment_weights("a ~ x", data)
    sj.aalen_johansen("Surv(time, cause) ~ a", data, weights=sj.case_cohort_weights(data, "event", "a"))
    sj.coxph("Surv(time, event) ~ a", data, weights=weights).bootstrap(4)
    sj.coxnet("Surv(time, event) ~ a + x", data, 1, [0.01], None, weights=weights).bootstrap(1)
    fit = sj.coxph("Surv(time, event) ~ a + x", data)
    fit.standardize("a", 1, treatment=weights, censoring="~ x"), fit.validate(times=1, censoring="~ x")
    sj.competing_risks("Surv(time, cause) ~ x", data, model="fine-gray", censoring="~ u")
    sj.kaplan_meier("Surv(time, event) ~ a", data).logrank(covariates="~ x")


def many_models(patch):
    sj.coxph_by("Surv(time, status) ~ karno + strata(arm)", DATA, DATA["age"] > 60, robust=True)
    markers = np.column_stack([DATA["karno"].where(DATA["age"] < 70), DATA["time"] < 4, DATA["status"] == 0])
    for test in ("wald", "score"):
        with warnings.catch_warnings(action="ignore"):
            sj.cox_scan("Surv(time, status) ~ age", DATA, markers[:, : 2 + (test == "score")], test)


def more_of_cox(patch):
    fit = cox("karno + arm")
    fit.cross_validate("one-step").loglik_star()
    fit.explained_variation()
    sj.explained_variation("Surv(time, status) ~ 1", DATA, fit.predict_survival(DATA, TIMES), extend=True)
    cox("karno + I(family == 0)").cross_validate(folds=3)
    cox("karno + I(family == 0)").bootstrap(10)


def large_cox(patch):
    patch.setattr(folds, "_SERIES_FROM_ROWS", 0)
    patch.setattr(large, "is_large", lambda frame: len(frame) == 600)
    fit = sj.coxph("Surv(time, event) ~ x0 + x1", simulated(600, digits=1))
    assert fit.cross_validate("one-step").cvl_null < 0 < fit.tests()["chi2"].min()


def more_of_validation(patch):
    found = cox("karno").validate(None, TIMES)
    found.compare(cox("age").validate(None, TIMES))


def more_of_aft(patch):
    fit = aft()
    fit.predict_survival(NEW, TIMES)
    fit.goodness_of_fit(50, method="published")
    sj.rank_aft("Surv(time, status) ~ karno", DATA, cluster="family").predict_survival(NEW, TIMES)
    sj.rank_aft("Surv(time, status) ~ karno + jump(wait)", DATA, weight="logrank").goodness_of_fit(50)


def every_family(*names):
    def visit(patch):
        for name in names:
            for capability, use in CAPABILITIES.items():
                if not reason(name, capability):
                    use(name)
            fitted.cache_clear(), resampled.cache_clear()

    return visit


def robust_errors(patch):
    cox("karno", cluster="family").test_proportional_hazards(robust=True)
    cox("karno", robust=True).predict_survival(NEW, TIMES)
    sj.rank_aft("Surv(time, status) ~ karno", DATA, cluster="family").predict_mean(NEW, 50)
    parametric().residuals("deviance")


def further_families(patch):
    sj.survreg("Surv(time, status) ~ karno", DATA, "gengamma").predict_mean(NEW, 200)
    sj.survreg("Surv(time, status) ~ karno", DATA, "gompertz", background=DATA["age"] / 1e5).predict_hazard(NEW, TIMES)


def several_states(patch):
    rows, options = multistate_rows.simulated(60, digits=1), multistate_rows.OPTIONS
    sj.aalen_johansen("Surv(start, stop, to) ~ 1", rows, **options).time_in_states(1)
    fit = sj.multistate("Surv(start, stop, to) ~ x", rows, **options)
    fit.time_in_states({"x": 0}, 1), fit.standardize({"x": 0}, 1, state="ill")
    sj.multistate("Surv(start, stop, to) ~ x", rows, clock="reset", **options).predict_states({"x": 0}, 1, histories=99)


def wide(patch):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 150)), np.column_stack([rng.random(30), rng.random(30) < 0.8])
    sj.coxnet(X[:, :3], y, folds=None)
    sj.coxnet(X, y, penalties=[0.4, 0.3], folds=2)
    sj.coxnet(X, y, 0, penalties=[9, 3], folds="one-step")


_SEEN_ABOVE = ("Cox", "Exact ties", "Lasso", "Gaussian frailty", "Firth", "Penalised spline")
STOPS = {
    "curves": specimens("kaplan-meier", "kaplan-meier-compared", "aalen-johansen", "gray"),
    "weighted tests": weighted_tests,
    "estimated weights": estimated_weights,
    "many models": many_models,
    "cox": specimens("cox", "cox-options"),
    "more of cox": more_of_cox,
    "large cox": large_cox,
    "refits": specimens("cross-validation", "bootstrap", "bootstrap-cox", "bootstrap-multiplier"),
    "special terms": specimens("exact", "frailty"),
    "Gaussian frailty": lambda patch: sj.coxph(
        "Surv(time, status) ~ karno + frailty(celltype, distribution='gaussian')", sj.datasets.load("veteran")
    ),
    "firth": lambda patch: cox("karno", firth=True).bootstrap(4),
    "tt": lambda patch: cox("karno + tt(karno)", tt=lambda x, t: x * jnp.log(t + 20)),
    "validation": specimens("validation", "sklearn-cox"),
    "more of validation": more_of_validation,
    "competing validation": lambda patch: competing("cox").validate(None, TIMES, cause=1),
    "parametric": specimens("parametric", "parametric-options", "parametric-intervals", "bootstrap-parametric"),
    "further families": further_families,
    "aft": specimens("aft", "bootstrap-aft"),
    "more of aft": more_of_aft,
    "competing": specimens("competing-cox", "competing-piecewise", "competing-shared", "competing-fine-gray-cached"),
    "competing refits": specimens("bootstrap-fine-gray", "bootstrap-piecewise"),
    "lasso": specimens("lasso", "lasso-cached"),
    "wide": wide,
    "several states": several_states,
    "robust errors": robust_errors,
    **{f"all of {name}": every_family(name) for name in FAMILIES if name not in _SEEN_ABOVE},
}

"""The core's summaries equal the formula layer's, which is held to R. Rows are tied, stratified, late or padded."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close, trial

PLAIN, AWKWARD = (
    "Surv(month, status) ~ trt + karno",
    "Surv(begin, month, status) ~ trt + karno + offset(o) + strata(prior)",
)
TIMES = np.array([0.5, 2.0, 6.5])


@cache
def data():
    table = trial()
    return table.assign(trt=table["trt"] - 1, begin=table["start"] // 30, share=table["w"] / 1.7)


def padded(design):
    """Its arrays, with rows of weight zero at the first death and after everyone else."""

    def longer(values, *added):
        return None if values is None else np.concatenate([values, np.reshape(added, (2, *values.shape[1:]))])

    weights = np.ones(len(design.X)) if design.weights is None else design.weights
    risk = core.risk_sets(
        longer(design.time, 999, 1), longer(design.event, 1, 1), longer(design.start, 0, 0), longer(design.strata, 0, 0)
    )
    X = longer(design.X, np.full((2, design.X.shape[1]), 1e3))
    return X, risk, longer(weights, 0, 0), longer(design.offset, 0, 0)


def same_bands(found, expected, fields=("estimate", "se", "lower", "upper"), tolerance=1e-6):
    for name in fields:
        close(getattr(found, name), np.reshape(getattr(expected, name), np.shape(found.estimate)), tolerance)


def test_a_design_holds_the_columns_that_coxph_fits_and_codes_new_rows_alike():
    formula = "Surv(begin, month, status) ~ ns(karno, 2) * trt + celltype + offset(o) + strata(prior) + cluster(family)"
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 1 row"):
        design = sj.design(formula, table := data().assign(karno=data()["karno"].mask(data().index == 3)), "share")
    expected = sj.coxph(formula, table.drop(3), weights="share", correction="none")
    fit = core.cox_fit(design.X, design.risk, design.weights, offset=design.offset, cluster=design.cluster)
    assert design.names == list(expected.coef.index) and 3 not in design.index and "136 rows" in repr(design)
    close([fit.coef, fit.se], [expected.coef, expected.se])
    new = design.rows(table[["karno", "trt", "celltype"]][2:6])
    close(new[[0, 2, 3]], design.X[2:5])
    assert np.isnan(new[1]).all() and design.strata_of(table[2:5]).tolist() == [design.strata[2], -1, design.strata[3]]
    close(design.offset_of(table[:2]), design.offset[:2])


def test_a_design_needs_no_outcome():
    design = sj.design("~ .", data()[["age", "celltype"]])
    assert design.terms == ["age", *["celltype"] * 3] and design.offset is None
    with pytest.raises(ValueError, match="no Surv"):
        core.cox_fit(design.X, design.risk)


@pytest.mark.parametrize(
    "term, kind, knots, options",
    [
        ("ns(age, 3)", "ns", None, {}),
        ("ns(age, knots=50, Boundary.knots=c(40, 70), intercept=TRUE)", "ns", [40, 50, 70], {"intercept": True}),
        ("bs(age, knots=c(50, 60), degree=2)", "bs", [34, 50, 60, 81], {"degree": 2}),
        ("rcs(age, c(40, 50, 60, 70))", "rcs", [40, 50, 60, 70], {}),
    ],
)
def test_spline_bases(term, kind, knots, options):
    age = data()["age"].to_numpy(float)
    knots = core.spline_knots(np.append(age, 1e3), 3, np.append(data()["w"], 0)) if knots is None else knots
    close(core.spline_basis(age, knots, kind, **options), sj.design(f"~ {term}", data(), "w").X, 1e-9)


def test_the_basis_of_a_penalised_spline_gives_its_fit():
    expected = sj.coxph("Surv(time, status) ~ pspline(age, theta=0.5, nterm=6)", data())
    X = core.spline_basis(data()["age"], np.linspace(34, 81, 7), "pspline")
    fit = core.cox_fit(X, core.risk_sets(data()["time"], data()["status"]), ridge=np.append(0, np.ones(7)))
    close(fit.coef, expected.coef)
    assert np.isnan(core.spline_basis(X[:, 0], [34.0, 40, 81], "pspline")).all()


def test_a_natural_spline_of_values_that_crowd_at_a_ceiling_is_rs():
    """R 4.5 moves the knot at 10 to 9.625. Left there, it would give the ceiling the columns of the floor."""
    x = np.append(np.arange(10.0), np.full(12, 10))
    close(core.spline_knots(x, 3), [0, 7, 9.625, 10])
    close(sj.design("~ ns(x, 3)", pd.DataFrame({"x": x})).X[-1], [-0.0547945205, 0.4931506849, 0.5616438356], 1e-6)
    with pytest.raises(ValueError, match="upper boundary"):
        sj.design("~ ns(x, knots=c(5, 10))", pd.DataFrame({"x": x}))


def test_firths_fit_and_its_derivative():
    table = data().assign(rare=(data()["time"] > 500) * 1.0, status=data()["status"] * (data()["time"] <= 500))
    expected = sj.coxph(formula := "Surv(month, status) ~ karno + rare", table, firth=True)
    design = sj.design(formula, table)

    @jax.jit
    def fit(tilt):
        return core.cox_fit(design.X, design.risk, offset=tilt * table["o"].to_numpy(), firth=True)

    close([*fit(0.0).coef, *fit(0.0).se, fit(0.0).loglik], [*expected.coef, *expected.se, expected.loglik])
    close(jax.jacfwd(lambda tilt: fit(tilt).coef)(0.0), (fit(0.01).coef - fit(-0.01).coef) / 0.02, 1e-4)
    with pytest.raises(ValueError, match="independent rows"):
        core.cox_fit(design.X, design.risk, firth=True, robust=True)


def test_a_gaussian_frailty_with_an_empty_group():
    expected = sj.coxph(f"{PLAIN} + frailty(celltype, distribution='gaussian')", data())
    X, risk, weights, _ = padded(sj.design(PLAIN, data()))
    fit = core.gaussian_frailty_fit(X, risk, np.append(data()["celltype"].cat.codes, [4, 4]), 5, weights)
    close([*fit.coef, *fit.se, fit.loglik], [*expected.coef, *expected.se, expected.loglik])
    assert fit.variance > 0.05 and fit.effects[4] == 0


@pytest.mark.parametrize("formula, weights", [(PLAIN, None), (AWKWARD, "w")])
def test_cox_predictions(formula, weights):
    expected, design, new = (
        sj.coxph(formula, data(), weights=weights, id=False if weights else None),
        sj.design(formula, data(), weights),
        data()[:3],
    )
    X, risk, weights, offset = padded(design)
    options = {"offset": offset}
    options |= {} if offset is None else {"new_offset": design.offset_of(new), "stratum": design.strata_of(new)}

    def found(at, quantity):
        return core.cox_predict(design.rows(new), X, risk, at, weights, quantity=quantity, **options)

    same_bands(found(TIMES, "survival"), expected.predict_survival(new, TIMES))
    same_bands(
        found([0.25, 0.5], "quantile"), expected.predict_median(new, q=[0.25, 0.5]), ("estimate", "lower", "upper")
    )
    same_bands(found(6.5, "restricted_mean"), expected.predict_mean(new, 6.5))
    assert np.isnan(found([0.5, 2, 40], "survival").estimate).tolist() == [[False, False, True]] * 3
    unfit = core.cox_predict(design.rows(new), X, risk, TIMES, weights / 1.7, **options)
    assert np.isnan(unfit.se[:, 1:]).all() and np.isfinite(unfit.estimate).all()


def test_kaplan_meiers_quantiles():
    design, shares = sj.design("Surv(begin, month, status) ~ strata(trt)", data(), "w"), [0.25, 0.5, 0.99]
    _, risk, weights, _ = padded(design)
    expected = sj.kaplan_meier("Surv(begin, month, status) ~ trt", data(), weights="w", id=False).median(shares)
    found = jax.vmap(lambda arm: core.kaplan_meier_quantile(risk, shares, weights, stratum=arm))(jnp.arange(2))
    same_bands(found, expected, ("estimate", "lower", "upper"))
    assert core.kaplan_meier_quantile(core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 1])).estimate == 2.5
    with pytest.raises(ValueError, match="between 0 and 1"):
        core.kaplan_meier_quantile(risk, 50, stratum=0)


@pytest.mark.parametrize("step", ["product", "exponential"])
def test_incidences(step):
    table = data().assign(cause=data()["status"] * (1 + data()["age"] % 2))
    formula, new = "Surv(begin, month, cause) ~ trt + karno + strata(prior)", table[:3]
    design = sj.design(formula.replace("cause", "status"), table, "w")
    shared = design.X, design.risk, table["cause"], 2, TIMES[1:], design.weights
    found = core.cox_incidence_predict(
        design.rows(new), *shared, start=design.start, stratum=design.strata_of(new), step=step
    )
    expected = sj.competing_risks(formula, table, weights="w", step=step, id=False)
    for k in (1, 2):
        same_bands(jax.tree.map(lambda own, k=k: own[..., k - 1], found), expected.predict_incidence(new, TIMES[1:])[k])


@pytest.mark.parametrize("weights, cluster", [("w", None), ("share", "family")])
def test_aalen_johansens_errors(weights, cluster):
    table = data().assign(cause=data()["status"] * (1 + data()["age"] % 2))
    options = {"cluster": cluster, "correction": "none", "id": table.index} if cluster else {"id": False}
    expected = sj.aalen_johansen("Surv(begin, month, cause) ~ 1", table, weights=weights, **options)
    risk, options = (
        core.risk_sets(table["month"], table["status"], table["begin"]),
        {"cluster": cluster and table[cluster]},
    )
    found = core.aalen_johansen_predict(
        risk, table["cause"], 2, TIMES[1:], table[weights], start=table["begin"], **options
    )
    same_bands(jax.tree.map(lambda own: own[..., 1], found), expected.predict_incidence(TIMES[1:])[2])


@pytest.mark.parametrize("model", ["lognormal", "cure", "spline"])
def test_parametric_predictions(model):
    design = sj.design(formula := "Surv(time, status) ~ trt + karno", data())
    own = new = {"dist": "lognormal"}
    if model == "spline":
        own = new = {"dist": "hazard", "knots": core.spline_knots(design.time, 2, design.event, log=True)}
        expected = sj.royston_parmar(formula, data(), df=2)
    elif model == "cure":
        table = data().assign(
            status=data()["status"] * (data()["time"] < 200), time=data()["time"].where(data()["time"] < 200, 2000)
        )
        design, expected = sj.design(formula, table), sj.survreg(formula, table, cure="~ trt")
        own, new = {"cure": design.X[:, :1]}, {"dist": "weibull", "cure": design.X[:3, :1]}
    else:
        expected = sj.survreg(formula, data(), model)
    fit, rows = core.parametric_fit(design.X, design.time, design.event, **own), data()[:3]

    def found(at, quantity):
        return core.parametric_predict(design.X[:3], fit, at, quantity=quantity, **new)

    same_bands(
        found(30 * TIMES, "survival"), expected.predict_survival(rows, 30 * TIMES, interval="log-log"), tolerance=1e-5
    )
    same_bands(found(0.25, "quantile"), expected.predict_median(rows, q=0.25), tolerance=1e-4)
    same_bands(found(200.0, "restricted_mean"), expected.predict_mean(rows, 200), tolerance=1e-5)
    with pytest.raises(ValueError, match="Give the columns, dist"):
        core.parametric_predict(design.X[:3, :1], fit, 1.0, **new)


def same_averages(found, expected):
    gap = expected.compare().loc["difference"]
    close([found.estimate.ravel(), found.se.ravel()], expected.table[["estimate", "se"]].T, 1e-5)
    close([found.difference.ravel(), found.difference_se.ravel()], gap[["estimate", "se"]].T, 1e-5)


@pytest.mark.parametrize(
    "formula, weights, quantity",
    [(PLAIN, "w", "risk"), (AWKWARD, "share", "survival"), (AWKWARD, None, "restricted_mean")],
)
def test_standardised_cox_curves(formula, weights, quantity):
    X, risk, own, offset = padded(sj.design(formula, data(), weights))
    expected = sj.coxph(formula, data(), weights=weights, id=False if offset is not None else None)
    found = core.cox_standardize(X, risk, {0: [0, 1]}, TIMES[1:], own, quantity=quantity, offset=offset)
    same_averages(found, expected.standardize("trt", TIMES[1:], quantity=quantity))


def test_standardised_curves_with_an_interaction_and_clusters():
    design = sj.design(formula := "Surv(time, status) ~ trt * karno + cluster(family)", data())
    settings, knots = (
        [design.rows(data().assign(trt=arm)) for arm in (0, 1)],
        core.spline_knots(design.time, 2, design.event, log=True),
    )
    found = core.cox_standardize(design.X, design.risk, settings, [90.0, 2000], cluster=design.cluster)
    expected = sj.coxph(formula, data(), correction="none").standardize("trt", 90)
    same_averages(found._replace(estimate=found.estimate[:, 0], covariance=found.covariance[..., 0]), expected)
    assert np.isnan(found.estimate[:, 1]).all()
    options = {"dist": "hazard", "quantity": "restricted_mean", "knots": knots, "cluster": design.cluster}
    found = core.parametric_standardize(design.X, design.time, design.event, settings, 90.0, **options)
    expected = sj.royston_parmar(formula, data(), df=2, correction="none")
    same_averages(found, expected.standardize("trt", 90, quantity="restricted_mean"))


@pytest.mark.parametrize("options", [{"stabilize": True}, {"estimand": "att"}])
def test_standardised_risks_under_estimated_weights(options):
    design = sj.design(formula := "Surv(time, status) ~ trt", data())
    weights = sj.treatment_weights("trt ~ karno + age", data(), **options)
    estimated = core.treatment_weights(data()[["karno", "age"]], data()["trt"], **options)
    found = core.cox_standardize(design.X, design.risk, {0: [0, 1]}, 90.0, estimated=estimated)
    same_averages(found, sj.coxph(formula, data(), weights=weights).standardize("trt", 90))
    found = core.parametric_standardize(design.X, design.time, design.event, {0: [0, 1]}, 90.0, estimated=estimated)
    same_averages(found, sj.survreg(formula, data(), weights=weights).standardize("trt", 90))


@pytest.mark.parametrize(
    "transform, weights, ties", [("km", None, "efron"), ("rank", "w", "breslow"), ("log", "share", "efron")]
)
def test_the_test_of_proportional_hazards(transform, weights, ties):
    design = sj.design(formula := AWKWARD + " + celltype", data(), weights)
    expected = sj.coxph(formula, data(), ties, weights, id=False).test_proportional_hazards(transform)
    X, risk, weights, offset = padded(design)
    pooled = padded(sj.design("Surv(begin, month, status) ~ trt", data()))[1]
    options = {"offset": offset, "pooled": pooled}
    found = core.proportional_hazards_test(X, risk, weights, ties, transform, terms=design.terms, **options)
    close(np.transpose(found), expected)


def test_contrasts_and_the_delta_method():
    design = sj.design(formula := "Surv(time, status) ~ celltype", data())
    fit, L = core.cox_fit(design.X, design.risk), np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
    found, expected = core.contrast(L, fit), sj.coxph(formula, data()).contrast(L)
    close([found.estimate, found.se], [expected.estimate, expected.se])
    close([found.chi2, found.df, found.p_value], [expected.chi2, 2, expected.p_value])
    close(core.contrast(lambda coef: jnp.exp(coef[0]), fit).se, jnp.exp(fit.coef[0]) * fit.se[0])
    twice = core.cox_fit(design.X[:, [0, 1, 1]], design.risk)
    assert np.isnan(core.contrast(np.eye(3), twice).estimate).tolist() == [False, False, True]


@pytest.mark.parametrize(
    "interval, cluster", [("percentile", None), ("basic", None), ("normal", None), ("bca", "family")]
)
def test_the_bootstrap_of_any_fit(interval, cluster):
    design = sj.design(PLAIN, data())
    risk, options = design.risk, {"cluster": cluster and data()[cluster], "interval": interval}
    found = core.bootstrap(jax.random.key(3), lambda w: core.cox_fit(design.X, risk, w, "breslow"), 137, 40, **options)
    expected = sj.coxph(PLAIN, data(), "breslow", cluster=cluster).bootstrap(40, 3)
    close(found.draws, expected.coef, 1e-5)
    same_bands(found, expected.intervals(method=interval), tolerance=1e-5)


def test_a_failed_replicate_is_counted_and_spoils_no_other_statistic():
    x = jnp.arange(10.0)
    found = core.bootstrap(jax.random.key(0), lambda w: {"mean": w @ x / 10, "rare": 1 / w[0]}, 10, 200)
    assert found.n_failed == np.isinf(found.draws["rare"]).sum() > 40 and np.isfinite(found.upper["rare"])
    close(found.se["mean"], np.std(found.draws["mean"], ddof=1))

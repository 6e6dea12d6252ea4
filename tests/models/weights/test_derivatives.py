"""Errors under estimated weights are the whole analysis's derivative, and replicates are its refits."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax import core
from survjax.core.inference.resampling import row_draws, row_factors
from survjax.models.weights import weigher
from survjax.runtime.programs import run, run_compiled
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:.*(Dropped|fewer than 15|so coarse|Censoring depends)")
NEW = pd.DataFrame({"a": [0, 1], "x": 0.2})


def subjects(n=48, seed=1):
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < 1 / (1 + np.exp(-0.6 * x)))
    life, end = rng.exponential(2, n) * np.exp(0.4 * a - 0.5 * x), rng.exponential(4, n) * np.exp(0.4 * u)
    data = pd.DataFrame({"id": range(n), "x": x, "u": u, "a": a, "three": rng.choice(list("pqr"), n)})
    data = data.assign(time=np.ceil(np.minimum(life, end).clip(max=4) * 10) / 10, event=1 * (life < np.minimum(end, 4)))
    return data.assign(cause=data["event"] * rng.integers(1, 3, n), w=rng.uniform(0.7, 1.4, n), group=np.arange(n) % 3)


def visits(n=48):
    """A treatment and a covariate that change."""
    rows = sj.split_intervals(
        subjects(n).assign(lost=lambda own: 1 - own["event"]), np.arange(1, 40) / 10, stop="time", status="lost"
    )
    rng, is_last = np.random.default_rng(2), ~rows["id"].duplicated(keep="last")
    rows = rows.assign(event=rows["event"] * is_last, u=rows["u"] + 0.3 * rng.normal(size=len(rows)))
    return rows.assign(dose=1 * (rng.random(len(rows)) < 0.5 + 0.02 * rows["u"]))


def by_differences(analysis, rows, unit):
    """The errors that an analysis gives, and those of its derivative in the weight of each unit."""
    slopes = [
        np.subtract(
            *(analysis(rows.assign(w=rows["w"] * (1 + step * (rows[unit] == own))))[0] for step in (1e-5, -1e-5))
        )
        / 2e-5
        for own in rows[unit].unique()
    ]
    return analysis(rows)[1], np.linalg.norm(slopes, axis=0)


def numbers(rows, weights, response="time, event", **options):
    fit = sj.coxph(f"Surv({response}) ~ a + x", rows, weights=weights, **options)
    km = sj.kaplan_meier(f"Surv({response}) ~ a", rows, weights=weights, **options)
    curves, test = (
        [fit.predict_survival(NEW, 1), fit.predict_survival(NEW, 1, after=0.3), km.predict_survival(1)],
        km.logrank(),
    )
    score = np.diff(test.table.iloc[0]).item()
    gap = km.compare_restricted_means(1).iloc[0]
    pairs = [(fit.coef, fit.se), *((own.estimate, own.se) for own in curves), (gap["estimate"], gap["se"])]
    return [np.hstack([np.ravel(own) for own in side]) for side in zip(*pairs, (score, abs(score) / test.chi2**0.5))]


def test_subjects_whom_only_the_weights_have_add_their_errors():
    def analysis(rows):
        weights = sj.treatment_weights("a ~ x + u", rows, "att", weights="w")
        return numbers(rows[rows["id"] % 5 > 0].sort_values("time"), weights)

    close(*by_differences(analysis, subjects(30), "id"), 1e-5)


def logistic(rows):
    X, arm = rows[["x", "u"]].to_numpy(), rows["a"].to_numpy()
    return lambda weights: core.treatment_weights(X, arm, weights).weights


KINDS = {
    "overlap": lambda rows: sj.treatment_weights("three ~ x + a", rows, "overlap", id="id", weights="w"),
    "att": lambda rows: sj.treatment_weights("three ~ x", rows, "att", treated="r", id="id", weights="w"),
    "pooled": lambda rows: sj.censoring_weights(
        "Surv(start, time, lost) ~ u + start", rows, "id", "logistic", weights="w"
    ),
    "marginal structural": lambda rows: (
        sj.treatment_weights("dose ~ u + a", rows, id="id", time="start", stabilize="~ a", weights="w")
        * sj.censoring_weights("Surv(start, time, lost) ~ u + strata(a)", rows, "id", stabilize=True, weights="w")
    ),
    "nested": lambda rows: sj.censoring_weights(
        "Surv(start, time, lost) ~ u", rows, "id", weights=sj.treatment_weights("a ~ x", rows, id="id", weights="w")
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_weights(kind):
    def analysis(rows):
        return numbers(rows, KINDS[kind](rows), "start, time, event", cluster="group", correction="none")

    close(*by_differences(analysis, visits(), "group"), 1e-5)


@pytest.mark.parametrize("kind", ["overlap", "marginal structural"])
@pytest.mark.parametrize("method", ["resample", "multiplier"])
def test_a_replicate_fits_the_weights_again(kind, method):
    rows, formula = visits(), "Surv(start, time, event) ~ a + x"
    boot = sj.coxph(formula, rows, "breslow", KINDS[kind](rows)).bootstrap(3, method=method)
    counts = sj.coxph(formula, rows, id="id").bootstrap(3, method=method).weights(2)
    again = KINDS[kind](drawn := rows.assign(w=rows["w"] * counts))
    close(boot.coef.iloc[2], sj.coxph(formula, drawn, "breslow", again).coef, 1e-5)
    close(boot.weights(2) * KINDS[kind](rows).values, again.values, 1e-5)


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_a_block_of_replicates_equals_them_one_by_one(estimand):
    rows = subjects(200)
    weights = sj.treatment_weights("a ~ x + u", rows, estimand, treated=0, id=199 - rows["id"], weights="w")
    fit = sj.coxph("Surv(time, event) ~ a", rows, "breslow", weights)
    scheme, numbers = fit.bootstrap(1)._scheme, np.arange(4, dtype=np.uint32)
    assert scheme.reweighing.in_block is not None
    close(run_compiled(row_draws, numbers, scheme)[1].T, [run(row_factors, number, scheme) for number in numbers])


@pytest.mark.parametrize("function", [sj.coxph, sj.survreg, sj.rank_aft])
def test_a_resample_is_the_analysis_of_the_drawn_rows_with_those_that_the_fit_lacks(function):
    data, formula = subjects(90), "Surv(time, event) ~ a + x"
    data["time"] += data["id"] * 1e-3 * (function is sj.rank_aft)
    part = data.assign(time=data["time"].where(data["id"] < 80))
    boot = function(formula, part, weights=sj.treatment_weights("a ~ x + u", data)).bootstrap(2)
    drawn = part.loc[part.index.repeat(sj.coxph(formula, data).bootstrap(2).weights(1).astype(int))].reset_index()
    fit = function(formula, drawn, weights=sj.treatment_weights("a ~ x + u", drawn).values, robust=True)
    close(boot.coef.iloc[1], fit.coef, 1e-5, 0.02 * (function is sj.rank_aft))
    assert np.isfinite(
        function(formula, part, weights=sj.treatment_weights("a ~ x", data)).bootstrap(40).intervals(0.5, "bca")
    ).all(axis=None)


def test_the_lasso_fits_the_weights_again_too():
    rows, formula = subjects(90), "Surv(time, event) ~ a + x"
    options = {"penalties": [0.0], "folds": None, "ties": "breslow"}
    path = sj.coxnet(formula, rows, weights=(weights := sj.treatment_weights("a ~ x + u", rows)), **options)
    close(path.bootstrap(2).coef, sj.coxph(formula, rows, "breslow", weights).bootstrap(2).coef, 1e-4)


def test_a_users_function_works_as_ours_does():
    rows = subjects()
    ours, own = sj.treatment_weights("a ~ x + u", rows), sj.estimated_weights(logistic(rows), rows)
    close(numbers(rows, own), numbers(rows, ours))
    close(*(sj.coxph("Surv(time, event) ~ a", rows, weights=each).bootstrap(3).coef for each in (own, ours)))
    with pytest.raises(ValueError, match="other factor alone"):
        sj.estimated_weights(lambda w: w * logistic(rows)(w), rows)
    with pytest.raises(ValueError, match="JAX cannot trace"):
        sj.estimated_weights(lambda w: np.exp(np.asarray(w)), rows)


def test_truncated_weights_stand_still_beyond_their_bounds():
    rows = subjects()
    plain, found = sj.treatment_weights("a ~ x + u", rows), sj.treatment_weights("a ~ x + u", rows, truncate=0.1)
    bounds = np.quantile(plain.values, [0.1, 0.9])
    close(found.values, plain.values.clip(*bounds))
    close(
        numbers(rows, found), numbers(rows, sj.estimated_weights(lambda w: jnp.clip(logistic(rows)(w), *bounds), rows))
    )


def test_the_rank_model_and_groups_allow_for_them_too():
    rows = subjects(90).assign(time=lambda own: own["time"] + own["id"] * 1e-3)
    weights = sj.treatment_weights("a ~ x + u", rows)
    fit = sj.rank_aft("Surv(time, event) ~ a", rows, weights=weights)
    known = sj.rank_aft("Surv(time, event) ~ a", rows, weights=weights.values)
    influence = known._model.fitted.influence()[:, 0]
    whole = core.infinitesimal_jackknife(lambda w: influence @ jnp.log(w * logistic(rows)(w)), len(rows))
    close(fit.se, whole.se, 1e-4)
    plain, joint = fit.predict_survival(NEW, 1), fit.predict_survival(NEW, 1, after=1e-9)
    close(plain.se, joint.se, 1e-6)
    groups = sj.coxph_by("Surv(time, event) ~ a", rows, "group", weights=weights)
    close(groups.se.iloc[1], sj.coxph("Surv(time, event) ~ a", rows.query("group == 1"), weights=weights).se)


def test_a_baseline_with_very_many_steps_needs_only_its_main_directions(monkeypatch):
    rng, rows = np.random.default_rng(0), subjects(400)
    rows = rows.assign(time=rows["time"] + rng.random(400) / 10, lost=1 - rows["event"])
    pieces = [
        sj.split_intervals(own, np.arange(0.01 * (k + 1), 5, 0.2), stop="time", status="lost")
        for k, own in rows.groupby(rows["id"] % 20)
    ]
    rows = pd.concat(pieces, ignore_index=True)
    rows["event"] *= ~rows["id"].duplicated(keep="last")

    def errors():
        weights = sj.censoring_weights("Surv(start, time, lost) ~ u + x", rows, "id")
        return numbers(rows, weights, "start, time, event")[1], weights._model.sensitivity.slopes.shape[1]

    exact, rank = errors()
    monkeypatch.setattr(weigher, "_CHEAP_CELLS", 0)
    monkeypatch.setattr(weigher, "_ENOUGH", 48)
    near, fewer = errors()
    assert fewer < 0.6 * rank
    close(near, exact, 2e-3)


@pytest.mark.parametrize("cause", [None, 1])
def test_doubly_robust_errors_are_the_whole_derivative(cause):
    def analysis(rows):
        options = {"weights": "w", "cluster": "group", "correction": "none"}
        fit = (sj.competing_risks if cause else sj.coxph)(
            f"Surv(time, {'cause' if cause else 'event'}) ~ x + strata(a)", rows, **options
        )
        options = {
            "treatment": sj.treatment_weights("a ~ x + u", rows, weights="w"),
            "censoring": "~ u",
            "cause": cause,
        }
        found = [fit.standardize("a", 1, quantity=own, **options) for own in ("risk", "restricted_mean")]
        table = pd.concat([*(own.table for own in found), found[0].compare().loc[["difference"]]])
        return table["estimate"].to_numpy(), table["se"].to_numpy()

    close(*by_differences(analysis, subjects(90), "group"), 1e-5)


def test_with_no_covariates_doubly_robust_estimates_are_kaplan_meiers():
    """The times are heavily tied, and Efron's jumps are nearly those of a product."""
    rows = subjects(3000).assign(time=lambda own: np.ceil(own["time"] * 2) / 2)
    fit, km = sj.coxph("Surv(time, event) ~ a", rows), sj.kaplan_meier("Surv(time, event) ~ a", rows)
    options = {"treatment": sj.treatment_weights("a ~ 1", rows), "censoring": "~ strata(a)"}
    found = fit.standardize("a", 3, quantity="survival", **options).table
    close([found["estimate"], found["se"]], [km.predict_survival(3).estimate, km.predict_survival(3).se], 1e-3)
    found = fit.standardize("a", 3, quantity="restricted_mean", **options).table
    close(found[["estimate", "se"]], km.restricted_mean(3)[["estimate", "se"]], 1e-3)


def test_fine_gray_under_a_model_of_censoring_is_a_weighted_cox_model():
    rows = subjects(70)
    rows["time"] += rows["id"] * 1e-4
    fit = sj.competing_risks("Surv(time, cause) ~ x", rows, model="fine-gray", censoring="~ u + strata(a)")
    grid = np.sort(rows["time"].to_numpy())
    free = (
        sj.coxph("Surv(time, cause == 0) ~ u + strata(a)", rows)
        .predict_survival(rows, grid - 1e-6, extend=True)
        .estimate
    )
    pieces = [rows.assign(start=0.0, weight=1.0)]
    for k, own in rows[rows["cause"] == 2].iterrows():
        first = np.searchsorted(grid, own["time"])
        later = {"start": grid[first:-1], "time": grid[first + 1 :], "weight": free[k, first + 1 :] / free[k, first]}
        pieces.append(pd.DataFrame(later | {"x": own["x"], "cause": 0}))
    literal = sj.coxph("Surv(start, time, cause == 1) ~ x", pd.concat(pieces), "breslow", "weight", id=False)
    close(fit.coef.iloc[0], literal.coef)
    close(fit.predict_incidence(NEW, 1)[1].estimate, 1 - literal.predict_survival(NEW, 1).estimate)
    boot = fit.bootstrap(2, method="multiplier")
    again = sj.competing_risks(
        "Surv(time, cause) ~ x", rows, model="fine-gray", censoring="~ u + strata(a)", weights=boot.weights(1)
    )
    close(boot.coef.iloc[1], again.coef)


def test_errors_under_a_model_of_censoring_are_the_whole_derivative():
    def analysis(rows):
        options = {"weights": "w", "cluster": "group", "correction": "none", "censoring": "~ u + strata(a)"}
        fit = sj.competing_risks("Surv(time, cause) ~ x", rows, model="fine-gray", **options)
        found = sj.validate("Surv(time, cause) ~ 1", rows, 1 / (1 + np.exp(-rows["x"])), 2, cause=1, **options)
        table = pd.concat([found.table, found.net_benefit(0.4)])
        return np.hstack([fit.coef, table["estimate"]]), np.hstack(
            [fit.se, table["se"] * np.r_[[(89 / 90) ** 0.5] * 4, 1]]
        )

    close(*by_differences(analysis, subjects(90), "group"), 1e-5)


def test_a_pickle_keeps_the_model_and_no_other_column():
    rows = subjects().assign(name="Private name")
    weights = sj.treatment_weights("a ~ x", rows)
    fit, km = sj.coxph("Surv(time, event) ~ a", rows, weights=weights), sj.kaplan_meier("Surv(time, event) ~ a", rows)
    stored = pickle.dumps((weights, fit, km))
    assert b"Private name" not in stored
    again, model, curves = pickle.loads(stored)
    close(model.bootstrap(3).coef, fit.bootstrap(3).coef)
    close(sj.coxph("Surv(time, event) ~ a", rows, weights=again).se, fit.se)
    with pytest.raises(ValueError, match="as data="):
        curves.logrank(covariates="~ x")
    assert curves.logrank(covariates="~ x", data=rows).z == km.logrank(covariates="~ x").z

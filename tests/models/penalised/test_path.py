"""Penalised paths: against glmnet, the optimality conditions, and refits."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close, reference, table

R = reference("paths")
PENALTIES = R["penalties"]


def veteran(columns=150):
    data, rows = table("veteran"), np.arange(1, 138)
    genes = {f"g{j}": np.sin(rows * j**2 / 7) + np.cos(rows) / 2 for j in range(1, columns + 1)}
    data = pd.concat([data, pd.DataFrame(genes)], axis=1)
    extra = {"w": 1 + rows % 3, "o": data["age"] / 100, "start": (data["time"] - 60).clip(lower=0)}
    return data.assign(**extra), " + ".join(["karno + age + diagtime + celltype", *genes])


def breach(path, X, risk, weights=None, ties="efron", factors=1.0):
    """The largest failure of the optimality conditions, from JAX's own gradient of the likelihood."""
    weights = np.ones(len(X)) if weights is None else weights
    scale = np.sqrt(np.average((X - np.average(X, 0, weights)) ** 2, 0, weights))
    used, coef = scale > 1e-12, path.coef_path.to_numpy()
    with jax.enable_x64(True):
        slopes = jax.vmap(jax.grad(lambda eta: core.cox_loglik(eta, risk, weights, ties)))(coef @ X.T)
    strength = path.penalties[:, None] * factors
    score = np.asarray(slopes) @ X[:, used] / scale[used] / weights.sum()
    score -= (strength * (1 - path.l1_ratio) * coef * scale)[:, used]
    lasso = (strength * path.l1_ratio * np.ones_like(coef))[:, used]
    assert not coef[:, ~used].any()
    return np.where(coef[:, used] != 0, np.abs(score - lasso * np.sign(coef[:, used])), np.abs(score) - lasso).max()


@pytest.mark.parametrize(
    "name, columns, extra, options",
    [
        ("lasso", 150, "", {}),
        ("elastic", 150, "", {"l1_ratio": 0.4}),
        ("ridge", 14, "", {"l1_ratio": 0}),
        ("weighted", 14, "+ offset(o)", {"weights": "w", "penalty_factor": {"karno": 0, "age": 2}}),
    ],
)
def test_coefficients_equal_glmnets(name, columns, extra, options):
    data, terms = veteran(columns)
    path = sj.coxnet(
        f"Surv(time, status) ~ {terms} {extra}", data, penalties=PENALTIES, folds=None, ties="breslow", **options
    )
    close(path.coef_path, R[name], 0, 1e-4)
    assert ((path.coef_path == 0) == (np.array(R[name]) == 0)).all(axis=None)


def test_cvl_and_the_default_penalties_equal_glmnets():
    data, terms = veteran(14)
    path = sj.coxnet(f"Surv(time, status) ~ {terms}", data, 1, PENALTIES, np.arange(1, 138) % 4, ties="breslow")
    close(path.table["cvl"], R["cvl"])
    assert path.penalty == PENALTIES[np.argmax(R["cvl"])] <= path.at("one-se").penalty
    data, terms = veteran()
    path = sj.coxnet(f"Surv(time, status) ~ {terms}", data, 0.4, folds=None, ties="breslow")
    close(path.penalties[:3], R["grid"])
    assert list(path.table["n_nonzero"][:2]) == [0, 1]


@pytest.mark.parametrize(
    "ties, l1_ratio, p",
    [
        ("efron", 1, 150),
        ("breslow", 1, 150),
        pytest.param("efron", 0.05, 600, marks=pytest.mark.slow),
        ("efron", 0, 600),
    ],
)
def test_optimality_on_correlated_repeated_and_constant_columns(ties, l1_ratio, p):
    rng, n = np.random.default_rng(2), 137
    X = rng.normal(size=(n, p)) + 2 * rng.normal(size=(n, 1))
    X[:, 1], X[:, 2], X[:, 3], X[:, 4] = X[:, 0], 7.1, 1 - 3 * X[:, 0], rng.random(n) < 0.05
    time, event = np.ceil(9 * rng.exponential(size=n) * np.exp(X[:, 5] - X[:, 0])), rng.random(n) < 0.7
    factors, weights = np.where(np.arange(p) == 5, 0, p / (p - 1)), rng.uniform(0.5, 2, n)
    path = sj.coxnet(
        X, (time, event), l1_ratio, folds=None, ties=ties, penalty_factor=factors, n_penalties=25, weights=weights
    )
    assert breach(path, X, core.risk_sets(time, event), weights, ties, factors) < 1e-6
    assert path.coef_path["x5"].all() and (path.table["n_nonzero"].iloc[0] == 1) == (l1_ratio > 0)
    close(path.predict_linear(X[:3]), X[:3] @ path.coef)
    with pytest.raises(ValueError, match=f"has {p - 1} columns"):
        path.predict_linear(X[:, 1:])


def test_optimality_with_strata_and_start_times():
    """glmnet's own fit of such rows does not converge."""
    data, terms = veteran(14)
    path = sj.coxnet(f"Surv(start, time, status) ~ {terms} + strata(trt)", data, 0.7, PENALTIES, None)
    assert (
        breach(path, path._model.rows.X, core.risk_sets(*(data[name] for name in ("time", "status", "start", "trt"))))
        < 1e-6
    )


def test_the_core_row_order_scale_and_no_penalty():
    data, terms = veteran(14)
    formula = f"Surv(time, status) ~ {terms}"
    path = sj.coxnet(formula, data, 0.5, [0.1, 0], None)
    close(path.coef, sj.coxph(formula, data).coef, 0, 1e-5)
    moved = data.assign(time=data["time"] / 7, karno=3 * data["karno"] + 1e4).sample(frac=1, random_state=0)
    close(sj.coxnet(formula, moved, 0.5, [0.1, 0], None).coef_path * ([3] + [1] * 19), path.coef_path, 0, 1e-6)
    with jax.enable_x64(True):
        found = core.cox_path(
            path._model.rows.X, core.risk_sets(data["time"], data["status"]), l1_ratio=0.5, n_penalties=2
        )
    expected = sj.coxnet(formula, data, 0.5, None, None, n_penalties=2)
    close(found.penalties, expected.penalties)
    close(found.coef, expected.coef_path, 0, 1e-6)


def test_folds_keep_clusters_whole_and_share_events_evenly():
    data = veteran(14)[0].assign(status=lambda d: d.index % 5 == 0, family=lambda d: d.index // 2)
    folds = sj.coxnet("Surv(time, status) ~ " + veteran(14)[1], data, 1, PENALTIES, 4, cluster="family").folds
    assert (folds.groupby(data["family"]).nunique() == 1).all() and set(data["status"].groupby(folds).sum()) == {7}


def test_one_step_cvl():
    data, terms = veteran(14)
    formula = f"Surv(time, status) ~ {terms}"
    ridge = sj.coxnet(formula, data, 0, PENALTIES, "one-step")
    fit = sj.coxph(formula, data, ridge=137 * PENALTIES[1] * ridge._model.rows.X.var(axis=0))
    close(ridge.table["cvl"][1], fit.cross_validate("one-step").cvl)
    lasso, exact = (sj.coxnet(formula, data, 1, PENALTIES, folds) for folds in ("one-step", np.arange(137)))
    close(lasso.table["cvl"], exact.table["cvl"], 0, 2.0)


def test_it_predicts_prints_and_pickles():
    data, terms = veteran(14)
    path = sj.coxnet(f"Surv(time, status) ~ {terms} + strata(trt)", data, 1, PENALTIES, None).at(0.15)
    known = sj.coxph("Surv(time, status) ~ offset(eta) + strata(trt)", data := data.assign(eta=path.predict_linear()))
    for same in (path, pickle.loads(pickle.dumps(path))):
        close(same.predict_survival(data, [30, 99]).estimate, known.predict_survival(data, [30, 99]).estimate)
    close(
        path.validate(data, 99, measures="auc").table["estimate"],
        known.validate(None, 99, measures="auc").table["estimate"],
    )
    assert "karno" in str(path).partition("\n")[2] and "diagtime" not in str(path).partition("\n")[2]
    assert "p_value" not in path.summary() and np.isnan(path.predict_survival(data[:1], 30).lower).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"l1_ratio": 2}, "l1_ratio must be"),
        ({"penalties": [-1]}, "penalties must be"),
        ({"penalty_factor": {"aeg": 0}}, "names 'aeg'"),
        ({"penalty_factor": [0, 0]}, "no column to penalise"),
        ({"folds": 1}, "folds must be from 2"),
        ({"rule": "1se"}, "'one-se'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sj.coxnet("Surv(time, status) ~ age + karno", table("veteran"), **options)


def test_outcomes_must_line_up_with_the_matrix():
    data = table("veteran")
    with pytest.raises(ValueError, match="another index"):
        sj.coxnet(data[["age", "karno"]], data[["time", "status"]][::-1])


@pytest.mark.parametrize("method", ["exact", "one-step"])
def test_the_wide_route_of_select_ridge_gives_the_plain_cvl(method):
    data, terms = veteran(60)
    data, formula = data[::3], f"Surv(time, status) ~ {terms}"
    chosen = sj.select_ridge(formula, data, [30, 300], scale=True, method=method)
    close(chosen.table["cvl"][chosen.ridge], chosen.fit.cross_validate(method).cvl)
    close(chosen.table["df"][chosen.ridge], chosen.fit.df)

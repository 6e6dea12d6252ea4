import pickle

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close, small, table

FORMULA = "Surv(t, cause) ~ x"
MODELS = [
    {},
    {"model": "piecewise", "cuts": [5]},
    {"model": "shared-baseline"},
    {"model": "shared-baseline", "cuts": [5]},
]


def test_small_table_equals_r():
    fit = sj.competing_risks(FORMULA, small(), ties="breslow", step="exponential")
    close(fit.coef, [0.824691, 0.376377], floor=1e-6)
    found = fit.predict_incidence({"x": 4}, 20, extend=True)
    close([curves.estimate for curves in found.values()], [0.967539, 0.032461], floor=1e-6)


@pytest.mark.parametrize("times", [[4], [0.5, 2, 4]])
def test_aalen_johansen_by_hand(times):
    found = sj.aalen_johansen("Surv(t, c) ~ 1", {"t": [1, 1, 2, 2, 3, 4], "c": [1, 2, 1, 0, 2, 1]}).predict_incidence(
        times
    )
    close([found[1].estimate[0, -1], found[2].estimate[0, -1]], [7 / 12, 5 / 12], 1e-12)


def test_piecewise_counts_events_and_exposure():
    periods = sj.competing_risks("Surv(t, e) ~ 1", small(), model="piecewise", cuts=[5])[1].baseline()
    close(periods[["events", "exposure", "rate_at_zero"]], [[5, 53, 5 / 53], [4, 31, 4 / 31]], 1e-12)


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_predictions_hang_together(options):
    fit, times = pickle.loads(pickle.dumps(sj.competing_risks(FORMULA, small(), **options))), np.arange(15.0)
    new = {"x": [-1, 4, 60, np.nan]}
    incidence = np.array([curves.estimate for curves in fit.predict_incidence(new, times).values()])
    survival = fit.predict_survival(new, times).estimate
    close(incidence.sum(axis=0) + survival, [[1] * 15] * 3 + [[np.nan] * 15], 1e-12)
    assert (np.diff(incidence[:, :3]) >= 0).all() and (incidence[:, :3, 0] == 0).all()
    later = fit.crude_probability({"x": [-1, 4]}, 4, 11).to_numpy().T
    close(later[:, 0], (incidence[:, 0, 11] - incidence[:, 0, 4]) / survival[0, 4], 1e-9)
    along = fit.predict_incidence({"x": [-1, 4], "from": [0, 4]}, 11, path="from")
    close([along[1].estimate, along[2].estimate], incidence[:, 0, 4] + survival[0, 4] * later[:, 1], 1e-9)


def test_with_one_cause_the_errors_are_those_of_coxph():
    data, formula = table("random"), "Surv(start, time, event) ~ x + g + strata(s)"
    found = sj.competing_risks(formula, data, step="exponential").predict_incidence(data[:5], [2, 5, 9.5])[1]
    expected = sj.coxph(formula, data).predict_survival(data[:5], [2, 5, 9.5])
    close([1 - found.estimate, found.se], [expected.estimate, expected.se])


@pytest.mark.slow
@pytest.mark.parametrize("options", [*MODELS, {"model": "fine-gray"}], ids=str)
def test_predicted_standard_errors_match_the_spread_over_samples(options):
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        x = rng.normal(size=300)
        times = rng.exponential(size=(3, 300)) * np.array([25 + 0 * x, 10 * np.exp(-x / 2), 15 + 0 * x])
        fit = sj.competing_risks(FORMULA, {"t": times.min(axis=0), "cause": times.argmin(axis=0), "x": x}, **options)
        curves = fit.predict_incidence({"x": 0.5}, 8)[1]
        found.append((curves.estimate.item(), curves.se.item()))
    estimate, se = np.transpose(found)
    close(se.mean(), estimate.std(), 0.15)


def test_cause_probabilities_are_the_shares_of_the_incidence():
    fit = sj.competing_risks(FORMULA, small(), model="shared-baseline")
    incidence = np.array([curves.estimate.item() for curves in fit.predict_incidence({"x": 0.7}, 9).values()])
    close(fit.cause_probabilities({"x": 0.7}), incidence / incidence.sum(), 1e-10)
    constant = (
        sj.competing_risks(FORMULA, small(), model=model, cuts=[]) for model in ("piecewise", "shared-baseline")
    )
    close(*(model.cause_probabilities(small()) for model in constant))


def test_equal_effects():
    fit = sj.competing_risks(FORMULA, small())
    close(
        fit.test_equal_effects().loc["x", "chi2"], (fit[1].coef - fit[2].coef) ** 2 / (fit[1].se ** 2 + fit[2].se ** 2)
    )


@pytest.mark.parametrize("model", ["piecewise", "fine-gray"])
def test_weights_row_order_and_time_unit(model):
    data = small().loc[small().index.repeat(small()["w"])].sample(frac=1, random_state=0)
    expected = sj.competing_risks(FORMULA, data.assign(t=data["t"] * 7, x=data["x"] + 50), model=model)[1]
    found = sj.competing_risks(FORMULA, small(), model=model, weights="w")[1]
    close([found.coef["x"], found.se["x"]], [expected.coef["x"], expected.se["x"]])


def test_the_piecewise_sandwich_equals_its_formula():
    data = small()
    fit = sj.competing_risks(FORMULA, data, model="piecewise", cluster="g", correction="none")[1]
    Z = np.column_stack([np.ones(12), data["x"]])
    expected = data["t"].to_numpy() * np.exp(Z @ fit.coef)
    scores = pd.DataFrame(Z * ((data["cause"].to_numpy() == 1) - expected)[:, None]).groupby(data["g"]).sum()
    influence = scores @ np.linalg.inv(Z.T * expected @ Z)
    close(fit.vcov, influence.T @ influence)


def test_causes_may_be_labels():
    labelled = small().assign(cause=small()["cause"].map({0: "alive", 1: "death", 2: "relapse"}))
    expected = sj.competing_risks(FORMULA, small())[2].coef
    close(sj.competing_risks(FORMULA, labelled, censored="alive")["relapse"].coef, expected)
    close(sj.competing_risks(FORMULA, small(), causes={2: "relapse", 1: "death"})["relapse"].coef, expected)
    with pytest.raises(ValueError, match=r"never 0.*censored="):
        sj.competing_risks(FORMULA, labelled)


def test_a_cause_with_no_events_is_named():
    with pytest.warns(sj.SurvjaxWarning, match="cause 3 has no events"):
        assert sj.competing_risks(FORMULA, small().assign(cause=pd.Categorical(small()["cause"], range(4)))).causes == (
            1,
            2,
        )
    with pytest.raises(ValueError, match="cause 'other' has no events"):
        sj.competing_risks(FORMULA, small(), causes={1: "a", 2: "b", 3: "other"})
    with pytest.warns(sj.SurvjaxWarning, match=r"Cause 2 has no events in the period '\(10, inf\]'"):
        fit = sj.competing_risks(FORMULA, small(), model="piecewise", cuts=[10])
    curves = fit.predict_incidence({"x": 0}, [10, 14])[2]
    assert curves.estimate[0, 0] == curves.estimate[0, 1] and np.isfinite(curves.se).all()


@pytest.mark.parametrize(
    "column, value, message", [("time", 99, "overlapping intervals"), ("cause", 1, "conflicting outcomes")]
)
def test_impossible_histories_name_the_subject(column, value, message):
    data = table("random")
    data.loc[6, column] = value
    with pytest.raises(ValueError, match=f"Subject 7 has {message}"):
        sj.competing_risks("Surv(start, time, cause) ~ x", data, id="id")
    with pytest.warns(sj.SurvjaxWarning, match=f"Subject 7 has {message}"):
        sj.competing_risks("Surv(start, time, cause) ~ x", data, cluster="id")

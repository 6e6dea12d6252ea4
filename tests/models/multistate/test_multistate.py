"""Cox models of transitions."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close, reference
from tests.models.families import DATA, NEW, PATH, TIMES
from tests.models.multistate.rows import OPTIONS, STATES, bands, colon, simulated

COLON, ROWS = colon(), simulated(120, digits=1)
DEATHS = (None, "dead")
SHARED = {"terms": {DEATHS: "arm"}, "common": {"arm": DEATHS}, "shared_baseline": DEATHS}
SUBJECT = {"x": 0.5, "arm": 1, "s": 1}


def fit(rows=ROWS, formula="x + arm", **options):
    return sj.multistate(f"Surv(start, stop, to) ~ {formula}", rows, **OPTIONS | options)


def values(found, name="estimate"):
    return np.array([getattr(found[state], name).ravel() for state in STATES]).T


@pytest.mark.parametrize(
    ("name", "rows", "formula"), [("cox", lambda: COLON, "age + node4"), ("cox_returns", bands, "age")]
)
def test_equals_r(name, rows, formula):
    found, expected = fit(rows(), formula, ties="breslow", step="exponential"), reference("states")[name]
    number = {state: k + 1 for k, state in enumerate(STATES)}
    keys = [f"{term}_{number[a]}:{number[b]}" for a, b in found for term in formula.split(" + ")]
    order = [list(expected["coef"]).index(key) for key in keys]
    close([found.coef, found.se], [[expected["coef"][key] for key in keys], np.array(expected["se"])[order]])
    close(fit(rows(), formula, ties="breslow", robust=False).se, np.array(expected["naive"])[order])
    close(found.loglik, expected["loglik"])
    close(values(found.predict_states({"age": 60, "node4": 1}, [1000, 1826], start="well")), expected["states"])


def test_sharing_and_resetting_equal_stacked_fits_in_r():
    shared = fit(COLON, "node4", terms={DEATHS: "age"}, common={"age": DEATHS}, shared_baseline=DEATHS)
    for name, found in {"shared": shared, "reset": fit(COLON, "age", clock="reset")}.items():
        expected = reference("states")[name]
        close([*found.coef, *found.se, found.loglik], [*expected["coef"], *expected["se"], expected["loglik"]])
    assert shared["ill", "dead"].coef.index.tolist() == ["age", "baseline against well -> dead"]
    close(shared.hazard_ratio("age", cause=("ill", "dead")).estimate, np.exp(shared.coef.iloc[1]))
    assert shared.hazard_ratio("age", cause=("well", "ill")).estimate == 1
    assert shared.test_terms()["df"].tolist() == [1, 1]
    cells = shared.report().table
    assert cells.iloc[-2].tolist()[:3] == ["  age", "468", "414"] and len(shared.plot().get_yticks()) == len(cells) == 7


def test_a_transition_is_a_cox_model_of_those_at_risk():
    found = fit(formula="x + strata(s)", terms={("ill", "dead"): "arm"}, robust=False)
    alone = sj.coxph("Surv(start, stop, to == 'dead') ~ arm + strata(s)", ROWS[ROWS["from"] == "ill"])
    close(found["ill", "dead"].summary(), alone.summary())
    close(found.concordance["ill", "dead"], alone.concordance)
    close(found.residuals(cause=("ill", "dead"))[ROWS["from"] == "ill"], alone.residuals())
    close(found.test_terms().loc["arm"], alone.test_terms())


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}])
def test_competing_risks_are_the_special_case(options):
    formula, data = "Surv(time, cause) ~ x + strata(s)", DATA.assign(time=DATA["time"].round(1))
    general = sj.multistate(formula, data, terms={("start", 2): "x + z"}, **options)
    competing = sj.competing_risks(formula, data, terms={2: "x + z"}, **options)
    assert competing.coef.index.tolist() == ["1: x", "2: x", "2: z"]
    close(general.vcov, competing.vcov)
    close(competing[1].coef, sj.coxph("Surv(time, cause == 1) ~ x + strata(s)", data).coef)
    for new, how in ((NEW, {"after": "since"}), (PATH, {"path": "day"})):
        found, expected = (
            general.predict_states(new, TIMES, **how)[2],
            competing.predict_incidence(new, TIMES, **how)[2],
        )
        close([found.estimate, found.se], [expected.estimate, expected.se])
    close(general.time_in_states(NEW, 1).loc[2], competing.predict_mean(NEW, 1, cause=2))
    found = general.standardize({"z": [0, 1]}, 1, state=2, interval="log")
    close(found.table, competing.standardize({"z": [0, 1]}, 1, cause=2).table)


def test_causes_with_their_own_terms_do_what_others_do(tmp_path):
    own = sj.competing_risks("Surv(time, cause) ~ x", DATA, terms={2: "rcs(z, 3)"})
    second = sj.coxph("Surv(time, cause == 2) ~ rcs(z, 3)", DATA)
    close(own.test_terms().iloc[1], second.test_terms())
    close(own.test_nonlinearity("likelihood-ratio"), second.test_nonlinearity("likelihood-ratio"))
    close(own.test_nonlinearity(), second.test_nonlinearity())
    boot = own.bootstrap(3)
    close(boot.coef.iloc[:, 1:], second.bootstrap(3).coef, 1e-5)
    assert np.isfinite(boot.validate(1, cause=2, measures="brier").table["optimism"]).all()
    own.save(tmp_path / "model.json", exact=True)
    close(*(each.predict_incidence(NEW, 1)[2].upper for each in (own, sj.load_model(tmp_path / "model.json"))))
    assert own.report().table["Term"].tolist() == ["Cause 1", "  x", "Cause 2", "  rcs(z, 3)"]


@pytest.mark.parametrize("options", [{}, SHARED])
def test_errors_are_the_derivatives_in_the_clusters_weights(options):
    rows = ROWS.assign(group=ROWS["id"] % 3)

    def read(group=0, step=0.0, name="estimate"):
        weights = 1.5 * (1 + step * (rows["group"] == group))
        own = fit(
            rows, "x + arm + strata(s)", ties="breslow", weights=weights, cluster="group", correction="none", **options
        )
        parts = [values(own.predict_states(SUBJECT, [1, 2], start="ill", after=0.3), name)]
        parts += [own.time_in_states(SUBJECT, 2)[name], own.standardize("arm", [1, 2], state="ill").table[name]]
        parts += [own.standardize("arm", 2, state="dead", quantity="restricted_mean", start="ill").table[name]]
        return np.concatenate([np.ravel(part) for part in parts])

    slopes = [(read(group, 1e-4) - read(group, -1e-4)) / 2e-4 for group in range(3)]
    close(read(name="se"), np.linalg.norm(slopes, axis=0), 1e-4)


def test_with_no_covariates_it_is_close_to_aalen_and_johansen():
    rows = simulated(1500)
    found = fit(rows, "1").predict_states({"x": 0}, [1, 2])
    expected = sj.aalen_johansen("Surv(start, stop, to) ~ 1", rows, **OPTIONS).predict_states([1, 2])
    close(values(found), values(expected), 2e-3)
    close(values(found, "se"), values(expected, "se"), 0.03)


def test_standardising_is_the_mean_of_the_predictions():
    found, first = fit(**SHARED), ROWS.drop_duplicates("id").assign(arm=1)
    expected = found.predict_states(first, [1, 2])["ill"].estimate.mean(axis=0)
    close(found.standardize({"arm": 1}, [1, 2], state="ill").table["estimate"], expected, 1e-9)


def test_a_clock_that_resets_is_a_convolution():
    own, new = fit(COLON, "age", clock="reset"), {"age": 70}
    leaving = sj.competing_risks("Surv(stop, to) ~ age", COLON[COLON["from"] == "well"], "none")
    falls = leaving.predict_incidence(new)["ill"]
    days, chances = falls.times[falls.times <= 1000], np.diff(falls.estimate[0], prepend=0)[falls.times <= 1000]
    stays = own["ill", "dead"].predict_survival(new, 1000 - days).estimate[0]
    found, well = own.predict_states(new, 1000), leaving.predict_survival(new, 1000)
    close(values(found)[0, :2], [well.estimate.item(), chances @ stays], 0, 0.005)
    close(found["well"].se, well.se, 0.04)
    close(
        own.time_in_states(new, 1000).loc["well"][["estimate", "se"]], leaving.predict_mean(new, 1000).iloc[0, :2], 0.03
    )
    later = own.predict_states(new, 1300, start="ill", after=300, histories=20_000, seed=1)["ill"]
    close(later.estimate, own["ill", "dead"].predict_survival(new, 1000).estimate, 0, 0.01)
    std = own.standardize({"age": [50, 70]}, 1000, state="well").table
    close(
        std[["estimate", "se"]],
        leaving.standardize({"age": [50, 70]}, 1000, quantity="survival").table.iloc[:, 2:4],
        0.04,
    )


@pytest.mark.slow
def test_the_two_clocks_agree_under_constant_rates_with_returns():
    rows = simulated(3000, 1)
    forward, reset = (fit(rows, clock=clock).predict_states(SUBJECT, [1, 2.5]) for clock in ("forward", "reset"))
    close(values(reset), values(forward), 0, 0.015)


@pytest.mark.parametrize("options", [{}, SHARED])
def test_a_replicate_is_the_fit_to_its_drawn_subjects(options):
    boot = fit(**options).bootstrap(3)
    drawn = ROWS.loc[ROWS.index.repeat(boot.weights(2).astype(int))]
    drawn = drawn.assign(id=drawn["id"] + 1000 * drawn.groupby(level=0).cumcount())
    close(boot.coef.iloc[2], fit(drawn, **options).coef, 1e-5)


@pytest.mark.parametrize("options", [SHARED, {"cluster": "family"}, {"clock": "reset"}])
def test_it_saves_and_pickles(options, tmp_path):
    own = fit(ROWS.assign(family=ROWS["id"] // 2), **options)
    own.save(tmp_path / "model.json", exact=True)
    how = {"histories": 2000} if "clock" in options else {}
    expected = own.predict_states(SUBJECT, [1, 2], **how)
    for other in (sj.load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(own))):
        close(values(other.predict_states(SUBJECT, [1, 2], **how), "upper"), values(expected, "upper"))
        assert other.summary().equals(own.summary()) and "well -> ill" in repr(other)
    close(sj.pool([own, own]).se, own.se)


def test_a_method_that_it_lacks_names_what_to_use(tmp_path):
    own = fit()
    with pytest.raises(AttributeError, match=r"no 'predict_survival'.*predict_states"):
        own.predict_survival(SUBJECT)
    own.save(tmp_path / "model.json", exact=True)
    with pytest.raises(AttributeError, match="A saved model holds no rows"):
        sj.load_model(tmp_path / "model.json").residuals()


def test_a_row_that_lacks_a_covariate_is_no_gap():
    rows = ROWS.assign(x=ROWS["x"].where(ROWS.index != 130))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 1 row"):
        found = fit(rows, robust=False)
    close(
        found["ill", "well"].coef,
        sj.coxph("Surv(start, stop, to == 'well') ~ x + arm", rows.dropna().query("state == 1")).coef,
    )
    unknown = found.predict_states(pd.DataFrame({"x": [np.nan, 0], "arm": 0}), 1)["ill"].estimate
    assert np.isnan(unknown).ravel().tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": {("dead", "ill"): "x"}}, "the transitions are"),
        ({"terms": {DEATHS: "x + strata(s)"}}, "special term"),
        ({"common": ["age"]}, "the terms are"),
        ({"shared_baseline": ("ill", "dead")}, "two or more"),
        ({"states": ["well", "ill"]}, "must list each"),
        ({"censored": "censored"}, "never 'censored'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.filterwarnings("ignore:Some probabilities are 0 or 1")
def test_transitions_that_the_data_lack_are_noted():
    with pytest.raises(ValueError, match=r"\('ill', 'dead'\).* occurs only in rows"):
        fit(weights=1.0 * (ROWS["from"] == "well"))
    never_ill = ROWS.assign(k=ROWS["id"].isin(ROWS["id"][ROWS["to"] == "ill"]))
    with pytest.warns(sj.SurvjaxWarning, match="nobody leaves the first state"):
        fit(never_ill, "x + strata(k)").predict_states({"x": 0, "k": False}, 1, start="ill")

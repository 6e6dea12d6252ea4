"""Several states with no model."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import survjax as sj
from survjax import core
from tests.helpers import close, reference, table
from tests.models.multistate.rows import OPTIONS, STATES, bands, colon, simulated

COLON, ROWS = colon(), simulated(80, digits=1)


def fit(rows=ROWS, terms="1", **options):
    return sj.aalen_johansen(f"Surv(start, stop, to) ~ {terms}", rows, **OPTIONS | options)


def values(found, name="estimate"):
    return np.array([getattr(found[state], name).ravel() for state in STATES]).T


@pytest.mark.parametrize(
    ("name", "rows", "options", "times"),
    [
        pytest.param("groups", lambda: COLON, {"terms": "rx"}, [365, 1826], marks=pytest.mark.quick),
        ("weighted", lambda: COLON, {"weights": "w"}, [365, 1826]),
        ("returns", bands, {}, [100, 1000, 3000]),
    ],
)
def test_probabilities_equal_r(name, rows, options, times):
    curves, expected = fit(rows(), **options), reference("states")[name]
    found = curves.predict_states(times)
    close([values(found), values(found, "se")], [expected["estimate"], expected["se"]])
    assert curves.states == tuple(STATES)
    if name == "groups":
        close(curves.summary(times)["n_at_risk"], np.ravel(expected["n"], "F"))


def test_mean_times_equal_r():
    curves, expected = fit(COLON), reference("states")["means"]
    close(curves.time_in_states(1826)[["estimate", "se"]].T, np.squeeze([expected["estimate"], expected["se"]]))
    assert curves.transitions.to_numpy().tolist() == [[0, 468, 38, 423], [0, 0, 414, 54], [0, 0, 0, 0]]


def literal(rows, weights, time, first=None, after=-1):
    found = np.eye(3)[0 if first is None else first]
    source, target = (rows[name].map(dict(zip(STATES, range(3)))) for name in ("from", "to"))
    for moment in np.unique(rows["stop"][target.notna() & (rows["stop"] <= time) & (rows["stop"] > after)]):
        step = np.eye(3)
        for row in rows.index[target.notna() & (rows["stop"] == moment)]:
            share = (
                weights[row]
                / weights[(source == source[row]) & (rows["start"] < moment) & (rows["stop"] >= moment)].sum()
            )
            step[source[row], [source[row], int(target[row])]] += [-share, share]
        found = found @ step
    return found


def test_from_a_state_and_time_with_clusters_and_weights():
    rows = ROWS.assign(group=ROWS["id"] % 3, w=1 + ROWS["id"] % 5 / 2)

    def curves(group=0, step=0.0):
        return fit(rows, weights=rows["w"] * (1 + step * (rows["group"] == group)), cluster="group", correction="none")

    def read(own, name):
        means = own.time_in_states(2, start="ill", after=0.5)[name]
        return np.vstack([values(own.predict_states([2, 1], start="ill", after=0.5), name), means])

    close(read(curves(), "estimate")[0], literal(rows, rows["w"], 2, 1, 0.5))
    close(read(curves(), "estimate")[2].sum(), 1.5)
    slopes = [(read(curves(k, 1e-5), "estimate") - read(curves(k, -1e-5), "estimate")) / 2e-5 for k in range(3)]
    close(read(curves(), "se"), np.linalg.norm(slopes, axis=0))


def test_order_scale_splits_and_the_choice_of_times_do_not_matter():
    whole = fit().predict_states()
    other = sj.split_intervals(ROWS, [0.35, 1], status="to", censored="none").sample(frac=1, random_state=0)
    other = fit(other.assign(start=other["start"] * 7, stop=other["stop"] * 7), weights=np.full(len(other), 0.01))
    found = other.predict_states(whole["ill"].times[::5] * 7)
    close([values(found), values(found, "se")], [values(whole)[::5], values(whole, "se")[::5]])
    close(values(whole).sum(axis=1), 1)


def test_competing_risks_are_the_special_case():
    data = table("mgus2")
    competing = sj.aalen_johansen("Surv(time, cause) ~ sex", data)
    general = sj.aalen_johansen("Surv(time, cause) ~ sex", data.assign(s="start"), state="s")
    for own in (general, competing):
        found, expected = own.predict_states([60, 200], interval="log")[2], competing.predict_incidence([60, 200])[2]
        close([found.estimate, found.upper], [expected.estimate, expected.upper])
    km = sj.kaplan_meier("Surv(time, cause > 0) ~ sex", data, robust=True)
    close(competing.time_in_states(200, interval="plain").loc["start"], km.restricted_mean(200))
    close(general.compare_time_in_state("start", 200), km.compare_restricted_means(200))
    assert competing.transitions.equals(general.transitions)


def test_plots():
    curves = fit(terms="arm")
    stacked = curves.plot(row=1, at_risk=[0, 1], labels={"ill": "Unwell"})
    assert len(stacked.collections) == 3 and {"Unwell", "well", "40"} <= {text.get_text() for text in stacked.texts}
    assert curves.plot(state="ill").get_ylabel() == "Probability of ill" and len(curves.plot().lines) == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": 0.01}, "Subject 0 has overlapping"),
        ({"start": "later"}, "Subject 0 has a gap"),
        ({"from": "well"}, "Subject 0 has a value of 'from' that is not the state last entered"),
        ({"from": None}, "Subject 0 has no value of 'from'"),
        ({"stop": "start"}, "Subject 0 has a transition in a row that has no length"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_faulty_histories_name_their_subjects(change, message):
    rows = COLON.assign(id=COLON["id"] - 1)
    [(name, value)] = change.items()
    rows.loc[1, name] = {"later": rows["start"][1] + 1, "start": rows["start"][1]}.get(value, value)
    for function in (sj.aalen_johansen, sj.multistate):
        with pytest.raises(ValueError, match=message):
            function("Surv(start, stop, to) ~ sex", rows, **OPTIONS)


def test_rows_that_go_on_after_a_failure_are_not_taken_for_competing_risks():
    coarse = simulated(3000, digits=1).sort_values(["id", "start"])
    older = COLON.assign(start=COLON["start"] + COLON["age"] * 365, stop=COLON["stop"] + COLON["age"] * 365)
    for rows in (COLON.sample(frac=1, random_state=0), older.sample(frac=1, random_state=0), coarse):
        for function in (sj.aalen_johansen, sj.competing_risks):
            with pytest.raises(ValueError, match="as if subjects went on"):
                function("Surv(start, stop, to) ~ 1", rows, "none")
    with pytest.warns(sj.SurvjaxWarning, match="as if subjects went on"), pytest.raises(ValueError, match="id=False"):
        sj.aalen_johansen("Surv(start, stop, to) ~ 1", COLON[:5], "none")
    with pytest.raises(ValueError, match="use multistate"):
        sj.aalen_johansen("Surv(start, stop, to) ~ 1", COLON, "none", id="id")
    with pytest.raises(ValueError, match="need their subjects"):
        fit(id=None)
    entering = table("mgus2").assign(stop=lambda d: d["age"] + np.ceil(d["time"] / 12))
    heaped = entering["stop"].where(entering["cause"] > 0, entering["age"] + entering["time"] / 12)
    for rows in (entering, entering.assign(stop=heaped), entering.assign(stop=heaped)[:300]):
        assert sj.aalen_johansen("Surv(age, stop, cause) ~ 1", rows).causes == (1, 2)


def test_the_mean_cumulative_function_equals_r():
    found = sj.mean_cumulative_function("Surv(tstart, tstop, status) ~ treat", table("cgd"), "id", [100, 300])
    expected = reference("states")["mcf"]
    close([found.estimate.ravel(), found.se.ravel()], [expected["estimate"], expected["se"]])


def test_the_core_is_a_product_of_matrices():
    increments = np.random.default_rng(0).exponential(size=(6, 3, 3)) * 10.0 ** np.arange(-9, 3, 2)[::-1, None, None]
    rates = increments * (1 - np.eye(3))
    rates -= rates.sum(axis=2, keepdims=True) * np.eye(3)
    with jax.enable_x64(True):
        for method, matrices in {"product": np.eye(3) + rates, "exponential": expm(rates)}.items():
            found = core.state_probabilities([0.7, 0.3, 0], increments, method)[-1]
            close(found, np.array([0.7, 0.3, 0]) @ np.linalg.multi_dot(matrices), 1e-11)

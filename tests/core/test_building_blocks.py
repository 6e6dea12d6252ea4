"""Sums over risk sets, the influence of any statistic, and the standard errors of results."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import SurvjaxWarning, core
from tests.helpers import close, reference, small, trial

R, DATA = reference("toolkit"), trial()


def test_sums_equal_their_definitions_with_ties_strata_late_entry_and_weights():
    d = small()
    values, weights = d[["x", "t"]].to_numpy(), d["w"].to_numpy(float)
    risk = core.risk_sets(d["t"], d["e"], d["entry"], d["s"])
    time, stratum, start, event = (d[name].to_numpy() for name in ("t", "s", "entry", "e"))
    own_time, own_stratum = time[risk.order][:, None], stratum[risk.order][:, None] == stratum
    weighted = weights[:, None] * values
    close(core.sum_at_risk(values, risk, weights), (own_stratum & (start < own_time) & (own_time <= time)) @ weighted)
    events = core.sum_events(values, risk, weights)
    close(core.cumulative_sum(events, risk), (own_stratum * event * (time <= own_time)) @ weighted)
    close(core.cumulative_sum(events, risk, before=True), (own_stratum * event * (time < own_time)) @ weighted)
    close(core.cumulative_sum(np.ones(12), risk), (own_stratum & (time <= own_time)).sum(axis=1))


def test_they_make_nelson_aalen_even_if_the_last_rows_are_absent():
    risk, weights = core.risk_sets(DATA["time"], DATA["status"]), DATA["w"] * (DATA["time"] < 400.0)
    deaths, at_risk = core.sum_events(weights, risk), core.sum_at_risk(weights, risk)
    expected = core.nelson_aalen(risk, weights * 1.0)
    close([deaths, at_risk], [expected.n_events, expected.n_at_risk])
    close(core.cumulative_sum(core.safe_divide(deaths, at_risk), risk), expected.cumulative_hazard)


def survival(weights):
    risk = core.risk_sets(DATA["time"], DATA["status"])
    return core.step_at(core.kaplan_meier(risk, weights), risk, R["times"]).survival


def test_the_influence_on_kaplan_meier_and_its_clustered_errors_are_those_of_r():
    close(core.influence(survival, 137)[:, 1:], R["km"]["influence"])
    found = core.infinitesimal_jackknife(survival, 137, DATA["w"], cluster=DATA["family"])
    close(found.se, R["km"]["clustered"])
    close(found.estimate, survival(DATA["w"] * 1.0))
    close(core.infinitesimal_jackknife(survival, 137, DATA["w"] * 7.0, cluster=DATA["family"]).se, found.se)


@pytest.mark.parametrize("columns", [2, 9])  # fewer values than rows, and more
def test_the_influence_on_means_keeps_their_form(columns):
    values = np.random.default_rng(0).normal(size=(5, columns))
    found = core.infinitesimal_jackknife(lambda w: {"mean": w @ values / w.sum(), "first": w[0] / w.sum()}, 5)
    close(found.influence["mean"], (values - values.mean(axis=0)) / 5)
    close(found.se["mean"], values.std(axis=0) / 5**0.5)
    assert found.influence["first"].shape == (5,) and found.se["first"].shape == ()


def test_the_influence_refuses_what_it_cannot_use():
    for call, error, message in [
        (lambda: core.influence(lambda w: jnp.sum(w > 0), 3), TypeError, "floats alone"),
        (lambda: core.influence(lambda w: w[:0], 3), TypeError, "floats alone"),
        (lambda: core.influence(jnp.sum, 3.0), ValueError, "as an int"),
        (lambda: core.influence(jnp.sum, 3, np.ones(4)), ValueError, "weights has shape"),
        (lambda: core.infinitesimal_jackknife(jnp.sum, 3, cluster=[0, 1]), ValueError, "cluster has shape"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert np.isnan(
        jax.jit(lambda codes: core.infinitesimal_jackknife(jnp.sum, 3, cluster=codes).se)(np.array([0, 1, 3]))
    )
    assert np.isnan(core.infinitesimal_jackknife(jnp.sum, 3, cluster=[0, 1, np.nan]).se)
    close(core.infinitesimal_jackknife(jnp.sum, 3, cluster=list("aba")).se, 5**0.5)
    assert np.isnan(core.influence(lambda w: w.sum() + jnp.nan, 3)).all()


def test_a_statistic_that_ignores_the_weights_is_warned_of():
    risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    for statistic in (lambda w: core.kaplan_meier(risk).survival, lambda w: jnp.sum(w > 0.5) * 1.0, lambda w: 2.5):
        with pytest.warns(SurvjaxWarning, match="does not change with the weights"):
            assert np.isnan(core.infinitesimal_jackknife(statistic, 4).se).all()
    with pytest.warns(SurvjaxWarning, match=r"statistic\['b'\] does not"):
        core.influence(lambda w: {"a": w.sum(), "b": core.kaplan_meier(risk).survival}, 4)
    before = core.influence(lambda w: core.step_at(core.kaplan_meier(risk, w).survival, risk, [0.5], before=1.0), 4)
    assert not before.any()


def test_a_fit_without_a_maximum_has_no_influence():
    risk, x = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0]), np.array([[1.0], [1], [0], [0]])
    for statistic in (
        lambda w: core.cox_fit(x, risk, w).coef,
        lambda w: core.cox_fit(x[[0, 2, 1, 3]], risk, w, max_iter=1).coef,
        lambda w: core.maximize_likelihood(lambda b, w: core.cox_loglik(x @ b, risk, w), np.zeros(1), w).coef,
    ):
        assert np.isnan(core.infinitesimal_jackknife(statistic, 4).se).all()


def test_every_result_with_a_variance_has_standard_errors():
    results = [item for name in core.__all__ if inspect.isclass(item := getattr(core, name))]
    varying = [item for item in results if {"variance", "covariance", "influence"} & set(getattr(item, "_fields", ()))]
    assert len(varying) > 10 and all(hasattr(item, "se") for item in varying)
    risk = core.risk_sets(DATA["time"], DATA["status"])
    close(core.step_at(core.kaplan_meier(risk), risk, R["times"]).se, R["km"]["se"])
    close(core.step_at(core.nelson_aalen(risk), risk, R["times"]).cumulative_hazard_se, R["km"]["hazard_se"])
    for find in (lambda w: core.restricted_mean(risk, 200.0, w), lambda w: core.concordance(-DATA["karno"], risk, w)):
        close(find(None).se, core.infinitesimal_jackknife(lambda w, find=find: find(w).estimate, 137).se)
    groups = jax.nn.one_hot(DATA["trt"].to_numpy() - 1, 2)
    test = core.gray_test(groups, risk, DATA["status"])
    close((test.score / test.se) ** 2, [test.chi2] * 2)

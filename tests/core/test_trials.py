"""Weighted log-rank tests, MaxCombo, and trials in calendar time."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import survjax as sj
from survjax import core
from survjax.core.numerics.maximum import tail_of_maximum
from tests.helpers import close, reference, table

CASES = reference("toolkit")["max_combo"]
FORMULAS = dict.fromkeys(("gbsg", "others"), ("gbsg", "Surv(rfstime, status) ~ hormon"))
FORMULAS |= {"veteran": ("veteran", "Surv(time, status) ~ trt")}
FORMULAS |= {"strata": ("veteran", "Surv(time, status) ~ trt + strata(celltype)")}


@pytest.mark.parametrize("case", CASES)
def test_max_combo_and_its_parts_are_rs(case):
    expected, (name, formula) = CASES[case], FORMULAS[case]
    km, powers = sj.kaplan_meier(formula, table(name)), (expected["rho"], expected["gamma"])
    close([km.logrank(*pair).chi2 for pair in zip(*powers)], np.square(expected["z"]))
    close(km.pairwise_logrank(gamma=expected["gamma"][1])["chi2"], expected["z"][1] ** 2)
    for alternative, p in expected["p"].items():
        found = km.max_combo(*powers, alternative=alternative)
        close(found.table["z"], expected["z"])
        close(found.correlation, expected["correlation"])
        close(found.p_value, p, 0, 3e-5)
        z = np.array(expected["z"])
        tails = {"two-sided": 2 * stats.norm.sf(np.abs(z)), "less": stats.norm.cdf(z), "greater": stats.norm.sf(z)}
        close(found.table["p_value"], tails[alternative])
    assert "MaxCombo test, for a higher hazard" in repr(found) and "gamma = 1" in repr(km.logrank(gamma=1))


def test_one_test_alone_is_the_log_rank_test():
    data = table("gbsg")
    groups, risk = np.eye(2)[data["hormon"]], core.risk_sets(data["rfstime"], data["status"])
    alone, combined = core.logrank(groups, risk, rho=0, gamma=1), core.max_combo(groups, risk, rho=[0], gamma=[1])
    close([alone.z[1], combined.z[0]], [CASES["gbsg"]["z"][1]] * 2)
    close([alone.p_value, combined.p_value], [stats.chi2.sf(alone.chi2, 1)] * 2)
    batch = jax.vmap(lambda gamma: core.logrank(groups, risk, gamma=gamma))(np.array([1.0, -1]))
    close([batch.p_value, batch.z[:, 1]], [[alone.p_value, np.nan], [alone.z[1], np.nan]])


@pytest.mark.parametrize("value", [-1.0, 0.5, 2.2, 4.0, 7.0])
def test_the_tail_of_equally_correlated_normals_is_a_single_integral(value):
    def outside(common):
        return -np.expm1(3 * stats.norm.logcdf((value - 0.8**0.5 * common) / 0.2**0.5)) * stats.norm.pdf(common)

    expected = integrate.quad(outside, -12, 12, points=[value], epsabs=0)[0]
    close(tail_of_maximum(jax.numpy.array(value), 0.8 + 0.2 * jax.numpy.eye(3), False), expected, 2e-4, 0)


def test_tests_without_variance_are_left_out():
    groups = np.eye(2)[[0, 1, 0, 1]]
    one_death = core.risk_sets([1.0, 2, 3, 4], [1, 0, 0, 0])
    close(core.max_combo(groups, one_death).p_value, core.logrank(groups, one_death).p_value)
    close(core.max_combo(groups, one_death, alternative="greater").p_value, stats.norm.cdf(1))
    assert np.isnan(core.max_combo(groups, core.risk_sets([1.0, 2, 3, 4], np.zeros(4))).p_value)
    assert np.isnan(core.max_combo(np.eye(2)[[0, 0, 0, 0]], one_death).p_value)


def test_what_max_combo_refuses():
    data = table("veteran")
    km = sj.kaplan_meier("Surv(time, status) ~ trt", data)
    for call, message in [
        (lambda: km.max_combo([0, 1]), "lists of one length"),
        (lambda: km.max_combo([0] * 9, [0] * 9), "from 1 to 8"),
        (lambda: km.max_combo(alternative="two.sided"), "not known"),
        (lambda: km.logrank(gamma=-1), "gamma >= 0"),
        (lambda: km.logrank("1"), "a number each"),
        (sj.kaplan_meier("Surv(time, status) ~ celltype", data).max_combo, "compares two groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_entry_and_dropout_follow_their_laws():
    key, n = jax.random.key(0), 20_000
    trial = core.simulate_trial(key, np.full(n, np.inf), [2.0, 3, 7], np.resize([0.5, 0], n), rates=[1.0, 0, 2])
    assert stats.kstest(trial.entry, lambda t: np.interp(t, [0, 2, 3, 7], [0, 0.2, 0.2, 1])).pvalue > 0.01
    assert stats.kstest(trial.time[::2], stats.expon(scale=2).cdf).pvalue > 0.01
    assert np.isinf(trial.time[1::2]).all() and not trial.event.any()
    assert not core.simulate_trial(key, np.ones(3), 0.0).entry.any()
    assert np.isnan(core.simulate_trial(key, np.ones(3), [3.0, 2], rates=[1.0, 1]).entry).all()


@pytest.mark.parametrize(
    "when", [{"date": 5.0}, {"events": 12}, {"date": 5.0, "events": 40}, {"date": 30.0, "events": 3}]
)
def test_a_cut_shows_what_had_happened_by_then(when):
    rng = np.random.default_rng(0)
    entry, time, cause = rng.uniform(0, 10, 80), rng.exponential(3, 80), rng.integers(0, 3, 80)
    seen = jax.jit(lambda when: core.cut_trial(entry, time, cause, **when))(when)
    dates = np.sort((entry + time)[cause > 0])
    date = min(when.get("date", np.inf), dates[when["events"] - 1] if "events" in when else np.inf)
    close([seen.date, seen.n_events], [date, np.sum(dates <= date)])
    close(seen[:3], [np.clip(date - entry, 0, time), cause * (entry + time <= date), entry <= date])


def test_a_target_that_is_never_reached_waits_for_all_that_will_happen():
    entry, time, event = np.array([0.0, 1, 2, 90]), np.array([4, np.inf, 7, 1]), np.array([1, 1, 0, 1])
    seen = core.cut_trial(entry, time, event, np.array([1.0, 1, 1, 0]), events=3)
    close([seen.time, seen.event, seen.weights], [[4, 8, 7, 0], [1, 0, 0, 0], [1, 1, 1, 0]])
    close([seen.date, seen.n_events], [9, 1])
    with pytest.raises(ValueError, match="give date="):
        core.cut_trial(entry, time, event)

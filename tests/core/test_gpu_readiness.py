"""Everything lowers for CUDA, and what a GPU would run gives the CPU's answers."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from survjax import core
from survjax.core.cox.fit import cox_data
from survjax.core.cox.refits import one_step
from survjax.runtime.batch import chunk_program
from survjax.studies import hempenius, novak, schemper
from survjax.studies.running.replicates import replicate
from tests.core.contract import ROUGH, SMOOTH, flat, rows
from tests.helpers import close

THETA, PADDED = np.array([0.3, -0.2]), rows(padding=67)  # 97 rows: a length that nothing else has
AFT = {"truth": "cox-jump", "n": 97, "censoring_mean": 6.0, "censoring_sd": 1.0, "resamples": 19, "alpha": 0.05}
AFT |= {"weight": "logrank", "f": "1 median", "statistics": "standardized quartiles", "methods": "published,corrected"}
KERNELS = [
    (schemper.simulate, {"R": 2.0, "tau": 3.0, "n": 97, "staggered": 1.0, "nodes": 24}),
    (novak.simulate, AFT),
    (hempenius.simulate, {"n": 97, "visits": 2, "marker_step": 0.5, "truth": np.zeros((2, 3))}),
]


def assert_fit_for_a_gpu(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text
    for body in text.split("func.func"):
        row_counts = set(re.findall(r"(%\w+) = stablehlo.constant dense<(?:97|194)>", body))
        limits = set(re.findall(r"%\w+", " ".join(re.findall(r"cond \{(.*?)\} do \{", body, re.S))))
        assert not row_counts & limits, "a loop over rows"
    return text


def test_the_check_notices_a_loop_over_rows():
    with pytest.raises(AssertionError, match="a loop over rows"):
        assert_fit_for_a_gpu(lambda x: jax.lax.scan(lambda a, b: (a + b, a), 0.0, x), PADDED.time)


@pytest.mark.parametrize("name", [*SMOOTH, *ROUGH])
def test_core_functions_lower_for_cuda_with_products_in_full_precision(name):
    products = re.findall(r"stablehlo.dot_general .*", assert_fit_for_a_gpu(flat(name), THETA, PADDED))
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("simulate, design", KERNELS, ids=["table2", "aft-power", "competing-risks"])
def test_study_kernels_lower_for_cuda(simulate, design):
    def one(member, arrays):
        return replicate((np.uint32(0), member[0], np.zeros(0)), simulate, *arrays, design)

    assert_fit_for_a_gpu(chunk_program(one, 4, (None,)), [np.arange(4, dtype=np.uint32)], np.int32(4), [np.int64(0)])


def one_step_series(theta, r):
    data = cox_data(r.X, core.risk_sets(r.time, r.cause == 1, None, r.X[:, 1] > 0), r.weights)
    no_pairs = np.full(4, len(r.X), np.int32), np.zeros(4, np.int32)
    splits = [one_step.Split(cut, *no_pairs) for cut, _ in one_step.cuts(theta / 4, data, "efron")]
    return one_step.derivatives(0, data.X.T, theta / 4, data, "efron", splits)


def test_the_one_step_series_lower_for_cuda():
    assert_fit_for_a_gpu(one_step_series, THETA, PADDED)


def platform_dependent_results(theta, r):
    risk = core.risk_sets(r.time, r.cause == 1, r.time / 3, r.X[:, 1] > 0)
    tall = jax.numpy.resize(r.X[:30], (2**14, 2))
    large = core.cox_fit(tall, core.risk_sets(jax.numpy.resize(r.time[:29], 2**14), tall[:, 0] < 1)).information
    names = ("explained_variation", "piecewise_fit", "aft_score", "batch_map", "aft_test")
    return (
        core.cox_fit(r.X, risk, r.weights)[:3],
        large,
        one_step_series(theta, r),
        [flat(name)(theta, r) for name in names],
    )


@pytest.fixture
def take_gpu_branches(monkeypatch):
    """A function after which the CPU runs them. It returns the list of those that were taken."""
    taken = []

    def as_on_a_gpu(*arguments, cpu, default):
        taken.append(default)
        return default(*arguments)

    def switch():
        monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_gpu)
        jax.clear_caches()
        return taken

    yield switch
    jax.clear_caches()


@pytest.mark.slow
def test_the_gpu_branches_give_the_cpu_results(take_gpu_branches):
    expected, taken = jax.jit(platform_dependent_results)(THETA, PADDED), take_gpu_branches()
    found = jax.jit(partial(platform_dependent_results))(THETA, PADDED)
    assert len(taken) > 5
    for actual, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        close(actual, wanted, 1e-6 if np.size(wanted) > 1 else 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("strata", [1, 3])
def test_on_a_gpu_curves_move_only_at_events_and_only_one_way(strata, take_gpu_branches):
    rng, n = np.random.default_rng(0), 1500
    time, cause, eta = rng.exponential(size=n), rng.choice(3, n, p=[0.6, 0.2, 0.2]), rng.normal(size=n)
    risk = core.risk_sets(time, cause, strata=np.arange(n) % strata if strata > 1 else None)
    weights, events = np.exp(8 * rng.normal(size=n)), np.asarray(risk.event)
    steps, joins = events * rng.random(n), np.diff(np.arange(n)[risk.order] % strata) == 0

    def curves(weights):
        return {
            "plain sum": jax.numpy.cumsum(steps * weights),
            "Kaplan-Meier": core.kaplan_meier(risk, weights).cumulative_hazard,
            "its survival": -core.kaplan_meier(risk, weights).survival,
            "Nelson-Aalen": core.nelson_aalen(risk, weights).cumulative_hazard,
            "Cox": core.cox_baseline(eta, risk, weights).cumulative_hazard,
            "Aalen-Johansen": core.aalen_johansen(risk, cause, 2, weights).incidence[:, 0],
            "incidence": core.cumulative_incidence(steps[:, None] / n).incidence[:, 0],
            "sum": core.cumulative_sum(steps * weights, risk),
        }

    def slopes(weights):
        return jax.grad(lambda own: core.cumulative_sum(own * steps, risk) @ eta)(weights * (np.arange(n) % 2))

    expected = jax.jit(curves)(weights), jax.jit(slopes)(weights)
    take_gpu_branches()
    for name, curve in jax.jit(partial(curves))(weights).items():
        close(curve, expected[0][name], 1e-3, 1e-5)
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(np.diff(curve))[joins]
        is_sound = (changes >= 0).all() and not changes[~events[1:][joins]].any()
        assert is_sound == (name != "plain sum"), name
    close(jax.jit(partial(slopes))(weights), expected[1], 1e-3, 1e-3)


@pytest.mark.slow
def test_on_a_gpu_an_aft_baseline_has_steps_only_at_deaths(take_gpu_branches):
    take_gpu_branches()
    rng = np.random.default_rng(0)
    data = core.aft_data(rng.normal(size=(1500, 1)), rng.exponential(size=1500), np.arange(1500) % 3 == 0)
    curve = core.aft_baseline(np.zeros(1), data)
    assert np.count_nonzero(np.diff(curve.cumulative_hazard, prepend=0)) == np.count_nonzero(curve.n_events) == 500

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from survjax import core
from tests.helpers import close

KEY, N = jax.random.key(3), 4000
BASELINES = {
    "exponential": (core.Exponential(2.0), lambda t: 2 * t),
    "weibull": (core.Weibull(1.5, 2.0), lambda t: -stats.weibull_min(1.5, scale=2).logsf(t)),
    "gompertz": (core.Gompertz(0.5, 0.2), lambda t: -stats.gompertz(0.4, scale=2).logsf(t)),
    "gompertz at 0": (core.Gompertz(0.0, 2.0), lambda t: 2 * t),
    "lognormal": (core.LogNormal(0.3, 0.8), lambda t: -stats.lognorm(0.8, scale=np.exp(0.3)).logsf(t)),
    "piecewise": (
        core.PiecewiseExponential([1, 0, 3], [0.5, 1]),
        lambda t: np.minimum(t, 0.5) + 3 * np.maximum(t - 1, 0),
    ),
    "given": (lambda t: jnp.log1p(t**2), lambda t: np.log1p(t**2)),
}


@pytest.mark.parametrize("model", ["ph", "aft"])
@pytest.mark.parametrize("name", BASELINES)
def test_each_subjects_cumulative_hazard_at_its_time_is_the_exponential_draw(name, model):
    (baseline, H), rng = BASELINES[name], np.random.default_rng(0)
    eta, jump = rng.normal(size=N) / 3, np.where(rng.random(N) < 0.3, np.inf, rng.exponential(size=N))
    time = np.asarray(jax.jit(lambda: core.simulate_times(KEY, baseline, eta, model, jump=jump, jump_effect=0.7))())
    before = np.minimum(time, jump)
    if model == "ph":
        own = np.exp(eta) * (H(before) + np.exp(0.7) * (H(time) - H(before)))
    else:
        own = H(np.exp(-eta) * (before + np.exp(-0.7) * (time - before)))
    close(own, jax.random.exponential(KEY, (N,)), 1e-8)


@pytest.mark.parametrize(
    "baseline", [core.Gompertz(-1.0), core.PiecewiseExponential([1, 0], [1]), lambda t: t / (1 + t)]
)
def test_some_may_never_fail(baseline):
    times = core.simulate_times(KEY, baseline, np.zeros(N))
    assert np.array_equal(np.isinf(times), jax.random.exponential(KEY, (N,)) > 1)
    assert np.isnan(core.censor(KEY, times, 0.1).time).all() and np.isfinite(core.censor(KEY, times, 0.5).time).all()


@pytest.mark.parametrize("law, scale", [("exponential", 3.0), ("uniform", 3.920690), ("fixed", np.log(4))])
def test_censoring_reaches_its_share(law, scale):
    times = stats.expon.ppf((np.arange(N) + 0.5) / N)
    found = jax.vmap(lambda share: core.censor(KEY, times, share, law))(jnp.array([0, 0.25, 0.8]))
    close(1 - found.event.mean(axis=1), [0, 0.25, 0.8], floor=0.02)
    close([found.scale[1], core.censor(KEY, times[:5], 0.25, law, pilot=times).scale], [scale, scale], 1e-3)
    assert np.array_equal(found.time[0], times) and np.array_equal(found.time[1] == times, found.event[1])

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import core
from survjax.core.aft.paths import _from_other_tiles
from survjax.core.aft.published import density_term
from survjax.core.aft.score import rank, score_shares
from survjax.core.aft.variance import expected_variance, observed_variance
from survjax.core.risk.sets import sort_rows
from tests import literal
from tests.helpers import close, simulated

DATA = simulated(60, 2, seed=3)
X, TIME, EVENT = DATA[["x0", "x1"]].to_numpy(), DATA["time"].to_numpy(), DATA["event"].to_numpy()
JUMP, COEF = np.random.default_rng(0).exponential(0.7, 60), np.array([-0.4, -0.2, 0.3])
weights = pytest.mark.parametrize("weight", ["gehan", "logrank"])


def with_jump():
    return core.aft_data(X, TIME, EVENT, jumps=JUMP[:, None]), literal.JumpAft(COEF, X, JUMP, TIME, EVENT)


@weights
def test_score_and_its_shares_equal_the_papers_sums(weight):
    data, slow = with_jump()
    shares = score_shares(rank(COEF, data, data.X), data, weight)
    close(shares[::2] + shares[1::2], slow.score_shares(weight), 1e-9)
    close(core.aft_score(COEF, data, weight), slow.score_shares(weight).sum(axis=0), 1e-9)
    close(core.aft_score_process(COEF, data, weight).score[-1], slow.score_shares(weight).sum(axis=0), 1e-9)


def test_times_baseline_and_martingales_equal_the_papers_sums():
    data, slow = with_jump()
    close(core.transformed_time(COEF, data)[1::2], slow.end, 1e-12)
    baseline, martingales = core.aft_baseline(COEF, data), core.aft_martingales(COEF, data, slow.deaths * (1 + 1e-10))
    close(baseline.cumulative_hazard[baseline.n_events > 0], np.cumsum(1 / slow.at_risk.sum(axis=0)), 1e-12)
    close(martingales[::2] + martingales[1::2], slow.dM.cumsum(axis=1), 1e-10)


@pytest.mark.parametrize("jump", [False, True])
def test_the_efficient_score_ignores_padding_order_and_the_unit_of_time(jump):
    order, jumps = np.append(np.arange(len(X))[::-1], [0, 1]), np.roll(TIME, 1)[:, None]

    def score(rows, unit, weights=None):
        data = core.aft_data(
            X[rows], TIME[rows] * unit, EVENT[rows], weights, jumps=jumps[rows] * unit if jump else None
        )
        return core.aft_score(COEF[: 2 + jump], data, "efficient")

    close(score(order, 8, np.arange(len(order)) < len(X)), score(np.arange(len(X)), 1))


def test_the_gehan_score_is_the_gradient_of_the_loss():
    data, e = core.aft_data(X, TIME, EVENT), np.log(TIME) - X @ COEF[:2]
    close(core.gehan_loss(COEF[:2], data), np.maximum(e[None, :] - e[EVENT, None], 0).sum(), 1e-12)
    close(jax.grad(core.gehan_loss)(COEF[:2], data), core.aft_score(COEF[:2], data), 1e-10)


@weights
def test_the_smoothed_score_tends_to_the_rank_score(weight):
    data, _ = with_jump()
    close(core.smoothed_aft_score(COEF, data, weight, 1e-14 * np.eye(3)), core.aft_score(COEF, data, weight), 1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_reaches_the_linear_programming_minimum(seed):
    data = simulated(70, 4, seed, digits=[None, 1][seed % 2])
    X, time, event = data.iloc[:, :4].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy()
    X = np.column_stack([X[:, 0] > 0, X[:, 1].round(), 1000 * X[:, 2], X[:, 2] + X[:, 3] / 10]) if seed > 3 else X
    fit = core.aft_fit(core.aft_data(X, time, event))
    assert fit.status == 0
    close(core.gehan_loss(fit.coef, core.aft_data(X, time, event)), literal.gehan_minimum(X, time, event), 1e-8)


@pytest.mark.slow
@weights
def test_intervals_cover(weight):
    def covers(key):
        z, error, follow_up = jnp.split(jax.random.normal(key, (200, 4)), [2, 3], axis=1)
        X = jnp.column_stack([z[:, 0], z[:, 1] > 0])
        life, end = X @ jnp.array([1.0, -0.5]) + error[:, 0], 1 + 1.5 * follow_up[:, 0]
        fit = core.aft_fit(core.aft_data(X, jnp.exp(jnp.minimum(life, end)), life <= end), weight, tolerance=1e-2)
        return jnp.abs(fit.coef - jnp.array([1.0, -0.5])) <= 1.96 * jnp.sqrt(jnp.diag(fit.covariance)), fit.status

    covered, status = core.batch_map(covers, jax.random.split(jax.random.key(0), 2000))
    assert not status.any()
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) <= 0.02)


def test_each_member_of_a_batch_has_its_own_status():
    members = [(X, TIME, EVENT), (X, TIME, 0 * EVENT), (X[:, [0, 0]], TIME, EVENT), (X, TIME * (TIME > 0.1), EVENT)]
    members.append((np.column_stack([X[:, 0], ~EVENT]), TIME, EVENT))
    fits = jax.vmap(lambda *rows: core.aft_fit(core.aft_data(*rows)))(*map(np.stack, zip(*members)))
    names = [core.Status(int(code)).name for code in fits.status]
    assert names == ["CONVERGED", "NO_EVENTS", "SINGULAR", "NON_FINITE", "INFINITE_COEFFICIENT"]
    close(fits.coef[0], core.aft_fit(core.aft_data(X, TIME, EVENT)).coef)


def test_variances_of_the_residual_process_equal_direct_sums():
    (data, slow), f, a = with_jump(), 1.0 * (X[:, 0] <= 0), np.array([0.01, -0.02, 0.005])
    of_X, mean = rank(COEF, data, data.X), rank(COEF, data, f.repeat(2)[:, None]).means[:, 0]
    arguments = jnp.asarray(f.repeat(2)), mean, jnp.tile(a, (120, 1)), of_X, data
    ends = np.searchsorted(of_X.risk.time, np.log(slow.deaths) + 1e-10) - 1
    observed = observed_variance(*arguments, score_shares(of_X, data, "gehan"))
    close(
        observed[ends],
        ((slow.integrals(f[:, None]) - (slow.score_shares("gehan") @ a)[:, None]) ** 2).sum(axis=0),
        1e-9,
    )
    score_part = slow.at_risk.sum(axis=0) * ((X @ a[:2])[:, None] + a[2] * (slow.jump[:, None] < slow.deaths))
    expected = [
        sum(np.var((f * (j <= k) - score_part[:, j])[slow.at_risk[:, j]]) for j in range(len(ends)))
        for k in range(len(ends))
    ]
    close(expected_variance(*arguments, "gehan")[0][ends], expected, 1e-9)


def test_resampled_paths_follow_the_corrected_formula():
    """Each path is a sum of signs times U_f - s(t)' D^-1 U, so what is left of it lies in the span of U^G."""
    data, f, key = core.aft_data(X, TIME, EVENT), 1.0 * (X[:, :1] <= 0), jax.random.key(1)
    fit = core.aft_fit(data, "logrank", tolerance=0.1)
    test = core.aft_test(key, f, fit, data, "logrank", 16)
    slow = literal.JumpAft(np.append(fit.coef, 0), X, np.full(60, np.inf), TIME, EVENT)
    ends = np.searchsorted(test.time, slow.deaths * (1 + 1e-10)) - 1
    close(test.process[ends, 0] * 60**0.5, f[:, 0] @ slow.dM.cumsum(axis=1), 1e-9)
    close(test.observed, np.abs(test.process).max(), 1e-12)
    close(test.resampled[:, 0, 0], np.abs(test.paths[0]).max(axis=0), 1e-12)
    bits = np.asarray(jax.random.bits(key, (60,), jnp.uint64))
    G = 2.0 * (bits[:, None] >> np.arange(16, dtype=np.uint64) & 1) - 1
    left = G.T @ slow.integrals(f) - np.asarray(test.paths[0, ends]).T * 60**0.5
    assert np.abs(left).max() > 0.1
    close(np.linalg.lstsq(G.T @ slow.score_shares("logrank")[:, :2], left)[1], np.zeros(len(ends)), floor=1e-16)


@pytest.mark.parametrize("tiles", [5, 70])
def test_sums_over_other_tiles(tiles):
    sums = np.random.default_rng(0).normal(size=(tiles, 5, 2))
    expected = [[sums[:k, 0].sum(0), *sums[k + 1 :, 1:3].sum(0), *sums[:, 3:].sum(0)] for k in range(tiles)]
    close(jax.jit(_from_other_tiles)(sums), expected, 1e-10)


def test_the_published_density_term_for_a_jump():
    data, slow = with_jump()
    f = (JUMP <= 0.5).repeat(2)[:, None] * 1.0
    ranked = rank(COEF, data, f)
    found = density_term(ranked, jnp.asarray(f), core.AftFit(jnp.asarray(COEF), *[None] * 6), data)
    first = np.flatnonzero(sort_rows(data.event, ranked.risk))[0]
    # Ahead of the first death only f_N is there, and its columns are as sum(f d Z) to sum(f d (t - s)+ / t).
    t, counted = np.exp(ranked.risk.time[first - 1]), f[::2, 0] * EVENT * (JUMP < TIME)
    expected = np.append((f[::2, 0] * EVENT) @ X, counted @ np.maximum(t - slow.jump, 0) / t)
    close(found[first - 1, 0] / found[first - 1, 0, 0], expected / expected[0], 1e-9)


@pytest.mark.parametrize("weight", ["gehan", "logrank"])
def test_a_large_sample_is_approached_as_if_smooth(monkeypatch, weight):
    rows = simulated(3000)
    data = core.aft_data(rows[["x0", "x1"]], rows["time"], rows["event"])
    plain = core.aft_fit(data, weight)
    monkeypatch.setattr("survjax.core.aft.fit.SMOOTH_FROM_ROWS", 1000)
    quick = jax.jit(lambda: core.aft_fit.__wrapped__(data, weight, tolerance=1e-4))()
    assert quick.status == 0 and quick.n_iter < plain.n_iter
    close((quick.coef - plain.coef) / plain.se, [0, 0], floor=1e-3 if weight == "gehan" else 0.02)
    close(quick.se, plain.se, 0.01)

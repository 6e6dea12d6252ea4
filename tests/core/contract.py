"""One call of every public core function, as a function of two parameters and of rows that may be padded."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from survjax import core


class Rows(NamedTuple):
    X: np.ndarray
    time: np.ndarray
    cause: np.ndarray
    weights: np.ndarray

    def risk(self):
        return core.risk_sets(self.time, self.cause == 1)

    def eta(self, theta):
        return jnp.matmul(self.X, theta, precision="highest")

    def tilted(self, theta):
        """Weights that depend on the parameters."""
        return self.weights * jnp.exp(jnp.tanh(self.eta(theta)))

    def bent(self, theta):
        """Covariates that depend on them."""
        return self.X + theta[0] * jnp.sin(self.X)

    def risks(self, theta):
        return jax.nn.sigmoid(self.eta(theta))

    def aft(self):
        return core.aft_data(self.X, self.time, self.cause == 1, self.weights)

    def at(self, values, times=(0.4, 1.1)):
        return core.step_at(values, self.risk(), jnp.array(times))


def rows(padding=0):
    """Tied times, unequal weights, and rows of weight zero that hold nonsense."""
    rng, n = np.random.default_rng(5), 30
    real = (
        rng.normal(size=(n, 2)),
        rng.exponential(size=n).round(1) + 0.1,
        rng.choice([0, 1, 1, 1, 2], n),
        rng.uniform(0.5, 2, n),
    )
    added = np.full((padding, 2), 1e3), np.resize([0.3, 0.0, 50.0], padding), np.ones(padding, int), np.zeros(padding)
    return Rows(*map(np.concatenate, zip(real, added)))


def goodness(theta, r):
    data = r.aft()._replace(weights=1.0 * (r.weights > 0))
    return core.aft_test(
        jax.random.key(0), r.X[:, :1] <= theta[0], core.aft_fit(data), data, n_resamples=20, standardized=True
    )


def measured(found):
    return [(measure.estimate, measure.se) for measure in found]


def steps(theta):
    return jnp.exp(jnp.outer(jnp.array([-1.0, 0.5, 2.0]), theta))


def arms(r):
    return jnp.column_stack([r.X[:, 0] > 0, r.X[:, 0] <= 0])


def in_order(r, *columns):
    return [jnp.asarray(column)[r.risk().order] for column in columns]


def by_period(theta, r):
    """Rows x 3 periods x 2 causes."""
    return jnp.tanh(r.eta(theta))[:, None, None] * steps(theta)[None] - 1


def weighted_rate(theta, r):
    return lambda w: r.at(core.cox_baseline(r.eta(theta), r.risk(), w, "breslow").survival)


EDGES, TIMES = np.array([0, 0.45, 1.05, 99]), np.array([0.45, 1.05])


FOUND = np.int32(0), np.int32(1), np.zeros(3, bool), np.zeros(3, bool)


def made_up_fit(theta):
    coef = theta[0] * jnp.arange(1, 4) / 3 + theta[1] * jnp.eye(3)[1]
    return core.ParametricFit(coef, 0.0, jnp.eye(3), jnp.eye(3) * (0.1 + theta[0] ** 2), 0.0, *FOUND)


def cox_predictions(theta, r):
    offsets = {"offset": r.time / 99, "new_offset": TIMES[:1].repeat(3)}
    return core.cox_predict(steps(theta) / 9, r.bent(theta), r.risk(), TIMES, jnp.ceil(r.weights), **offsets)


def parametric_predictions(theta, r):
    fit, quantities = made_up_fit(theta), ("survival", "quantile", "restricted_mean")
    return [core.parametric_predict(r.X[:3, :1], fit, 0.45, "weibull", quantity) for quantity in quantities]


SMOOTH = {
    "aalen_johansen_predict": lambda t, r: core.aalen_johansen_predict(
        core.risk_sets(r.time, r.cause), r.cause, 2, 1.05, jnp.where(r.weights > 0, r.tilted(t), 0)
    ),
    "contrast": lambda t, r: core.contrast(steps(t).T, made_up_fit(t)),
    "cox_incidence_predict": lambda t, r: core.cox_incidence_predict(
        steps(t)[:1] / 9, r.X, core.risk_sets(r.time, r.cause), r.cause, 2, 1.05, jnp.ceil(r.weights)
    ),
    "cox_predict": cox_predictions,
    "cox_standardize": lambda t, r: core.cox_standardize(r.bent(t), r.risk(), {0: [0, 1]}, 1.05, r.tilted(t)),
    "gaussian_frailty_fit": lambda t, r: core.gaussian_frailty_fit(
        r.bent(t), r.risk(), (r.time + r.X[:, 0] / 2 > 0.8) * 1, 2, r.weights
    )[:3],
    "parametric_predict": parametric_predictions,
    "parametric_standardize": lambda t, r: core.parametric_standardize(
        r.bent(t), r.time, r.cause == 1, {0: [0, 1]}, 1.05, r.tilted(t), "exponential"
    ),
    "proportional_hazards_test": lambda t, r: core.proportional_hazards_test(r.bent(t), r.risk(), r.weights),
    "spending_bounds": lambda t, r: core.spending_bounds(jnp.exp(t[1]) * TIMES, t[0] / 10),
    "spline_basis": lambda t, r: core.spline_basis(r.eta(t)[:30], jnp.array([-2.0, 0.1, 2]) + t[0]),
    "cox_incidence": lambda t, r: core.cox_incidence(
        steps(t), by_period(t, r)[:, 0], core.risk_sets(r.time, r.cause), r.cause, TIMES, r.weights
    ),
    "cox_shrinkage": lambda t, r: (
        core.cox_shrinkage(
            r.bent(t), r.risk(), r.weights, "breslow", jnp.exp(t), folds=jnp.arange(len(r.X)) % 3, n_folds=3
        ).factor
    ),
    "cox_survival": lambda t, r: core.cox_survival(steps(t)[:, 0], r.eta(t), r.risk(), TIMES, r.weights),
    "cumulative_sum": lambda t, r: r.at(core.cumulative_sum(r.tilted(t)[r.risk().order], r.risk())),
    "discrete_hazard_curves": lambda t, r: core.discrete_hazard_curves(by_period(t, r)[:3]),
    "discrete_hazard_loglik": lambda t, r: core.discrete_hazard_loglik(
        by_period(t, r), jnp.minimum(r.time // 0.5, 2), r.cause, r.weights
    ),
    "fine_gray_incidence": lambda t, r: core.fine_gray_incidence(
        steps(t)[:, 0], r.eta(t), r.risk(), r.cause == 2, TIMES, r.weights
    ),
    "infinitesimal_jackknife": lambda t, r: core.infinitesimal_jackknife(weighted_rate(t, r), len(r.X), r.weights)[:2],
    "influence": lambda t, r: core.influence(weighted_rate(t, r), len(r.X), r.weights)[:30],
    "integrated_brier": lambda t, r: (
        core.integrated_brier(
            jnp.outer(r.risks(t), TIMES / 2), r.risk(), TIMES, r.weights, competing=r.cause == 2
        ).estimate
    ),
    "parametric_survival": lambda t, r: core.parametric_survival(r.eta(t)[:3], t[0], TIMES),
    "piecewise_hazard_curves": lambda t, r: core.piecewise_hazard_curves(by_period(t, r)[:3], EDGES, TIMES + 0.1),
    "piecewise_hazard_loglik": lambda t, r: core.piecewise_hazard_loglik(
        by_period(t, r), r.time, r.cause, EDGES, r.weights, start=r.time / 3.1
    ),
    "safe_divide": lambda t, r: core.safe_divide(r.eta(t), r.weights * jnp.exp(t[0]))[:30],
    "sharded_cox_fit": lambda t, r: core.sharded_cox_fit(
        *in_order(r, r.bent(t), r.time, r.cause == 1, r.tilted(t)), "breslow", jnp.exp(t)
    )[:4],
    "sharded_cox_loglik": lambda t, r: core.sharded_cox_loglik(*in_order(r, r.eta(t), r.time, r.cause == 1, r.weights)),
    "sum_at_risk": lambda t, r: r.at(core.sum_at_risk(r.bent(t) ** 2, r.risk(), r.weights)),
    "sum_events": lambda t, r: core.sum_events(r.bent(t) ** 2, r.risk(), r.weights).sum(axis=0),
    "aalen_johansen": lambda t, r: r.at(core.aalen_johansen(r.risk(), r.cause == 1, 1, r.tilted(t)).incidence),
    "batch_map": lambda t, r: core.batch_map(
        lambda k, t: core.cox_loglik(k * r.eta(t), r.risk(), r.weights), jnp.arange(3.0), t
    ),
    "cause_probabilities": lambda t, r: core.cause_probabilities(t, steps(t)[:2], r.X[:3]),
    "cox_baseline": lambda t, r: r.at(
        core.cox_baseline(r.eta(t), r.risk(), r.weights, "kalbfleisch-prentice").survival
    ),
    "cox_fit": lambda t, r: core.cox_fit(r.bent(t), r.risk(), r.tilted(t), ridge=jnp.exp(t))[:4],
    "cox_fit_lbfgs": lambda t, r: core.cox_fit_lbfgs(r.bent(t), r.risk(), r.tilted(t), "breslow", jnp.exp(t))[:2],
    "cox_leave_out": lambda t, r: core.cox_leave_out(
        r.X, r.risk(), r.weights, "breslow", jnp.exp(t)
    ).contribution.sum(),
    "cox_loglik": lambda t, r: core.cox_loglik(r.eta(t), r.risk(), r.weights),
    "cox_residuals": lambda t, r: [values[:30] for values in core.cox_residuals(t, r.X, r.risk(), r.weights)],
    "crude_probability": lambda t, r: core.crude_probability(steps(t), jnp.arange(4.0), 0.5, 2.5),
    "cumulative_incidence": lambda t, r: core.cumulative_incidence(steps(t)),
    "curve_variation": lambda t, r: core.curve_variation(
        jnp.exp(-jnp.outer(jnp.exp(jnp.tanh(r.eta(t))), jnp.array([0.3, 1.0]))),
        jnp.array([0.3, 1.0]),
        r.risk(),
        r.weights,
    )[:6],
    "explained_variation": lambda t, r: core.explained_variation(r.eta(t), r.risk(), r.weights, nodes=32)[:6],
    "fine_gray_fit": lambda t, r: core.fine_gray_fit(r.bent(t), r.risk(), r.cause == 2, r.tilted(t), jnp.exp(t))[:4],
    "treatment_weights": lambda t, r: [
        own[:30]
        for own in core.treatment_weights(r.bent(t), r.cause, r.tilted(t), "overlap", n_arms=3, stabilize=True)[:3]
    ],
    "censoring_weights": lambda t, r: core.censoring_weights(
        r.bent(t), r.risk(), jnp.arange(len(r.X)) // 3, r.tilted(t)
    ).weights[:30],
    "adjusted_logrank": lambda t, r: core.adjusted_logrank(r.bent(t)[:, 1:], r.X[:, 0] > 0, r.risk(), r.tilted(t))[:3],
    "fine_gray_loglik": lambda t, r: core.fine_gray_loglik(r.eta(t), r.risk(), r.cause == 2, r.weights),
    "hazard_loglik": lambda t, r: core.hazard_loglik(
        lambda u, x: t * jnp.log(u) + t * x, r.X, r.time, r.cause, r.weights
    ),
    "kaplan_meier": lambda t, r: r.at(core.kaplan_meier(r.risk(), r.tilted(t)).survival),
    "logrank": lambda t, r: [
        core.logrank(arms(r), r.risk(), r.tilted(t), 1.0, 0.5, cluster).chi2
        for cluster in (None, jnp.arange(len(r.X)) % 10)
    ],
    "maximize_likelihood": lambda t, r: core.maximize_likelihood(
        lambda b, X, w: w @ (X @ b - jnp.exp(jnp.tanh(X[:, 0]) + X @ b * (w != 0))), jnp.zeros(2), r.X, r.tilted(t)
    )[:5],
    "simulate_times": lambda t, r: [
        core.simulate_times(jax.random.key(0), baseline, r.eta(t)[:30], jump=r.time[:30] / 1e3, jump_effect=t[0])
        for baseline in (core.Weibull(2 + t[0]), lambda time: time * (2 + t[1] + time))
    ],
    "nelson_aalen": lambda t, r: r.at(core.nelson_aalen(r.risk(), r.tilted(t)).cumulative_hazard),
    "piecewise_fit": lambda t, r: core.piecewise_fit(r.bent(t), r.time, r.cause, 2, r.tilted(t), jnp.exp(t))[:5],
    "piecewise_loglik": lambda t, r: core.piecewise_loglik(t, steps(t)[:2], r.X, r.time, r.cause, r.weights),
    "prediction_scores": lambda t, r: [
        m.estimate
        for m in core.prediction_scores(r.risks(0 * t + 1), r.risk(), 1.05, r.tilted(t), competing=r.cause == 2)
    ],
    "cox_exact_fit": lambda t, r: core.cox_exact_fit(r.bent(t), r.risk(), 4, r.weights, jnp.exp(t))[:2],
    "cox_tt_fit": lambda t, r: core.cox_tt_fit(r.X[:, :1], r.bent(t)[:, 1], jnp.multiply, r.risk(), r.tilted(t))[:2],
    "frailty_fit": lambda t, r: core.frailty_fit(r.bent(t), r.risk(), (r.time + r.X[:, 0] / 2 > 0.8) * 1, 2, r.weights)[
        :3
    ],
    "gray_test": lambda t, r: (
        core.gray_test(
            arms(r),
            core.risk_sets(r.time, r.cause),
            r.cause == 1,
            r.weights,
            jnp.sum(t**2),
        ).chi2
    ),
    "parametric_fit": lambda t, r: core.parametric_fit(r.bent(t), r.time, r.cause == 1, r.tilted(t))[:2],
    "parametric_loglik": lambda t, r: core.parametric_loglik(
        r.eta(t), t[0], r.time, r.cause == 1, r.weights, "lognormal", upper=r.time * 2, entry=r.time - 0.5
    ),
    "restricted_mean": lambda t, r: core.restricted_mean(r.risk(), 1.05, r.tilted(t))[:2],
    "pool": lambda t, r: core.pool(r.bent(t)[:5], r.tilted(t)[:10].reshape(5, 2), 20.0),
    "pseudo_values": lambda t, r: core.pseudo_values(
        core.risk_sets(r.time, r.cause), TIMES, r.tilted(t), r.cause == 1, area=True
    )[:30],
    "population_variation": lambda t, r: core.population_variation(t[0] * r.X[:9, 0], r.weights[:9], jnp.exp(t[1])),
    "smoothed_aft_fit": lambda t, r: (
        core.smoothed_aft_fit(r.aft()._replace(X=r.bent(t), weights=r.tilted(t)), ridge=jnp.exp(t)).coef
    ),
    "smoothed_aft_score": lambda t, r: core.smoothed_aft_score(t, r.aft(), "logrank"),
    "state_probabilities": lambda t, r: [
        core.state_probabilities(jnp.array([0.6, 0.4]), r.risks(t)[:12].reshape(3, 2, 2), method)
        for method in ("product", "exponential")
    ],
    "step_at": lambda t, r: r.at(core.nelson_aalen(r.risk(), r.weights).survival * jnp.exp(jnp.sum(t**2))),
    "transformed_time": lambda t, r: core.transformed_time(
        t, core.aft_data(r.X[:, :1], r.time, r.cause, r.weights, jumps=jnp.abs(r.X[:, 1:]))
    )[:60],
}

ROUGH = {
    "bootstrap": lambda t, r: core.bootstrap(jax.random.key(0), lambda w: w @ r.bent(t), len(r.X), 9, r.weights),
    "kaplan_meier_quantile": lambda t, r: core.kaplan_meier_quantile(r.risk(), t[0], jnp.ceil(r.weights))._replace(
        se=0.0
    ),
    "spline_knots": lambda t, r: core.spline_knots(r.eta(t), 3, r.weights),
    "cox_path_cv": lambda t, r: core.cox_path_cv(
        r.bent(t), r.risk(), r.weights, penalties=jnp.array([0.3, 0.02]), n_folds=3
    )[:4],
    "cox_scan": lambda t, r: [
        core.cox_scan(
            r.X[:, :1], jnp.column_stack([r.bent(t)[:, 1], jnp.abs(r.X[:, 0]) > 1]) ** 2, r.risk(), r.weights, test=test
        )[2:]
        for test in ("wald", "score")
    ],
    "cut_trial": lambda t, r: [
        jnp.ravel(part)[:30] for part in core.cut_trial(r.risks(t), r.time, r.cause, r.weights, date=2.0, events=12.0)
    ],
    "max_combo": lambda t, r: core.max_combo(arms(r), r.risk(), r.tilted(t)),
    "simulate_trial": lambda t, r: core.simulate_trial(jax.random.key(0), r.time[:30], TIMES, t[0], rates=jnp.exp(t)),
    "aft_baseline": lambda t, r: core.aft_baseline(t, r.aft()).cumulative_hazard[-1],
    "aft_data": lambda t, r: core.aft_data(r.bent(t), r.time, r.cause, r.weights).X.sum(),
    "aft_fit": lambda t, r: core.aft_fit(r.aft()._replace(X=r.bent(t))).coef,
    "aft_martingales": lambda t, r: core.aft_martingales(t, r.aft(), jnp.array([0.4, 1.1])).sum(axis=1)[:30],
    "aft_p_value": lambda t, r: core.aft_p_value(core.AftTest(steps(t), r.X[:30].reshape(10, 3, 2), *[t] * 3)),
    "aft_score": lambda t, r: core.aft_score(t, r.aft()),
    "aft_score_process": lambda t, r: core.aft_score_process(t, r.aft(), "logrank").score[-1],
    "aft_test": lambda t, r: goodness(t, r).resampled.mean(),
    "calibration": lambda t, r: measured(core.calibration(r.risks(t), r.risk(), 1.05, r.weights, at=jnp.array([0.4]))),
    "net_benefit": lambda t, r: measured([core.net_benefit(r.risks(t), r.risk(), 0.55, 0.4, r.weights)]),
    "time_concordance": lambda t, r: measured(
        core.time_concordance(r.risks(t), r.risk(), 1.05, r.weights, competing=r.cause == 2)
    ),
    "cox_path": lambda t, r: core.cox_path(r.bent(t), r.risk(), r.weights, "efron", 0.5, jnp.array([0.3, 0.02]))[:4],
    "censor": lambda t, r: core.censor(jax.random.key(0), r.time[:30], t[0]),
    "cox_bootstrap": lambda t, r: core.cox_bootstrap(jax.random.key(0), r.bent(t), r.risk(), 3, r.weights),
    "concordance": lambda t, r: core.concordance(r.eta(t), r.risk(), r.weights)[:4],
    "gehan_loss": lambda t, r: core.gehan_loss(t, r.aft()),
    "risk_sets": lambda t, r: core.cox_loglik(
        r.X[:, 0], core.risk_sets(r.time, r.cause, r.time * t[0], r.X[:, 1] > t[1]), r.weights
    ),
    "simulate_piecewise": lambda t, r: core.simulate_piecewise(
        jax.random.key(0), t, steps(t)[:2], r.X[:30], jnp.arange(3.0)
    ),
}


def flat(name):
    """The named call, with its results in one vector."""
    call = (SMOOTH | ROUGH)[name]
    return lambda theta, rows: jnp.concatenate([jnp.ravel(leaf) * 1.0 for leaf in jax.tree.leaves(call(theta, rows))])

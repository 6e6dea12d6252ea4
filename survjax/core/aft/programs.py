"""A rank AFT model's fit, influence and baseline, its test, and its replicates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.aft.clustered import baseline_errors
from survjax.core.aft.fit import SMOOTH_FROM_ROWS, AftFit, aft_fit
from survjax.core.aft.goodness import AftTest, aft_p_value, aft_test
from survjax.core.aft.score import (
    AftData,
    aft_baseline,
    aft_data,
    aft_martingales,
    rank,
    score_shares,
    transformed_time,
)
from survjax.core.curves.baseline import NonparametricCurve
from survjax.core.inference.resampling import Draw, Scheme, drawn
from survjax.core.numerics.arrays import previous, safe_divide, take
from survjax.runtime.settings import key_from


class AftRows(NamedTuple):
    """Padded rows, with times in multiples of `unit` and X centred."""

    X: np.ndarray
    time: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    start: np.ndarray | None
    jumps: np.ndarray | None
    cluster: np.ndarray | None  # of each episode
    unit: float
    centre: np.ndarray

    def data(self, draw: Draw | None = None) -> AftData:
        """The core's episodes. Runs on the device."""
        return aft_data(self.X, self.time, self.event, drawn(self.weights, draw), start=self.start, jumps=self.jumps)

    @property
    def episodes(self) -> int:
        """How many episodes a row becomes."""
        return 1 if self.jumps is None else self.jumps.shape[1] + 1


def fit_aft_rows(rows: AftRows, weight: str, robust: bool, draw: Draw | None = None) -> AftFit:
    """The fit, with the variance from the clusters if it is `robust`. A draw's units are in the order of these rows."""
    # In a large sample, closing in on the very kink would take most of the time, and change no digit that matters.
    tolerance = 1e-3 if draw is not None else 1e-4 if len(rows.time) >= SMOOTH_FROM_ROWS else 1e-8
    return aft_fit(
        rows.data(draw), weight, cluster=rows.cluster if robust else None, robust=robust, tolerance=tolerance
    )


def aft_influence(fit: AftFit, rows: AftRows, weight: str) -> Array:
    """Each episode's share of the score, through the score's slope."""
    data = rows.data()
    return -jnp.linalg.solve(fit.slope, score_shares(rank(fit.coef, data, data.X), data, weight).T).T


def aft_episodes(coef: Array, rows: AftRows) -> tuple[AftData, Array, Array, Array]:
    """The episodes, with the transformed times at which they start and end, and their martingale residuals."""
    data = rows.data()
    ends = transformed_time(coef, data)
    starts = 0 * ends if data.continues is None else jnp.where(data.continues, previous(ends), 0)
    return data, starts, ends, aft_martingales(coef, data, jnp.full(1, jnp.inf))


def aft_baselines(coefs: Array, rows: AftRows) -> NonparametricCurve:
    """The baseline at each row of `coefs`."""
    return jax.lax.map(lambda coef: aft_baseline(coef, rows.data()), coefs)


def aft_baseline_errors(fit: AftFit, rows: AftRows, weight: str, cluster: Array) -> tuple[Array, Array]:
    """`baseline_errors` of the rows."""
    return baseline_errors(fit, rows.data(), weight, cluster)


def aft_risks(number: Array, coef: Array, times: Array, X: Array, scheme: Scheme, rows: AftRows) -> Array:
    """A replicate's risks of rows with fixed, centred covariates X: times x rows."""
    curve = aft_baseline(coef, rows.data(Draw(number, scheme)))
    ends = times[:, None] / rows.unit * jnp.exp(-X @ coef)[None, :]
    return -jnp.expm1(-take(jnp.pad(curve.cumulative_hazard, (1, 0)), jnp.searchsorted(curve.time, ends, side="right")))


def transformed_ends(coefs: Array, X: Array, time: Array, start: Array, jumps: Array | None) -> Array:
    """For each row of `coefs`, the transformed time at the end of each episode."""
    data = aft_data(X, time, time < 0, start=start, jumps=jumps)
    return jax.lax.map(lambda coef: transformed_time(coef, data), coefs)


def covariate_test(seed: Array, f: Array, fit: AftFit, rows: AftRows, weight: str, count: int, variant: tuple) -> tuple:
    """One covariate's test, with its worst cut point: how many standard deviations out it is, and its picture."""
    standardized, quartiles, method = variant
    options = {"standardized": standardized, "quartiles": quartiles, "cluster": rows.cluster}
    test = aft_test(key_from(seed), f, fit, rows.data(), weight, count, method, **options)
    excess = safe_divide(test.observed - jnp.mean(test.resampled, axis=0), jnp.std(test.resampled, axis=0))
    worst = jnp.argmax(jnp.max(excess, axis=1))
    picture = test.time, test.process[:, worst], test.paths[worst].T
    return test.observed, test.resampled, worst, jnp.max(excess), aft_p_value(test, method), picture


def overall_p_value(observed: Array, resampled: Array, method: str) -> Array:
    """From the suprema of all covariates."""
    return aft_p_value(AftTest(observed, resampled, *[observed] * 3), method)


def episode_columns(rows: AftRows) -> Array:
    """X of each episode, with the columns of the jumps."""
    return rows.data().X

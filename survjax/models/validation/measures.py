"""The measures of a validation as programs, and their intervals."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax import core
from survjax.core.numerics.arrays import check_option
from survjax.frames.frame import ModelFrame
from survjax.models.common.batches import each
from survjax.models.common.clusters import inflation
from survjax.models.common.curves import log_limits
from survjax.models.common.distributions import critical_value
from survjax.models.common.sample import case_weights, pad, padded_risk_sets
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_FAMILIES: dict[Any, tuple[str, ...]] = {
    core.time_concordance: ("concordance", "uno_concordance"),
    core.prediction_scores: ("auc", "brier", "ipa", "observed_expected"),
    core.calibration: ("slope", "ici"),
}
MEASURES = tuple(name for names in _FAMILIES.values() for name in names)


class Rows(NamedTuple):
    """Padded outcomes."""

    risk: core.RiskSets
    weights: Any
    competing: Any
    cluster: Any


def padded_rows(frame: ModelFrame, size: int | None = None) -> Rows:
    """The rows of a frame whose status is 1 for the event, 2 for a competing one, and 0 for censored."""
    size, competing = size or padded_size(len(frame)), frame.status == 2
    return Rows(
        padded_risk_sets(size, frame.time, frame.status == 1),
        pad(case_weights(frame), size),
        pad(competing, size) if competing.any() else None,
        None if frame.cluster is None else pad(frame.cluster.astype(np.int32), size),
    )


def read_measures(measures: Any) -> tuple[str, ...]:
    """The chosen measures, in the table's order."""
    names = MEASURES if measures is None else [measures] if isinstance(measures, str) else list(measures)
    for name in names or [""]:
        check_option("measures", name, MEASURES)
    return tuple(name for name in MEASURES if name in names)


def measures_at(predicted: Array, time: Array, rows: Rows, names: tuple[str, ...]) -> core.Measure:
    """The named measures, along a first axis."""
    found: dict[str, core.Measure] = {}
    for function, own in _FAMILIES.items():
        if set(own) & set(names):
            found |= function(predicted, rows.risk, time, rows.weights, competing=rows.competing)._asdict()
    return core.Measure(*map(jnp.stack, zip(*(found[name] for name in names))))


def _with_se(found: core.Measure, rows: Rows) -> Array:
    influence = found.influence.T
    if rows.cluster is not None:
        influence = jax.ops.segment_sum(influence, rows.cluster, len(influence))
    return jnp.stack([found.estimate, jnp.linalg.norm(influence, axis=0)])


def _one_model(member: tuple, rows: Rows, names: tuple[str, ...]) -> Array:
    return _with_se(measures_at(member[0], member[1], rows, names), rows)


def _difference(member: tuple, rows: Rows, names: tuple[str, ...]) -> Array:
    both, time = member
    found = jax.lax.map(lambda predicted: measures_at(predicted, time, rows, names), both)
    return _with_se(jax.tree.map(lambda pair: pair[0] - pair[1], found), rows)


def _benefit(threshold: Array, predicted: Array, time: Array, rows: Rows) -> Array:
    return _with_se(
        core.net_benefit(predicted, rows.risk, time, threshold, rows.weights, competing=rows.competing), rows
    )


def _observed(group: Array, time: Array, rows: Rows) -> Array:
    """The risk in a group is its observed over expected under a prediction of 1."""
    weights = rows.weights * group
    found = core.prediction_scores(jnp.ones_like(weights), rows.risk, time, weights, competing=rows.competing)
    return _with_se(found.observed_expected, rows)


def _curve(member: tuple, time: Array, rows: Rows) -> Array:
    predicted, at = member
    return _with_se(
        core.calibration(predicted, rows.risk, time, rows.weights, competing=rows.competing, at=at).curve, rows
    )


def _integral(predicted: Array, times: Array, widths: Array, rows: Rows) -> Array:
    def add(total: core.Measure, step: tuple) -> tuple[core.Measure, None]:
        found = measures_at(step[0], step[1], rows, ("brier",))
        return jax.tree.map(lambda so_far, part: so_far + step[2] * part[0], total, found), None

    start = core.Measure(jnp.zeros(()), jnp.zeros_like(rows.weights))
    return _with_se(jax.lax.scan(add, start, (predicted, times, widths))[0], rows)


class Judge(NamedTuple):
    """A sample's outcomes. Each method gives estimates and standard errors, from padded risks of times x rows."""

    frame: ModelFrame
    rows: Rows

    def measures(self, predicted: np.ndarray, times: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        """(2, measures, times). With risks of times x 2 x rows, the first model's less the second's."""
        program, parts = _one_model if predicted.ndim == 2 else _difference, []
        for family in _FAMILIES.values():
            if chosen := tuple(name for name in family if name in names):
                found = each(program, (predicted, times), self.rows, chosen).transpose(1, 2, 0)
                parts.append(self._corrected(found, as_score="auc" in family))
        return np.concatenate(parts, axis=1)

    def net_benefit(self, predicted: np.ndarray, time: float, thresholds: np.ndarray) -> np.ndarray:
        """(2, thresholds), at one time."""
        return self._corrected(each(_benefit, thresholds, predicted, np.float64(time), self.rows).T)

    def observed(self, groups: np.ndarray, time: float) -> np.ndarray:
        """(2, groups): the risk in each of the marked groups."""
        return self._corrected(each(_observed, groups, np.float64(time), self.rows).T)

    def curve(self, predicted: np.ndarray, time: float, at: np.ndarray) -> np.ndarray:
        """(2, at): the smooth calibration curve."""
        return self._corrected(each(_curve, (predicted[None], at[None]), np.float64(time), self.rows)[0])

    def brier_integral(self, predicted: np.ndarray, times: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """(2,): the sum of Brier scores times widths."""
        return self._corrected(run(_integral, predicted, times, widths, self.rows), as_score=True)

    def _corrected(self, found: np.ndarray, as_score: bool = False) -> np.ndarray:
        """riskRegression's Score divides by n - 1, where survival's concordance and coxph divide by n."""
        n = len(self.frame)
        return np.stack([found[0], found[1] * max(inflation(self.frame), (n / max(n - 1, 1)) ** (as_score / 2))])


def limits(name: str, estimate: np.ndarray, se: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """One measure's intervals."""
    margin = critical_value(level) * se
    if name == "observed_expected":
        return log_limits(estimate, se, level)
    if name == "ici":
        return np.array([_least_distance(*pair, level) for pair in zip(estimate, se)]), np.minimum(estimate + margin, 1)
    low, high = {"slope": (-np.inf, np.inf), "ipa": (-np.inf, 1)}.get(name, (0, 1))
    return np.maximum(estimate - margin, low), np.minimum(estimate + margin, high)


def _least_distance(estimate: float, se: float, level: float) -> float:
    """ICI is the length of a noisy curve with three parameters, and so is never 0. This inverts a noncentral chi."""
    if not se > 0:
        return estimate + se
    seen, normal, low = estimate / se, NormalDist(), 0.0
    high = seen
    for _ in range(30):
        mean = (low + high) / 2 or math.ulp(1)
        bulge = (normal.pdf(seen - mean) - normal.pdf(seen + mean)) / mean
        below = normal.cdf(seen - mean) - normal.cdf(-seen - mean) - bulge
        low, high = (mean, high) if below > (1 + level) / 2 else (low, mean)
    return low * se

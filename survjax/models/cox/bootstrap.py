"""The bootstrap of a Cox fit, as one batch."""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.curves.baseline import sorted_baseline
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.core.refits.blocks import block_width, row_effects
from survjax.core.refits.bootstrap import METHODS, Scheme, refit, resampled_block, reweighted, unit_weights
from survjax.core.risk.sets import sort_rows, unsort_rows
from survjax.messages import counted, warn
from survjax.models.common.batches import in_blocks, local_batch, progress_bar
from survjax.models.common.clusters import inflation
from survjax.models.common.display import Printable
from survjax.models.common.distributions import critical_value
from survjax.models.common.options import read_count, read_seed
from survjax.models.common.sample import Sample, pad, padded_sample
from survjax.models.cox.censoring import drives_censoring
from survjax.models.cox.failures import coefficient_table, failure_reasons, require_finite
from survjax.models.cox.folds import subjects
from survjax.models.cox.refits import is_small_job, small_refits
from survjax.models.cox.state import CoxState, prepare_near
from survjax.models.cox.variation import Followed, cox_explained_variation, followed_risk_sets, followed_to, nodes_for
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def _measures(
    member: tuple[Array, Array], scheme: Scheme, sample: Sample, followed: Followed, baseline: str, nodes: int
) -> Array:
    """D, Dx and V of a replicate's curves: on the replicate, then on the original rows."""
    (number, coef), (risk, pooled) = member, followed
    eta = coef @ sample.XT + (0 if sample.offset is None else sample.offset)
    eta = eta - sample.weights @ eta / jnp.sum(sample.weights)
    weights, terms = reweighted(number, scheme, risk, sort_rows(jnp.asarray(sample.weights), risk), "efron")
    hazard = sorted_baseline(sort_rows(eta, risk), risk, weights, baseline, terms if baseline == "efron" else None)
    by_row = unsort_rows(hazard.cumulative_hazard, risk)
    found = [
        core.explained_variation(eta, risk, rows, nodes=nodes, cumulative_hazard=by_row, pooled=pooled)
        for rows in (unsort_rows(weights, risk), sample.weights)
    ]
    return jnp.array([(measures.D, measures.Dx, measures.V) for measures in found])


def bootstrap(state: CoxState, replicates: int, seed: int, method: str, progress: bool | None) -> "Bootstrap":
    """Refit every replicate, and warn of those that fail."""
    check_option("method", method, METHODS)
    replicates, frame = read_count(replicates, "replicates", 10**7), state.frame
    require_finite(state, "bootstrap")
    is_small = is_small_job(state, replicates)
    sample, (units, labels) = state.sample if is_small else padded_sample(frame, snug=True), subjects(frame)
    # By Bernstein's inequality a resample has more deaths than this once in 1e15 draws; it would count as failed.
    deaths = np.bincount(units, frame.status)
    room = deaths.sum() + np.sqrt(70 * len(deaths) * deaths.var()) + 24 * deaths.max()
    slots = padded_size(int(min(room, len(deaths) * deaths.max())), snug=not is_small)
    padded = pad(units.astype(np.int32), len(sample.weights))
    scheme = Scheme(read_seed(seed), padded, np.int32(len(labels)), method, slots)  # type: ignore[arg-type]
    ties = state.ties if method == "resample" else state.row_ties
    full, data = state.solution, cache(lambda: run(prepare_near, sample, "breslow", state.ridge, state.coef))
    coef: Any = np.zeros((replicates, len(state.coef)))
    status: Any = np.full(replicates, Status.ITERATION_LIMIT.value)
    with progress_bar(replicates, 10 * replicates * len(frame), progress, "fits") as advance:
        if is_small and method == "resample" and state.coef.size:
            coef, _, status = small_refits(state, units, replicates, scheme.seed, advance)
        elif state.coef.size:
            shared = scheme, run(row_effects, data(), full)[0], data(), full, ties, state.row_ties
            numbers, width = np.arange(replicates, dtype=np.uint32), block_width(len(padded), replicates)
            coef, status = in_blocks(resampled_block, width, numbers, *shared, progress=advance)
        if (left := np.flatnonzero(status).astype(np.uint32)).size:
            coef[left], status[left] = local_batch(refit, left, scheme, data(), full, ties, progress=advance)
    result = Bootstrap(method, seed, state, sample, scheme, coef, status)
    if result.n_failed:
        warn(
            f"{result.n_failed:,} of {counted(replicates, 'replicate')} failed ({', '.join(result.failed.unique())}) "
            "and are left out of the intervals. Merge sparse levels, or use method='multiplier'."
        )
    return result


def _percentile_table(estimate: np.ndarray, draws: np.ndarray, reach: Any, index: Any) -> pd.DataFrame:
    """The percentiles that lie `reach` standard deviations out in a normal distribution."""
    tails = np.array([NormalDist().cdf(-z) for z in np.broadcast_to(reach, len(estimate))])
    draws = draws if len(draws) > 1 else np.full((2, len(estimate)), np.nan)
    limits = np.array([np.quantile(column, [tail, 1 - tail]) for column, tail in zip(draws.T, tails)]).reshape(-1, 2)
    columns = {"estimate": estimate, "se": draws.std(axis=0, ddof=1), "lower": limits[:, 0], "upper": limits[:, 1]}
    return pd.DataFrame(columns, index)


def _multiplier_reach(state: CoxState, level: float) -> np.ndarray:
    """Multipliers spread as the sandwich variance does, which is too little where a few units make most of it.

    So each coefficient takes t on Satterthwaite's degrees of freedom, and the usual allowance for fitting.
    """
    from scipy.special import stdtrit

    squares, events = (state.cluster_scores() @ state.solution.covariance) ** 2, state.frame.status.sum()
    noise = np.maximum(len(squares) * squares.var(axis=0), 1e-300)
    df = np.maximum(2 * squares.sum(axis=0) ** 2 / noise, 1)
    return stdtrit(df, (1 + level) / 2) * np.sqrt(events / max(events - state.df, 1))


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Printable):
    """Bootstrap replicates. Failed ones are counted, and left out of every summary."""

    method: str
    seed: int
    _state: CoxState
    _sample: Sample
    _scheme: Scheme
    _coef: np.ndarray
    _status: np.ndarray

    @property
    def coef(self) -> pd.DataFrame:
        """Replicates x terms; NaN for a failed replicate."""
        labels = pd.RangeIndex(len(self._status), name="replicate")
        return coefficient_table(self._state, self._coef, self._status, labels)

    @property
    def failed(self) -> pd.Series:
        """The reason for each failed replicate."""
        return failure_reasons(self._status, np.arange(len(self._status)))

    @property
    def n_failed(self) -> int:
        """The number of failed replicates."""
        return int(np.count_nonzero(self._status))

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard deviations."""
        draws = self._coef[self._status == 0]
        se = draws.std(axis=0, ddof=1) if len(draws) > 1 else np.nan
        return pd.Series(np.where(self._state.solution.aliased, np.nan, se), list(self._state.frame.names), name="se")

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient with its standard error and percentile interval."""
        estimate = np.where(self._state.solution.aliased, np.nan, self._state.coef)
        reach = self._reach(level)
        if self.method == "multiplier":
            reach = np.maximum(reach, _multiplier_reach(self._state, level))
        return _percentile_table(
            estimate, self.coef.to_numpy()[self._status == 0], reach, list(self._state.frame.names)
        )

    def weights(self, replicate: int) -> pd.Series:
        """How often each fitted row is in one replicate, or its multiplier."""
        drawn = run(unit_weights, np.array([range(len(self._status))[replicate]], np.uint32), self._scheme)[:, 0]
        return pd.Series(drawn[self._scheme.units[: len(self._state.frame)]], self._state.frame.index)

    def explained_variation(
        self,
        tau: Any = None,
        baseline: str = "kalbfleisch-prentice",
        *,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """D, Dx and V with intervals, their optimism, and the estimates corrected for it.

        Optimism is the mean excess of a replicate's measure on its own rows over that of its curves on the original.
        The intervals are for the population's values under the true coefficients. A replicate is overfitted to a sample
        that is overfitted already, so for Dx and V they are the percentiles less twice the optimism, from 0 up.
        """
        state, good = self._state, np.flatnonzero(self._status == 0).astype(np.uint32)
        apparent = cox_explained_variation(state, tau, baseline, None, None, 1.0, "deaths")
        if not good.size:
            raise ValueError("Every replicate failed, so there are no intervals. See .failed.")
        if column := drives_censoring(state.frame):
            warn(
                f"Censoring depends strongly on the covariates, most on {column}. The measures take it as independent, "
                "so they may be biased and their intervals may not cover. An earlier tau lessens that."
            )
        followed = followed_risk_sets(followed_to(state.frame, tau), len(self._sample.weights))
        offset = 0 if state.frame.offset is None else state.frame.offset
        nodes = nodes_for(max(float(np.ptp(state.frame.X @ coef + offset)) for coef in self._coef[good]), rough=True)
        with progress_bar(len(good), 4 * nodes * len(good) * len(state.frame), progress, "replicates") as advance:
            shared = self._scheme, self._sample, followed, baseline, nodes
            found = local_batch(_measures, (good, self._coef[good]), *shared, progress=advance)
        if not (defined := np.isfinite(found).all(axis=(1, 2))).all():
            warn(f"V is undefined in {counted(int((~defined).sum()), 'replicate')} with no events up to tau; left out.")
        own, original = found[defined, 0], found[defined, 1]
        estimate = np.array([apparent.D, apparent.Dx, apparent.V])
        table = _percentile_table(estimate, own, self._reach(level), ["D", "Dx", "V"])
        optimism = (own - original).mean(axis=0)
        shift = 2 * optimism * [0, 1, 1]  # D has no coefficients to overfit
        table[["lower", "upper"]] = np.clip(table[["lower", "upper"]].to_numpy() - shift[:, None], 0, 1)
        return table.assign(optimism=optimism, corrected=table["estimate"] - optimism)

    def _reach(self, level: float) -> Any:
        """With few clusters, percentiles further out are taken (Hesterberg 2015)."""
        return critical_value(level) * inflation(self._state.frame)

    def _blocks(self) -> list[str | pd.DataFrame]:
        counts = f"{counted(len(self._status), 'replicate')}, {self.n_failed:,} failed"
        return [f"Bootstrap ({self.method}): {counts}; 95% percentile intervals", self.intervals()]

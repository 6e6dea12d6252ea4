"""The bootstrap of a Cox fit, as one batch."""

from dataclasses import dataclass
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
from survjax.core.refits.bootstrap import METHODS, Scheme, refit, resampled_block, reweighted
from survjax.core.risk.sets import sort_rows, unsort_rows
from survjax.frames.frame import ModelFrame
from survjax.messages import counted, warn
from survjax.models.common.batches import in_blocks, local_batch, progress_bar
from survjax.models.common.options import read_count
from survjax.models.common.rounding import apparent_unit
from survjax.models.common.sample import Sample
from survjax.models.cox.censoring import drives_censoring
from survjax.models.cox.curves import cox_curves
from survjax.models.cox.failures import require_finite
from survjax.models.cox.refits import Refits
from survjax.models.cox.state import CoxState
from survjax.models.cox.variation import Followed, cox_explained_variation, followed_risk_sets, followed_to, nodes_for
from survjax.models.resampling.optimism import corrected
from survjax.models.resampling.replicates import Replicates, percentile_table
from survjax.models.resampling.units import scheme_for
from survjax.models.validation.predictive import frame_rows, require_whole_model
from survjax.models.validation.result import Validation, read_horizons, validation
from survjax.runtime.programs import run


def _refitted(
    number: Array, coef: Array, scheme: Scheme, sample: Sample, risk: core.RiskSets, baseline: str
) -> tuple[Array, Array, Array]:
    """A replicate's centred index of every row; and in position order, its weights and its baseline."""
    eta = coef @ sample.XT + (0 if sample.offset is None else sample.offset)
    eta = eta - sample.weights @ eta / jnp.sum(sample.weights)
    weights, terms = reweighted(number, scheme, risk, sort_rows(jnp.asarray(sample.weights), risk), "efron")
    curve = sorted_baseline(sort_rows(eta, risk), risk, weights, baseline, terms if baseline == "efron" else None)
    return eta, weights, curve.cumulative_hazard


def _risks(number: Array, coef: Array, times: Array, scheme: Scheme, sample: Sample, ties: str) -> Array:
    """A replicate's risks of all rows: times x rows."""
    risk = sample.risk
    eta, _, hazard = _refitted(number, coef, scheme, sample, risk, ties)
    strata = None if risk.stratum is None else unsort_rows(risk.stratum, risk)[None, :]
    return -jnp.expm1(-core.step_at(hazard, risk, times[:, None], strata) * jnp.exp(eta)[None, :])


def _measures(
    member: tuple[Array, Array], scheme: Scheme, sample: Sample, followed: Followed, baseline: str, nodes: int
) -> Array:
    """D, Dx and V of a replicate's curves: on the replicate, then on the original rows."""
    (number, coef), (risk, pooled) = member, followed
    eta, weights, hazard = _refitted(number, coef, scheme, sample, risk, baseline)
    by_row = unsort_rows(hazard, risk)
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
    refits = Refits(state, "breslow")
    scheme = scheme_for(frame, len(refits.sample.weights), seed, method)
    ties, full = state.ties if method == "resample" else state.row_ties, refits.full
    coef: Any = np.zeros((replicates, len(full.coef)))
    status: Any = np.full(replicates, Status.ITERATION_LIMIT.value)
    with progress_bar(replicates, 10 * replicates * len(frame), progress, "fits") as advance:
        if state.coef.size:
            dfbeta = run(row_effects, refits.data, full)[0]
            # Blocks need no slots, so their program serves any number of deaths.
            shared = scheme._replace(slots=0), dfbeta, refits.data, full, ties, state.row_ties
            numbers = np.arange(replicates, dtype=np.uint32)
            width = block_width(len(scheme.units), replicates)
            coef, status = in_blocks(resampled_block, width, numbers, *shared, progress=advance)
        if (left := np.flatnonzero(status).astype(np.uint32)).size:
            coef[left], status[left] = local_batch(refit, left, scheme, refits.data, full, ties, progress=advance)
    return Bootstrap(method, seed, state, refits.sample, scheme, coef, status)._with_warning()


def _bias_corrected(draws: np.ndarray, estimate: float, reach: float) -> np.ndarray:
    """Efron's (1981) limits. They hold where a statistic is near its largest value, as D often is."""
    normal = NormalDist()
    share = (np.count_nonzero(draws < estimate) + 0.5) / (len(draws) + 1)
    tails = [normal.cdf(2 * normal.inv_cdf(share) + z) for z in (-reach, reach)]
    return np.quantile(draws, tails) if len(draws) > 1 else np.full(2, np.nan)


def _multiplier_reach(state: CoxState, level: float) -> np.ndarray:
    """Multipliers spread as the sandwich variance does, which is too little where a few units make most of it.

    So each coefficient takes t on Satterthwaite's degrees of freedom, and the usual allowance for fitting.
    """
    from scipy.special import stdtrit

    squares = (state.cluster_scores() @ state.solution.covariance) ** 2
    events = state.frame.status.sum()
    noise = np.maximum(len(squares) * squares.var(axis=0), 1e-300)
    df = np.maximum(2 * squares.sum(axis=0) ** 2 / noise, 1)
    return stdtrit(df, (1 + level) / 2) * np.sqrt(events / max(events - state.df, 1))


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Replicates):
    """Bootstrap replicates. Failed ones are counted, and left out of every summary."""

    method: str
    seed: int
    _state: CoxState
    _sample: Sample
    _scheme: Scheme
    _coef: np.ndarray
    _status: np.ndarray

    @property
    def _frame(self) -> ModelFrame:
        return self._state.frame

    @property
    def _estimate(self) -> pd.Series:
        return pd.Series(np.where(self._state.solution.aliased, np.nan, self._state.coef), list(self._frame.names))

    def validate(
        self, times: Any, *, measures: Any = None, level: float = 0.95, progress: bool | None = None
    ) -> Validation:
        """The fit's `validate` on its own rows, with each measure's `optimism` and its `corrected` value.

        Optimism is the mean excess of a replicate's measure on its own rows over that of its risks on the original
        (Harrell, Lee and Mark 1996). Steps taken before the fit, such as choosing terms, are not repeated.
        """
        state, good = self._state, self._usable()
        require_whole_model(state.frame)
        times = read_horizons(times, state.frame)
        risk = cox_curves(state, state.solution.covariance, None).risk(frame_rows(state.frame), times)
        apparent = validation(state.frame, risk, times, measures, level)
        shared = self._scheme, self._sample, state.ties
        return corrected(apparent, self._scheme, _risks, shared, [(good, self._coef[good])], len(good), progress)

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
        D has no coefficients to overfit, and gets bias-corrected percentiles, which with coarse times
        are widened to hold the plain ones.
        """
        state, good = self._state, self._usable()
        apparent = cox_explained_variation(state, tau, baseline, None, None, 1.0, "deaths")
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
        table = percentile_table(estimate, own, self._reach(level), ["D", "Dx", "V"])
        optimism = (own - original).mean(axis=0)
        table[["lower", "upper"]] = np.clip(table[["lower", "upper"]].to_numpy() - 2 * optimism[:, None], 0, 1)
        limits = _bias_corrected(own[:, 0], apparent.D, self._reach(level))
        if apparent_unit(state.frame.time[state.frame.status]):  # ties leave a small bias that no replicate shows
            plain = percentile_table(estimate[:1], own[:, :1], self._reach(level), ["D"]).iloc[0]
            limits = np.array([min(limits[0], plain["lower"]), max(limits[1], plain["upper"])])
        table.loc["D", ["lower", "upper"]] = limits
        return table.assign(optimism=optimism, corrected=table["estimate"] - optimism)

    def _coefficient_reach(self, level: float) -> Any:
        usual = self._reach(level)
        return np.maximum(usual, _multiplier_reach(self._state, level)) if self.method == "multiplier" else usual

"""The measures of Verweij and van Houwelingen's section 5, for a Cox fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survjax.core.cox.programs.sample import dispersions
from survjax.core.numerics.arrays import check_option
from survjax.frames.rows.horizons import followed_to, read_tau
from survjax.frames.rows.steps import steps_of
from survjax.models.cox.curves import shrunken_curves
from survjax.models.cox.state import CoxState
from survjax.models.cox.variation import shrinkage_factor
from survjax.models.nonparametric.life_table import pooled_survival
from survjax.models.sample import pad, padded_risk_sets
from survjax.runtime.programs import run

_MAX_CELLS = 10**10


def dispersion_measures(
    state: CoxState, tau: float, shrinkage: float, baseline: str, keep_baseline: bool, marginal_curve: str
) -> pd.Series:
    """The measures of Verweij and van Houwelingen's section 5."""
    check_option("marginal", marginal_curve, ("kaplan-meier", "mean-curve"))
    frame = followed_to(state.frame, None)
    scale = shrinkage_factor(state, shrinkage)
    weights = frame.case_weights
    end = min(float(frame.snapped(read_tau(tau))), frame.time.max())
    pooled = padded_risk_sets(len(state.sample.weights), frame.time, frame.status)
    steps, positions = steps_of(pooled, len(frame))
    if len(frame) * len(positions) > _MAX_CELLS:
        raise ValueError(f"Rows times death times is past the limit of {_MAX_CELLS:.0e}. Round the times.")
    marginal, deaths = (values[positions] for values in pooled_survival(pooled, state.sample.weights))
    curves = shrunken_curves(state, state.solution.covariance, baseline, scale, keep_baseline)
    relative = np.exp(state.linear_predictor(frame.X, frame.offset, scale))
    chunk = min(max(2**20 // len(positions), 1), len(frame))
    totals = np.zeros((2, 3))
    common = curves.steps.locate(steps.time)

    def chunks() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Rows, their weights and their curves. The last chunk is filled out with rows of weight zero."""
        for low in range(0, len(frame), chunk):
            rows = np.arange(low, low + chunk) % len(frame)
            jumps = common if frame.strata is None else curves.steps.locate(steps.time, frame.strata[rows, None])
            yield (
                rows,
                pad(weights[low : low + chunk], chunk),
                np.exp(-relative[rows, None] * curves.parts.hazard[jumps]),
            )

    if marginal_curve == "mean-curve":
        marginal = sum(shares @ survival for _, shares, survival in chunks()) / weights.sum()
    for rows, shares, survival in chunks():
        shared = frame.time[rows], frame.status[rows], steps.time, marginal, deaths, np.float64(end)
        for total, values in zip(totals, (survival, np.tile(marginal, (chunk, 1)))):
            total += shares @ run(dispersions, values, *shared)
    divergence = totals[0, 0]
    korn_simon, schemper = 1 - totals[0, 1:] / totals[1, 1:]
    measures = {"dispersion": divergence, "r2": -np.expm1(-2 * divergence / weights.sum())}
    return pd.Series(measures | {"korn_simon": korn_simon, "schemper": schemper})

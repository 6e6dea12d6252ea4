"""A Cox fit under the exact rule for ties."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from survjax.core.cox.exact import solve_exact
from survjax.frames.frame import ModelFrame
from survjax.models.common.estimates import checked_estimates
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import Sample, padded_sample
from survjax.models.cox import diagnostics
from survjax.models.cox.curves import CoxCurves, cox_curves
from survjax.models.cox.extended import ExtendedCox, Options, extended_result, require_plain_rows
from survjax.models.cox.state import CoxState, fit_state
from survjax.runtime.programs import run

MAX_EXACT_CELLS, MAX_EXACT_WORK = 2 * 10**7, 3 * 10**8  # rows x the most tied deaths; and that x columns
_FEW_TIES = 32


class ExactCox(ExtendedCox):
    """Coefficients are log odds ratios. As in R, curves use Breslow's baseline at them."""

    @cached_property
    def _at_estimate(self) -> CoxState:
        state = fit_state(self._frame, "breslow", max_iter=0)
        return replace(state, solution=self._solution)

    @cached_property
    def _concordance(self) -> tuple[float, float]:
        return diagnostics.concordance(self._at_estimate)

    def _curves(self, baseline: str | None) -> CoxCurves:
        if (baseline := baseline or "breslow") not in self._baselines:
            self._baselines[baseline] = cox_curves(self._at_estimate, self._estimates.covariance, baseline)
        return self._baselines[baseline]


def _solve_exact(sample: Sample, max_ties: int, ridge: Array, max_iter: Array) -> Any:
    return solve_exact(sample.XT.T, sample.risk, max_ties, sample.weights, ridge, sample.offset, max_iter)


def _risk_sets_as_strata(frame: ModelFrame) -> ModelFrame:
    """A copy of each (start, stop] row for each death time at which it is at risk."""
    assert frame.start is not None
    strata = frame.stratum_codes
    deaths = np.unique((strata + 1j * frame.time)[frame.status])
    low, high = (np.searchsorted(deaths, strata + 1j * times, "right") for times in (frame.start, frame.time))
    _check_exact_size(int(np.sum(high - low)), 1, len(frame.names))
    rows = np.repeat(np.arange(len(frame)), high - low)
    sets = np.arange(len(rows)) + (high - np.cumsum(high - low))[rows]
    status = frame.status[rows] & (frame.time[rows] == deaths.imag[sets])
    return replace(frame.take(rows), start=None, time=np.ones(len(rows)), strata=sets, status=status)


def _by_survivors(frame: ModelFrame) -> ModelFrame:
    """To choose who dies is to choose who survives, with the effects reversed. That is less work where most die.

    Such a risk set becomes a stratum of its own. Each at least halves those at risk, so the copies are few.
    """
    keys = frame.stratum_codes + 1j * frame.time
    order = np.argsort(keys, kind="stable")
    moments, deaths = np.unique(keys[frame.status], return_counts=True)
    low, high = np.searchsorted(keys[order], moments), np.searchsorted(keys[order].real, moments.real, "right")
    turned = np.flatnonzero((deaths > _FEW_TIES) & (2 * deaths > high - low))
    if not turned.size:
        return frame
    copies = np.concatenate([order[low[k] : high[k]] for k in turned])
    sets = np.repeat(turned, (high - low)[turned])
    survives = ~(frame.status[copies] & (keys[copies] == moments[sets]))
    status = np.append(frame.status & ~np.isin(keys, moments[turned]), survives)
    both, sign = (
        frame.take(np.append(np.arange(len(frame)), copies)),
        np.append(np.ones(len(frame)), -np.ones(len(sets))),
    )
    both = replace(
        both,
        X=both.X * sign[:, None],
        offset=None if both.offset is None else both.offset * sign,
        time=np.append(frame.time, np.ones(len(sets))),
        strata=np.append(frame.stratum_codes, frame.stratum_codes.max() + 1 + sets),
        status=status,
    )
    return both if status.any() else frame


def _check_exact_size(rows: int, ties: int, columns: int) -> None:
    if rows * ties > MAX_EXACT_CELLS or rows * ties * columns > MAX_EXACT_WORK:
        raise ValueError(
            f"ties='exact' with {rows:,} rows at risk, up to {ties:,} tied deaths and {columns:,} columns is past the "
            f"limits of {MAX_EXACT_CELLS:,} for rows x ties and {MAX_EXACT_WORK:,} for all three. "
            "If a small share fails at each time, use ties='efron'. If a large one does, that gives quite another "
            "ratio: use logistic regression, which in such large sets is close to exact."
        )


def fit_exact(frame: ModelFrame, options: Options, robust: bool | None) -> ExactCox:
    """`coxph` with ties="exact"."""
    require_plain_rows(frame, robust, "ties='exact'")
    sample = padded_sample(own := _by_survivors(frame if frame.start is None else _risk_sets_as_strata(frame)))
    most = int((sample.risk.last - sample.risk.first)[sample.risk.event].max()) + 1
    _check_exact_size(len(own), most, len(frame.names))
    rounded = -(-most // (step := 1 << max(most.bit_length() - 2, 2))) * step
    found = run(_solve_exact, sample, rounded, read_ridge(options.ridge, frame.names), np.int32(options.max_iter))
    estimates = checked_estimates(frame.names, found, found.covariance)
    loglik = (float(found.value), float(found.start_value))
    return extended_result(ExactCox, "ties='exact'", frame, options, estimates, _solution=found, _loglik=loglik)

"""The residuals of R's survreg, which are unweighted."""

import numpy as np

from survjax.core.parametric.programs import unweighted_derivatives
from survjax.frames.rows.exposure import time_limits
from survjax.messages import Unavailable
from survjax.models.parametric.estimator import ParametricEstimator
from survjax.models.sample import pad
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

OF_ANY_FAMILY = "dfbeta", "dfbetas", "ldcase"
OF_LOCATION = "response", "deviance", "working", "ldresp", "ldshape", "matrix"
MATRIX = "g", "dg", "ddg", "ds", "dds", "dsg"


def is_classical(fit: ParametricEstimator) -> bool:
    """Whether (log) time is a location plus a scale times an error."""
    law = fit.task.form.law
    return law.family._traits.is_shifted and not law.cure and fit.task.background is None


def residuals_of(fit: ParametricEstimator, kind: str) -> np.ndarray:
    """Of one of those kinds."""
    root = fit.times.root
    if kind in OF_ANY_FAMILY:
        dfbeta, se = fit.influence() / fit.frame.case_weights[:, None], np.linalg.norm(root, axis=1)
        if kind == "ldcase":
            return np.sum(
                np.linalg.lstsq(root / np.where(se != 0, se, 1)[:, None], (dfbeta / np.where(se != 0, se, 1)).T)[0]
                ** 2,
                axis=0,
            )
        return dfbeta if kind == "dfbeta" else dfbeta / np.where(se != 0, se, np.nan)
    if not is_classical(fit):
        raise Unavailable(f"Only a model of location and scale has {kind} residuals. Use 'martingale' or 'dfbeta'.")
    rows, is_log = fit.frame.as_new_rows(), not fit.task.form.law.family._traits.is_signed
    eta, log_scale = fit.times.predictors(rows)
    g, dg, ddg, _, dds, dsg = found = _derivatives(fit, eta, log_scale)
    if kind in ("matrix", "working"):
        return found.T if kind == "matrix" else -dg / np.where(ddg == 0, np.nan, ddg)
    if kind.startswith("ld"):
        slopes = np.array([ddg, dsg]) * np.exp(log_scale) if kind == "ldresp" else np.array([dsg, dds])
        return np.sum(np.einsum("kn,nkr->nr", slopes, fit.times.directions(rows)) ** 2, axis=1)
    best, is_bounded = _best_location(fit, np.exp(log_scale), is_log)
    if kind == "response":
        return np.exp(best) - np.exp(eta) if is_log else best - eta
    if fit.frame.start is not None:
        raise Unavailable("With delayed entry a row's likelihood need have no maximum. Use kind='martingale'.")
    saturated = np.where(is_bounded, _derivatives(fit, np.where(is_bounded, best, eta), log_scale)[0], 0)
    return np.sign(dg) * np.sqrt(2 * np.maximum(saturated - g, 0))


def _derivatives(fit: ParametricEstimator, eta: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
    """The rows of `MATRIX`, in which the likelihood is that of (log) time."""
    size, law, (lower, upper) = padded_size(len(eta)), fit.task.form.law, time_limits(fit.frame)
    value, first, second = run(
        unweighted_derivatives, law, fit.task.rows(size).outcomes, [pad(eta, size), pad(log_scale, size)]
    )
    found = np.array([value, first[0], second[0], first[1], second[2], second[1]])[:, : len(eta)]
    found[0] += np.log(np.where((lower == upper) & (not law.family._traits.is_signed), upper, 1))
    return found


@np.errstate(all="ignore")
def _best_location(fit: ParametricEstimator, scale: np.ndarray, is_log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's likelihood is highest if it has two limits, which are marked; otherwise its one limit."""
    low, high = (np.log(np.maximum(limit, 0)) if is_log else limit for limit in time_limits(fit.frame))
    is_bounded, width, middle = np.isfinite(low) & np.isfinite(high), (high - low) / scale, (low + high) / 2
    if fit.task.form.law.family._traits.is_proportional:  # the extreme value distribution is not symmetric
        middle = np.where(width > 0, high - scale * np.log(-width / np.expm1(-width)), low)
    return np.where(is_bounded, middle, np.where(np.isfinite(high), high, low)), is_bounded

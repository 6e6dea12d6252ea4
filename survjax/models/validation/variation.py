"""Explained variation (Schemper and Henderson 2000) of any model's curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax import core, plots
from survjax.core.numerics.arrays import check_option
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import Numbers, Table, Weights
from survjax.frames.response import read_requested_times
from survjax.frames.rows.horizons import followed_to
from survjax.frames.rows.paths import Paths
from survjax.models.contracts.predictor import Predictor
from survjax.models.prediction.curves import Curves, check_size
from survjax.models.prediction.quantities import SLACK, ends_of, survival_at_ends
from survjax.models.sample import pad, pad_rows, padded_risk_sets
from survjax.printing import Printable
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_MEASURES = ("D", "Dx", "V", "Vw", "V1", "V2")


@dataclass(frozen=True, repr=False, eq=False)
class ExplainedVariation(Printable):
    """Inaccuracy without covariates (D) and with them (Dx), and the proportions explained."""

    D: float
    Dx: float
    V: float
    Vw: float
    V1: float
    V2: float
    error_bound: float  #: on Dx, from interpolation in the linear predictor
    shrinkage: float  #: the factor that the coefficients were given
    _accuracy: list

    def curve(self) -> pd.DataFrame:
        """At each death time: M(t), M(t | x), their weight, and the measures with that time as tau."""
        time, weight, marginal, conditional = self._accuracy
        gain = 1 - np.divide(conditional, marginal, out=np.ones_like(marginal), where=marginal > 0)
        D, Dx, Vw = (np.cumsum(weight * values) / np.cumsum(weight) for values in (marginal, conditional, gain))
        V = 1 - np.divide(Dx, D, out=np.ones_like(D), where=D > 0)
        columns = {"weight": weight, "M": marginal, "Mx": conditional, "D": D, "Dx": Dx, "V": V, "Vw": Vw}
        return pd.DataFrame(columns, pd.Index(time, name="time"), copy=True)

    def plot(self, ax: plots.Axes | None = None, **style: object) -> plots.Axes:
        """D, Dx, V and Vw against the length of follow-up. Returns the axes."""
        return plots.variation(self.curve(), ax, style)

    def _blocks(self) -> list[str | pd.DataFrame]:
        table = pd.DataFrame({name: [getattr(self, name)] for name in _MEASURES}, [""])
        shrunk = "" if self.shrinkage == 1 else f", with shrinkage {self.shrinkage:.3f}"
        return [f"Explained variation{shrunk}", table]


def variation_result(found: core.ExplainedVariation, shrinkage: float = 1.0) -> ExplainedVariation:
    accuracy = [values[found.curve.weight > 0] for values in found.curve]
    measures = {name: float(getattr(found, name)) for name in _MEASURES}
    return ExplainedVariation(**measures, error_bound=float(found.error_bound), shrinkage=shrinkage, _accuracy=accuracy)


def checked_follow_up(
    found: ExplainedVariation, predictor: Predictor, frame: ModelFrame, extend: bool
) -> ExplainedVariation:
    """The measures of new rows, unless the curves' unknown course past their follow-up could move Dx by `SLACK`."""
    paths = Paths(frame.as_new_rows())
    return _within_ends(found, frame, ends_of(predictor, paths), lambda: survival_at_ends(predictor, paths), extend)


def _within_ends(
    found: ExplainedVariation,
    frame: ModelFrame,
    ends: np.ndarray,
    last_survival: Callable[[], np.ndarray],
    extend: bool,
) -> ExplainedVariation:
    check_option("extend", extend, (False, True))
    time, weight, *_ = found._accuracy
    if extend or ends.min() >= time.max():
        return found
    later = 1 - np.append(0, np.cumsum(weight) / weight.sum())[np.searchsorted(time, ends, "right")]
    if np.average(later * last_survival(), weights=frame.case_weights) > SLACK:
        raise ValueError(
            f"The rows have events up to {time.max():g}, but their curves end as early as {ends.min():g}. Give "
            "tau= that time or an earlier one; or extend=True, which takes it that no event would have come later."
        )
    return found


def explained_variation(
    formula: str,
    data: Table,
    curves: Curves | Numbers,
    times: Numbers | None = None,
    *,
    tau: float | None = None,
    weights: Weights | None = None,
    grid: str = "deaths",
    extend: bool = False,
) -> ExplainedVariation:
    """Schemper and Henderson's measures of any model's predicted curves, which are read as steps.

    Args:
        formula: the response, as in "Surv(time, status) ~ 1". The model's own will do: its terms are not read.
        curves: `Curves`, or an array of rows x `times`, with one curve for each row of `data`.
        extend: hold curves level past their last time. By default rows that are followed well past it are refused.

    `tau` and `grid` are as in `CoxModel.explained_variation`, and `weights` are those of the rows.

    >>> import survjax as sj
    >>> data = sj.datasets.load("veteran")
    >>> curves = sj.coxph("Surv(time, status) ~ karno", data).predict_survival(data)
    >>> round(sj.explained_variation("Surv(time, status) ~ 1", data, curves).V, 2)
    0.17
    """
    response = formula.partition("~")[0] + "~ 1" if isinstance(formula, str) else formula
    frame = followed_to(build_frame(response, data, weights), tau)
    if isinstance(curves, Curves):
        times, curves = curves.times, curves.estimate
    elif times is None:
        raise TypeError("curves must be a result of predict_survival, or an array that comes with its times.")
    times, survival = read_requested_times(times), np.asarray(curves, float)
    if survival.shape != (len(frame.kept), len(times)):
        raise ValueError(
            f"curves has shape {survival.shape}, but there are {len(frame.kept):,} rows and {len(times):,} times."
        )
    check_size(*survival.shape)
    order = np.argsort(times)
    survival = survival[np.ix_(frame.kept, order)]
    times, known = frame.snapped(times[order]), np.isfinite(survival).sum(axis=1)
    last = survival[np.arange(len(frame)), known - 1]
    survival = np.where(np.arange(len(times)) < known[:, None], survival, last[:, None])  # NaN past its follow-up
    if not ((survival >= 0) & (survival <= 1)).all() or (np.diff(survival) > 1e-6).any():
        raise ValueError(
            "curves must hold survival probabilities from 0 to 1 that never rise, with none missing but at a curve's "
            "end. Leave out the rows that have no curve."
        )
    return _within_ends(
        variation_of_curves(frame, survival, times, grid), frame, times[known - 1], lambda: last, extend
    )


def variation_of_curves(frame: ModelFrame, survival: np.ndarray, times: np.ndarray, grid: str) -> ExplainedVariation:
    """Of a curve for each row, at rising times."""
    size = padded_size(len(frame), snug=True)
    risk = padded_risk_sets(size, frame.time, frame.status)
    weights = pad(frame.case_weights, size)
    return variation_result(run(core.curve_variation, pad_rows(survival, size), times, risk, weights, grid=grid))

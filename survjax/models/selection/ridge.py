"""The choice of a ridge penalty by cvl."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax.core.cox.refits.leave_out import METHODS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import has_maximum
from survjax.core.penalised.reduction import reduced
from survjax.frames.inputs import FoldChoice, Numbers, PerRow, Subjects, Table, Weights
from survjax.frames.rows.folds import Folds, named_folds, read_folds
from survjax.messages import show, warn
from survjax.models.cox.crossval import cvl_of
from survjax.models.cox.folds import wide_contributions
from survjax.models.cox.model import CoxModel, fit_frame
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.sample import pad, padded_sample
from survjax.models.selection.forward import candidates
from survjax.printing import Printable
from survjax.runtime.jobs import progress_bar

_WIDE_FROM = 50  # columns; and at least one for every four rows
_SPACING, _USUAL_TRIES = 1.5, 24


@dataclass(frozen=True, repr=False, eq=False)
class RidgeSelection(Printable):
    """The penalty `ridge` with the highest cvl, its `fit`, and in `table` every penalty that was tried."""

    fit: CoxModel
    ridge: float
    table: pd.DataFrame

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [f"Ridge penalty chosen by cvl: {self.ridge:.4g}", *self.fit._blocks()]


def select_ridge(
    formula: str,
    data: Table,
    penalties: Numbers | None = None,
    *,
    scale: bool = False,
    method: str = "exact",
    folds: FoldChoice | None = None,
    seed: int = 0,
    ties: str = "efron",
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    id: Subjects | None = None,
    progress: bool | None = None,
) -> RidgeSelection:
    """Choose a ridge penalty by cvl: among `penalties`, or by a search on the log scale.

    With `scale`, each column's penalty is multiplied by its variance, as if the columns were standardised. With more
    columns than rows, the search runs on as many columns as rows, which gives the same fits.

    Args:
        method, folds, seed: as in `CoxModel.cross_validate`.

    The others are as in `coxph`.

    >>> import survjax as sj
    >>> chosen = sj.select_ridge("Surv(time, status) ~ age + karno", sj.datasets.load("veteran"), [1, 1e3, 1e6])
    >>> chosen.ridge
    1000.0
    """
    check_option("method", method, METHODS)
    frame = candidates(formula, data, ties, weights, cluster, id)
    held_out = read_folds(frame, named_folds(folds, data, frame), seed)
    centred = frame.X - np.average(frame.X, 0, frame.weights)
    variance = np.average(centred**2, 0, frame.weights) * (np.ptp(frame.X, axis=0) > 0)
    if not variance.any():
        raise ValueError(f"{show(frame.names)} is constant, so there is nothing to fit. Check the columns.")
    factor = variance if scale else np.ones_like(variance)
    n, p = frame.X.shape
    tried = {}
    searched = frame
    own_factor = factor
    is_wide = p >= max(_WIDE_FROM, n / 4) and method in ("exact", "one-step")
    if p > n:
        columns = reduced(centred.T[variance > 0], factor[variance > 0]).XT
        searched = frame.with_matrix(columns.T, map(str, range(len(columns))))
        own_factor = np.ones(len(columns))
    total = _USUAL_TRIES if penalties is None else np.size(penalties)
    with progress_bar(total, 3 * total * len(held_out.labels) * searched.X.size, progress, "penalties") as advance:

        def cvl(penalty: float) -> float:
            state = fit_state(searched, ties, penalty * own_factor)
            value = _wide_cvl(state, held_out, method) if is_wide else cvl_of(state, method, held_out)
            tried[penalty] = {"df": state.df, "loglik": float(state.solution.value), "cvl": value}
            advance(1)
            return float(np.nan_to_num(value, nan=-1e300))

        if penalties is None:
            # A penalty equal to a column's information halves its coefficient.
            information = np.log(frame.case_weights @ frame.status * (variance[variance > 0] / factor[variance > 0]))
            _search(cvl, np.arange(information.min() - 9, information.max() + 8, _SPACING), is_wide)
        else:
            for penalty in np.ravel(penalties):
                cvl(float(penalty))
        advance(total)
    table = pd.DataFrame(
        list(tried.values()), pd.Index(list(tried), name="ridge"), ["df", "loglik", "cvl"]
    ).sort_index()
    if table["cvl"].isna().all():
        raise ValueError("No penalty gave a fit in every fold. Give larger penalties.")
    if table["cvl"].isna().any():
        warn(f"A fold failed at the penalty {show(table.index[table['cvl'].isna()])}, which was passed over.")
    best = float(table["cvl"].idxmax())
    return RidgeSelection(fit_frame(frame, ties, best * factor), best, table)


def _search(cvl: Callable[[float], float], grid: np.ndarray, is_wide: bool) -> None:
    """Try a grid of log penalties, then close in on its best. A wide model's smallest ones are slow, and never win."""
    from scipy.optimize import minimize_scalar

    values: dict[float, float] = {}
    for place in grid[::-1]:
        values[place] = cvl(float(np.exp(place)))
        if is_wide and values[place] < max(values.values()) - 20:
            break
    peak = max(values, key=values.__getitem__)
    bounds = peak - _SPACING, peak + _SPACING
    minimize_scalar(lambda place: -cvl(float(np.exp(place))), bounds=bounds, options={"xatol": 0.01})


def _wide_cvl(state: CoxState, folds: Folds, method: str) -> float:
    if not has_maximum(state.solution.status):
        return np.nan
    sample = padded_sample(state.frame, snug=True)
    order = sample.risk.order
    labels = pad(folds.codes.astype(np.int32), len(order), -1)[order]
    eta = pad(state.eta, len(order))[order]
    XT = sample.XT[:, order] - state.centre[:, None]
    rows = sample._replace(weights=sample.weights[order])
    return float(wide_contributions(XT, state.ridge, eta, rows, labels, state.row_ties, method == "exact").sum())

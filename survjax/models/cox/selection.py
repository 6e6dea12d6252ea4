"""Searches for a Cox model: forward selection of terms, and the choice of a ridge penalty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.core.risk.terms import TIES
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.messages import show, warn
from survjax.models.common.display import Printable
from survjax.models.common.distributions import chi2_p
from survjax.models.common.options import wants_robust
from survjax.models.common.sample import case_weights
from survjax.models.cox.crossval import quiet_cross_validate
from survjax.models.cox.model import CoxModel, fit_frame
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.resampling.units import Folds, read_folds

CRITERIA = ("cvl", "aic", "likelihood-ratio")


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Printable):
    """The chosen `fit`, the `terms` in order of entry, and in `table` every candidate of every step."""

    fit: CoxModel
    terms: tuple[str, ...]
    table: pd.DataFrame

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [f"Selected: {self.fit.formula}", self.table.set_index("term")]


def _cvl(state: CoxState, method: str, folds: Folds) -> float:
    if state.solution.status not in (Status.CONVERGED, Status.SINGULAR):
        return np.nan
    return quiet_cross_validate(state, state.solution.covariance, method, folds, True, None).cvl


def _frame(formula: str, data: Any, ties: str, weights: Any, cluster: Any) -> ModelFrame:
    check_option("ties", ties, TIES)
    frame = build_frame(formula, data, weights, cluster)
    require_events(frame)
    if not frame.names:
        raise ValueError("The formula has no terms to choose from. List the candidates on its right side.")
    return frame


def forward_select(
    formula: str,
    data: Any,
    criterion: str = "cvl",
    *,
    alpha: float = 0.05,
    method: str = "exact",
    folds: Any = None,
    seed: int = 0,
    ties: str = "efron",
    weights: Any = None,
    cluster: Any = None,
) -> Selection:
    """Add the formula's best term while it raises "cvl" or "aic", or its "likelihood-ratio" p-value is below `alpha`.

    All models use the rows that are complete in every candidate. An interaction waits for its main effects.
    """
    check_option("criterion", criterion, CRITERIA)
    frame = _frame(formula, data, ties, weights, cluster)
    if (robust := wants_robust(frame, None)) and criterion != "cvl":
        raise ValueError(f"{criterion!r} assumes independent rows, with no clusters or fractional weights. Use 'cvl'.")
    parsed, held_out = frame.coding.formula, read_folds(frame, folds, seed) if criterion == "cvl" else None

    def measure(terms: list) -> dict[str, Any]:
        state = fit_state(frame.with_terms(terms), ties)
        loglik = float(state.solution.value)
        measures = {"df": state.df, "loglik": loglik, "aic": loglik - state.df}
        return measures if held_out is None else measures | {"cvl": _cvl(state, method, held_out)}

    chosen: list[tuple[str, ...]] = []
    current, rows = measure([]), []
    while waiting := [term for term in parsed.terms if term not in chosen]:
        ready = [term for term in waiting if not any(set(other) < set(term) for other in waiting)]
        trials = [measure([*chosen, term]) for term in ready]
        p_values = [chi2_p(2 * (trial["loglik"] - current["loglik"]), trial["df"] - current["df"]) for trial in trials]
        if criterion == "likelihood-ratio":
            with np.errstate(divide="ignore"):
                gains = np.log(alpha) - np.log(p_values)
        else:
            gains = np.array([trial[criterion] - current[criterion] for trial in trials])
        gains[[trial["df"] == current["df"] for trial in trials]] = 0
        # p-values can underflow to the same zero.
        best = np.lexsort(([-trial["aic"] for trial in trials], -np.nan_to_num(gains, nan=-np.inf)))[0]
        for k, term in enumerate(ready):
            head = {"step": len(chosen) + 1, "term": parsed.label(":".join(term))}
            rows.append(
                head
                | trials[k]
                | {"p_value": np.nan if robust else p_values[k], "entered": bool(k == best and gains[k] > 0)}
            )
        if not gains[best] > 0:
            break
        chosen, current = [*chosen, ready[best]], trials[best]
    table = pd.DataFrame(rows)
    if held_out and table["cvl"].isna().any():
        warn(f"A fold failed with {show(table['term'][table['cvl'].isna()].unique())}, which was passed over.")
    return Selection(fit_frame(frame.with_terms(chosen), ties), tuple(table["term"][table["entered"]]), table)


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
    data: Any,
    penalties: Any = None,
    *,
    scale: bool = False,
    method: str = "exact",
    folds: Any = None,
    seed: int = 0,
    ties: str = "efron",
    weights: Any = None,
    cluster: Any = None,
) -> RidgeSelection:
    """Choose a ridge penalty by cvl: among `penalties`, or by a search on the log scale.

    With `scale`, each column's penalty is multiplied by its variance, as if the columns were standardised.
    """
    frame = _frame(formula, data, ties, weights, cluster)
    held_out, centred = read_folds(frame, folds, seed), frame.X - np.average(frame.X, 0, frame.weights)
    variance = np.average(centred**2, 0, frame.weights) * (np.ptp(frame.X, axis=0) > 0)
    factor, tried = variance if scale else np.ones_like(variance), {}

    def cvl(penalty: float) -> float:
        state = fit_state(frame, ties, penalty * factor)
        tried[penalty] = {"df": state.df, "loglik": float(state.solution.value), "cvl": _cvl(state, method, held_out)}
        return float(np.nan_to_num(tried[penalty]["cvl"], nan=-1e300))

    if penalties is None:
        from scipy.optimize import minimize_scalar

        # A penalty equal to a column's information halves its coefficient.
        information = np.log(case_weights(frame) @ frame.status * (variance[variance > 0] / factor[variance > 0]))
        grid = np.arange(information.min() - 9, information.max() + 8, 1.5)
        peak = grid[np.argmax([cvl(float(np.exp(value))) for value in grid])]
        minimize_scalar(
            lambda value: -cvl(float(np.exp(value))), bounds=(peak - 1.5, peak + 1.5), options={"xatol": 0.01}
        )
    else:
        for penalty in np.ravel(penalties):
            cvl(float(penalty))
    table = pd.DataFrame(
        list(tried.values()), pd.Index(list(tried), name="ridge"), ["df", "loglik", "cvl"]
    ).sort_index()
    if table["cvl"].isna().all():
        raise ValueError("No penalty gave a fit in every fold. Give larger penalties.")
    if table["cvl"].isna().any():
        warn(f"A fold failed at the penalty {show(table.index[table['cvl'].isna()])}, which was passed over.")
    best = float(table["cvl"].idxmax())
    return RidgeSelection(fit_frame(frame, ties, best * factor), best, table)

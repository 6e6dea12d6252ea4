"""Forward selection of a Cox model's terms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax.core.cox.refits.leave_out import METHODS
from survjax.core.inference.tails import chi2_p
from survjax.core.numerics.arrays import check_option
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import warn_of_no_effect
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.inputs import FoldChoice, PerRow, Subjects, Table, Weights
from survjax.frames.rows.folds import named_folds, read_folds
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.messages import show, warn
from survjax.models.cox.crossval import cvl_of
from survjax.models.cox.model import CoxModel, fit_frame
from survjax.models.cox.state import fit_state
from survjax.printing import Printable

CRITERIA = ("cvl", "aic", "likelihood-ratio")


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Printable):
    """The chosen `fit`, the `terms` in order of entry, and in `table` every candidate of every step."""

    fit: CoxModel
    terms: tuple[str, ...]
    table: pd.DataFrame

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [f"Selected: {self.fit.formula}", self.table.set_index("term")]


def candidates(
    formula: str, data: Table, ties: str, weights: Weights | None, cluster: PerRow | None, id: Subjects | None
) -> ModelFrame:
    """The frame of a search."""
    check_option("ties", ties, TIES)
    frame = with_subjects(build_frame(formula, data, weights, cluster), data, id)
    require_events(frame)
    if not frame.names:
        raise ValueError("The formula has no terms to choose from. List the candidates on its right side.")
    return frame


def forward_select(
    formula: str,
    data: Table,
    criterion: str = "cvl",
    *,
    alpha: float = 0.05,
    method: str = "exact",
    folds: FoldChoice | None = None,
    seed: int = 0,
    ties: str = "efron",
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    id: Subjects | None = None,
) -> Selection:
    """Add the formula's best term while it raises "cvl" or "aic", or its "likelihood-ratio" p-value is below `alpha`.

    All models use the rows that are complete in every candidate. An interaction waits for its main effects.

    This is the search of Verweij and van Houwelingen (1993).

    Args:
        method, folds, seed: as in `CoxModel.cross_validate`.

    The others are as in `coxph`.

    >>> import survjax as sj
    >>> sj.forward_select("Surv(time, status) ~ age + karno", sj.datasets.load("veteran")).terms
    ('karno',)
    """
    check_option("criterion", criterion, CRITERIA)
    check_option("method", method, METHODS)
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    warn_of_no_effect(
        f"with criterion={criterion!r}",
        alpha=criterion != "likelihood-ratio" and alpha != 0.05,
        method=criterion != "cvl" and method != "exact",
        folds=criterion != "cvl" and folds is not None,
    )
    frame = candidates(formula, data, ties, weights, cluster, id)
    if (robust := read_variance(frame, None)[1]) and criterion != "cvl":
        raise ValueError(f"{criterion!r} assumes independent rows, with no clusters or fractional weights. Use 'cvl'.")
    parsed = frame.coding.formula
    held_out = read_folds(frame, named_folds(folds, data, frame), seed) if criterion == "cvl" else None

    def measure(terms: list) -> dict[str, float]:
        state = fit_state(frame.with_terms(terms), ties)
        loglik = float(state.solution.value)
        measures = {"df": state.df, "loglik": loglik, "aic": loglik - state.df}
        return measures if held_out is None else measures | {"cvl": cvl_of(state, method, held_out)}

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
            outcome = {"p_value": np.nan if robust else p_values[k], "entered": bool(k == best and gains[k] > 0)}
            rows.append(head | trials[k] | outcome)
        if not gains[best] > 0:
            break
        chosen, current = [*chosen, ready[best]], trials[best]
    table = pd.DataFrame(rows)
    if held_out and table["cvl"].isna().any():
        warn(f"A fold failed with {show(table['term'][table['cvl'].isna()].unique())}, which was passed over.")
    fit = fit_frame(frame.with_terms(chosen), ties, has_ridge=False)
    return Selection(fit, tuple(table["term"][table["entered"]]), table)

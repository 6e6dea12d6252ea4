"""`censoring_weights`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program
from survjax.core.numerics.arrays import check_option
from survjax.core.risk.terms import TIES
from survjax.core.weights.programs import by_cox, cox_at, product
from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerRow, Table, Weights
from survjax.frames.rows.subjects import history_faults
from survjax.frames.table import find_column, read_column
from survjax.messages import show, show_rows, warn
from survjax.models.sample import pad, padded_risk_sets
from survjax.models.weights.logistic import fit_logistic
from survjax.models.weights.reading import columns_read, numerator_of, weights_frame
from survjax.models.weights.result import EstimatedWeights, Factor, assembled, with_given
from survjax.models.weights.source import Source
from survjax.runtime.programs import run

_WITHIN_A_ROW, _NEAR = 0.05, 0.01
_SPLIT = "A weight holds for a whole row, so split the follow-up into shorter rows with split_intervals."


def censoring_weights(
    formula: str,
    data: Table,
    id: PerRow,
    model: str = "cox",
    *,
    stabilize: bool | str = False,
    truncate: float | None = None,
    ties: str | None = None,
    weights: Weights | None = None,
) -> EstimatedWeights:
    """Inverse probability of censoring weights for (start, stop] rows (Robins and Finkelstein 2000).

    A row's weight is one over the probability that its subject is still uncensored at its start. Give the result as
    `weights=` of a fit to the same rows, whose standard errors then allow for the estimation.

    Args:
        formula: such as "Surv(start, stop, lost) ~ age + cd4", where `lost` marks the rows that end in censoring. The
            covariates may change from row to row. A Cox model may have strata().
        id: the subjects.
        model: "cox"; or "logistic", the pooled model of intervals of one length, which needs its own terms of time.
        ties: of the Cox model: "efron", the default, or "breslow".
        stabilize, truncate, weights: as in `treatment_weights`.

    A subject whose last row ends otherwise, as in an event, is not at risk of censoring at that very time.
    Censorings at the very last time are the close of the study, and are left out of the model.

    >>> import survjax as sj
    >>> data = sj.datasets.load("gbsg").assign(lost=lambda own: 1 - own["status"])
    >>> rows = sj.split_intervals(data, range(30, 2700, 30), stop="rfstime", status="lost")
    >>> c = sj.censoring_weights("Surv(start, rfstime, lost) ~ age", rows, "pid", stabilize=True)
    >>> round(float(c.values.median()), 1)
    1.0
    """
    check_option("model", model, ("cox", "logistic"))
    check_option("ties", ties, (None, *TIES) if model == "cox" else (None,))
    if id is None or id is False:
        raise ValueError("Censoring weights build up over each subject's rows. Name the subjects with id=.")
    source, given, inner = with_given(Source.of(data, id), weights)
    frame = weights_frame(formula, source.table, given, True)
    subject = source.subject[frame.kept]
    if frame.start is None or np.bincount(subject).max() == 1:
        raise ValueError(f"Censoring weights need several Surv(start, stop, censored) rows a subject. {_SPLIT}")
    if fault := history_faults(subject, np.asarray(source.labels), frame):
        raise ValueError(
            f"{fault.replace('a failure', 'its censoring')} The response must mark only the last row of a subject "
            "who is censored."
        )
    if not frame.status[frame.time < frame.time.max()].any():
        raise ValueError(
            "No row ends in censoring before the study closes, so no weights are needed. The "
            "response must mark such rows."
        )
    starts = _starts(source, frame)
    order, continues = source.in_order(starts)
    is_last = np.empty(len(order), bool)
    is_last[order] = np.append(~continues[1:], True)
    # Those who are censored when the study closes enter no weight, and would hide who drops out.
    is_lost = frame.status & (frame.time < frame.time.max())
    ends_otherwise = is_last[frame.kept] & ~is_lost

    def fitted(own: ModelFrame) -> tuple[Program, pd.DataFrame]:
        if model == "cox":
            return _cox(source, replace(own, status=is_lost), ends_otherwise, ties or "efron")
        if own.strata is not None:
            raise ValueError("The logistic model takes no strata(). Give the factor as a term.")
        fit = fit_logistic(source, own, ~ends_otherwise, is_lost, 2)
        return fit.program(), fit.table(own, pd.Index(["censored"]))

    (own, coef), top = fitted(frame), numerator_of(frame, stabilize, source.table, given)
    plain, lacks = source.accumulated(own, ~frame.kept & (given != 0), starts, True)
    source, known = source.reading(columns_read(frame, top)), np.where(lacks, np.nan, 1)
    title = f"Censoring weights from a {'Cox' if model == 'cox' else 'pooled logistic'} model"
    title += f"{', stabilised' * (top is not None)}: {formula}"
    factors = *inner, Factor("censoring weights", title, coef, is_lost=source.spread(frame.status, frame.kept))
    if top is None:
        found = assembled(source, plain, known, factors)
    else:
        both = source.accumulated(Program(product, ((own,), (fitted(top)[0],))), lacks, starts, True)[0]
        found = assembled(source, both, known, factors)
    if (is_large := found.values.to_numpy() > given / _NEAR).any():
        warn(
            f"The weight is over {1 / _NEAR:g} in {show_rows(source.table.index, is_large)}, since almost all like "
            "them are censored by then. Intervals may be too narrow. End the follow-up sooner, or use stabilize=True."
        )
    return found if truncate is None else found.truncate(truncate)


def _starts(source: Source, frame: ModelFrame) -> np.ndarray:
    """Of all the table's rows. One that has none is put first, so that its subject has no weights."""
    formula = frame.coding.formula
    columns = {name: read_column(find_column(source.table, name)) for name in formula.variables(formula.response[0])}
    found = Evaluator(formula, columns, source.table.index).numbers(formula.response[0], allow_missing=True)
    return np.nan_to_num(found, nan=-np.inf)


def _cox(source: Source, frame: ModelFrame, ends_otherwise: np.ndarray, ties: str) -> tuple[Program, pd.DataFrame]:
    """A row that the frame lacks has a weight of zero, and stands where the first row does."""
    assert frame.start is not None
    rows = np.maximum(np.cumsum(frame.kept) - 1, 0) * frame.kept
    stop = np.where(ends_otherwise, np.nextafter(frame.time, -np.inf), frame.time)
    strata = None if frame.strata is None else frame.strata[rows]
    risk = padded_risk_sets(source.size, stop[rows], frame.status[rows] & frame.kept, frame.start[rows], strata)
    shared = source.counted(frame.kept), source.spread(frame.X.T, frame.kept), risk, ties
    hazards, found = run(cox_at, pad(np.ones(source.n_subjects), source.room), *shared, None)
    if np.isnan(hazards).any():
        raise ValueError("The model of censoring did not converge. Use fewer terms, or look for extreme values.")
    if found.aliased.any():
        warn(
            f"{show(np.array(frame.names)[found.aliased])}: constant, or collinear with other columns, and so left out."
        )
    if ends_otherwise.any() and (within := hazards[np.flatnonzero(frame.kept)[ends_otherwise]].mean()) > _WITHIN_A_ROW:
        raise ValueError(
            f"The rows are too long: {-np.expm1(-within):.0%} of subjects like those who fail are censored within "
            f"their last row, and the limit is {_WITHIN_A_ROW:.0%}. {_SPLIT}"
        )
    coef = pd.DataFrame({"censored": np.where(found.aliased, np.nan, found.coef)}, list(frame.names))
    return Program(by_cox, (*shared, found.coef)), coef

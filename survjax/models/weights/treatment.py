"""`treatment_weights`."""

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program
from survjax.core.numerics.arrays import check_option
from survjax.core.weights.programs import product
from survjax.core.weights.treatment import ESTIMANDS
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label, PerRow, Table, Weights
from survjax.frames.levels import as_factor, find_levels, used_levels
from survjax.frames.table import as_numbers, read_argument
from survjax.messages import each_subject, show, show_rows, warn
from survjax.models.weights.balance import CERTAIN, Assignment, covariates_of
from survjax.models.weights.logistic import fit_logistic
from survjax.models.weights.reading import ONES, columns_read, numerator_of, weights_frame
from survjax.models.weights.result import EstimatedWeights, Factor, assembled, with_given
from survjax.models.weights.source import Source

_MAX_ARMS, _NEAR = 10, 0.01


def treatment_weights(
    formula: str,
    data: Table,
    estimand: str = "ate",
    *,
    treated: Label | None = None,
    stabilize: bool | str = False,
    truncate: float | None = None,
    id: PerRow | None = None,
    time: PerRow | None = None,
    weights: Weights | None = None,
) -> EstimatedWeights:
    """Inverse probability of treatment weights, from a logistic model, or a multinomial one for more than two arms.

    Give the result as `weights=` of any fit, whose standard errors then allow for the estimation.

    Args:
        formula: such as "trt ~ age + sex".
        estimand: "ate" for the effect in everyone, "att" for that in the treated, or "overlap" for that in those who
            could get any treatment (Li and Li 2019).
        treated: their treatment. With two arms it is by default the second.
        stabilize: multiply by the probability of a row's own treatment: overall, or given a formula such as "~ sex",
            whose terms the outcome's model must then have.
        truncate: as the result's `truncate`.
        id: the subjects. The model is then of one row of each, and the weights fit any table that has that column.
        time: with `id`, when each row starts, for a treatment that changes. The model is then of all rows, and a row's
            weight is the product of its subject's so far (Robins, Hernán and Brumback 2000).
        weights: the rows' own, such as counts or `case_cohort_weights`. They weight the model, and multiply the result.

    >>> import survjax as sj
    >>> data = sj.datasets.load("rotterdam").query("nodes > 0")
    >>> w = sj.treatment_weights("hormon ~ age + chemo + log(nodes)", data, "att")
    >>> round(sj.coxph("Surv(dtime, death) ~ hormon", data, weights=w).hazard_ratio("hormon").estimate, 2)
    0.73
    """
    check_option("estimand", estimand, ESTIMANDS)
    if estimand != "ate" and (stabilize or time is not None):
        raise ValueError(f"stabilize= and time= go with estimand='ate'. Leave them out for {estimand!r}.")
    if time is not None and id is None:
        raise ValueError("time= orders each subject's rows, so it needs id=.")
    if not isinstance(formula, str) or not (sides := formula.partition("~"))[1] or not sides[0].strip():
        raise ValueError(
            f"The formula comes first, with the treatment on its left, as in 'trt ~ age'; not {formula!r}."
        )
    source, given, inner = with_given(Source.of(data, id).reading([time]), weights)

    table = source.table.assign(**{ONES: 1.0})
    frame = weights_frame(f"Surv({ONES}, {sides[0].strip()}) ~ {sides[2]}", table, given)
    arm, arms = _arms(frame, sides[0].strip().replace("`", ""))
    chosen, times = _treated(arms, treated, estimand), _times(source, time)
    is_used = np.ones(len(frame), bool) if times is not None else _one_row_each(source, frame, arm)
    fit = fit_logistic(source, frame, is_used, arm, len(arms))
    own = fit.program(estimand, chosen)
    if (top := numerator_of(frame, stabilize, table, given)) is not None:
        own = Program(product, ((own,), (fit_logistic(source, top, is_used, arm, len(arms)).program(),)))
    lacks = ~frame.kept & (given != 0)
    if source.labels is not None and len(source.labels) < len(given):
        if times is None:  # the row that the model has comes first
            times = 1.0 - source.spread(is_used, frame.kept)[: len(given)]
            lacks = np.bincount(source.subject, 1 - times)[source.subject] == 0
        own, lacks = source.accumulated(own, lacks & (given != 0), times, False)
    rows = np.flatnonzero(frame.kept)[is_used]
    parts = covariates_of(frame)[is_used], arm[is_used], arms, fit.probabilities[is_used], given[rows]
    assignment = Assignment(rows, *parts, estimand, chosen, time is not None, top is not None)
    _report_overlap(
        assignment, source.table.index[rows], np.reshape(fit.found.infinite, (len(arms) - 1, -1))[:, 1:], frame
    )
    title = f"Treatment weights for the {'overlap population' if estimand == 'overlap' else estimand.upper()}"
    title += f"{', stabilised' * (top is not None)}{', over time' * (time is not None)}: {formula}"
    factor = Factor("treatment weights", title, fit.table(frame, arms[1:]), assignment)
    found = assembled(
        source.reading(name for name in columns_read(frame, top) if name != ONES),
        own,
        np.where(lacks, np.nan, 1),
        (*inner, factor),
    )
    return found if truncate is None else found.truncate(truncate)


def _arms(frame: ModelFrame, name: str) -> tuple[np.ndarray, pd.Index]:
    factor = used_levels(as_factor(frame.status))
    if not 1 < len(arms := pd.Index(list(factor.categories), name=name)) <= _MAX_ARMS:
        raise ValueError(
            f"{name!r} must have from 2 to {_MAX_ARMS} values, but has {show(arms)}. The treatment stands on the left "
            "of the formula; if it is a dose, group it."
        )
    is_whole = arms.dtype.kind == "f" and not (arms % 1).any()
    return factor.codes.astype(int), arms.astype(int) if is_whole else arms


def _treated(arms: pd.Index, treated: Label | None, estimand: str) -> int:
    if treated is None and (len(arms) == 2 or estimand != "att"):
        return 1
    if treated is None or (place := int(find_levels([treated], arms)[0])) < 0:
        raise ValueError(f"Give treated= as one of {show(arms, _MAX_ARMS)}, not {treated!r}.")
    if estimand != "att" and len(arms) > 2:
        raise ValueError("With more than two arms, treated= goes with estimand='att'.")
    return place


def _times(source: Source, time: PerRow | None) -> np.ndarray | None:
    if time is None:
        return None
    name, column = read_argument(source.table, "time", time)
    order, continues = source.in_order(times := as_numbers(column, name, source.table.index))
    if (repeats := continues & (np.diff(times[order], prepend=np.nan) == 0)).any():
        raise ValueError(
            f"A subject has one {name!r} twice, in {show_rows(source.table.index[order], repeats)}. Fix that."
        )
    return times


def _one_row_each(source: Source, frame: ModelFrame, arm: np.ndarray) -> np.ndarray:
    """Marks the first of each subject's rows, which must be alike."""
    if source.labels is None:
        return np.ones(len(frame), bool)
    subject = source.subject[frame.kept]
    _, first, place = np.unique(subject, return_index=True, return_inverse=True)
    columns = np.column_stack([arm, frame.X, frame.case_weights])
    if (differs := columns != columns[first[place]]).any():
        names = np.array(["the treatment", *map(repr, frame.names), "the weight"])[differs.any(axis=0)]
        raise ValueError(
            f"{each_subject(source.labels[np.unique(subject[differs.any(axis=1)])])} has rows that differ in "
            f"{', '.join(names[:4])}. For a treatment that changes, give time=. Otherwise give a table of the subjects "
            "at baseline, with id=."
        )
    return np.isin(np.arange(len(frame)), first)


def _report_overlap(own: Assignment, index: pd.Index, infinite: np.ndarray, frame: ModelFrame) -> None:
    """The estimand needs some chance of each arm for everyone whom it is about."""
    p, least = own.probabilities, own.probabilities.min(axis=1)
    names = show(np.array(frame.names, object)[infinite.any(axis=0)]) or "the covariates"
    if own.is_repeated:  # some decisions may be certain, as when a treatment is never stopped
        if (is_rare := p[np.arange(len(p)), own.arm] < _NEAR).any():
            warn(
                f"The treatment that was given has a probability under {_NEAR:g} in {show_rows(index, is_rare)}, whose "
                "weights may dominate. Use stabilize= or truncate=."
            )
        return
    chance = np.minimum(least / np.maximum(p[:, own.treated], 1e-300), 1) if own.estimand == "att" else least
    chance = np.where(p[:, own.treated] < _NEAR, 1, chance) if own.estimand == "att" and len(p.T) > 2 else chance
    is_certain = (least < CERTAIN) & infinite.any()
    if is_certain.all() or (own.estimand != "overlap" and (is_certain & (chance < CERTAIN)).any()):
        raise ValueError(
            f"{names} decides the treatment in {show_rows(index, is_certain)}, so nobody like them is in another arm "
            "and no weights can make up for that. Leave those rows out, merge sparse levels, or use estimand='overlap'."
        )
    if is_certain.any():
        warn(f"{names} decides the treatment in {show_rows(index, is_certain)}, which get no weight to speak of.")
    if own.estimand != "overlap" and (is_near := chance < _NEAR).any():
        warn(
            f"The arms overlap poorly: some treatment has a probability under {_NEAR:g} in "
            f"{show_rows(index, is_near)}. Intervals may then be too narrow. Look at plot(kind='overlap'), and "
            "consider estimand='overlap'."
        )

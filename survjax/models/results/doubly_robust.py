"""`standardize` with models of treatment and of censoring too."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survjax.core.inference.bands import INTERVALS
from survjax.core.inference.tails import critical_value
from survjax.core.multistate.augmented import Followed, Given, Models, OnGrid, Question, augmented_influence
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers, Settings
from survjax.frames.levels import level_codes
from survjax.frames.rows.estimation import Estimation
from survjax.frames.rows.population import read_values
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.subjects import require_subjects
from survjax.messages import show, show_rows, silenced, warn
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.reporting.standardized import Estimand, Standardized
from survjax.models.results.model import Model
from survjax.models.results.standardizing import Target, times_to_average
from survjax.models.results.validating import require_whole_model, rows_with_response
from survjax.models.sample import pad
from survjax.models.weights.censored import CensoringFit, fit_censoring, places_in
from survjax.models.weights.result import EstimatedWeights
from survjax.runtime.jobs import progress_bar
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_MAX_WORK = 5 * 10**9  # rows x distinct times x estimates


def doubly_robust(
    model: Model,
    target: Target,
    values: Settings,
    times: Numbers | None,
    treatment: EstimatedWeights | None,
    censoring: str | None,
    level: float,
    extend: bool,
    progress: bool | None,
) -> Standardized:
    """The errors are the derivatives of the whole analysis, through all three models."""
    quantity, frame = target.quantity, model.rows
    check_option("interval", target.interval, ("log", "plain") if quantity == "restricted_mean" else INTERVALS)
    critical_value(level)
    if not isinstance(treatment, EstimatedWeights) or censoring is None:
        raise ValueError(
            "A doubly robust estimate needs both treatment=, a result of treatment_weights, and censoring=, such as "
            "'~ trt + age'. If censoring depends on nothing, give '~ 1'."
        )
    require_whole_model(frame)
    model.require_maximum("standardise")
    parts, step = model.fitted.cox_parts()
    (profiles, labels), (own, table, places) = read_values(frame, values), treatment._for_augmenting(frame)
    inverse, sampling = _matched(model, treatment, table, places)
    arm, (name, *others) = own.arm[np.searchsorted(own.rows, places)], profiles[0]
    codes = level_codes(frame.variables[name], labels)[0]
    arms = np.array([arm[np.argmax(codes == k)] for k in range(len(labels))])
    if others or ((codes[:, None] == np.arange(len(arms))) != (arm[:, None] == arms)).any():
        raise ValueError(
            f"The weights are for {own.arms.name!r}, with the values {show(own.arms)}. Standardise over that."
        )
    lost = fit_censoring(replace(frame, kept=np.ones(len(frame), bool)), censoring, table)
    is_asked, times = times is not None, times_to_average(frame, times, quantity)
    known = FollowUp.of(labels, np.array([frame.time[arm == k].max(initial=0) for k in arms]), extend)
    if quantity == "restricted_mean":
        known.require(times, "the mean")
    horizons = frame.snapped(times)
    grid = np.unique(np.append(frame.time[frame.time <= horizons.max()], 0))
    if len(frame) * len(grid) * len(arms) * len(times) > _MAX_WORK:
        raise ValueError(
            f"Rows x distinct times x estimates is past the limit of {_MAX_WORK:.0e}. Ask for fewer times, or round "
            "the follow-up times, as to whole weeks."
        )
    size, cause = padded_size(len(frame)), target.wanted.cause
    place, is_case = np.searchsorted(grid, frame.time), frame.status > 0 if cause is None else frame.status == cause + 1
    place = np.where(place < len(grid), place, padded_size(len(grid)))
    seen = Followed(*(pad(own, size) for own in (frame.case_weights, place, frame.status == 0, is_case)))
    grid = np.pad(grid, (0, padded_size(len(grid)) - len(grid)), "edge")
    every = [OnGrid(rows, places_in(rows.sample, len(frame), grid)) for rows in (*(p.rows for p in parts), lost.rows())]
    models = Models(every[:-1], every[-1], _ties(lost, frame, grid), cause, step)

    estimates, errors = np.empty((len(arms), len(times))), []
    with progress_bar(estimates.size, 3 * estimates.size * size * len(grid), progress, "estimates") as advance:
        for k, profile in enumerate(profiles):
            with silenced():
                coded = [_given(part.frame.coding.new_rows(table.assign(**profile)), size) for part in parts]
            question = Question(
                grid, pad(inverse * (arm == arms[k]), size), coded, _given(lost.frame.as_new_rows(), size)
            )
            for j, horizon in enumerate(horizons):
                worth = np.maximum(horizon - grid, 0) if quantity == "restricted_mean" else 1.0 * (grid <= horizon)
                estimates[k, j], slopes = run(augmented_influence, question._replace(worth=worth), seen, models)
                direct, by_weight = (own[: len(frame), None] for own in slopes)
                errors.append(sampling.with_estimation(sampling.known_errors(direct), by_weight)[:, 0])
                advance(1)
    by_unit = np.reshape(errors, (*estimates.shape, -1))
    if (outside := (estimates < 0) | (estimates > (horizons if quantity == "restricted_mean" else 1) + 1e-9)).any():
        warn(
            f"At the time {show(times[outside.any(axis=0)].round(6))} an estimate is outside its range, as a doubly "
            "robust one can be with few events or large weights. Choose other times, or look at the weights."
        )
    estimates = (times if quantity == "restricted_mean" else 1) - estimates if target.is_complement else estimates
    [factor] = known.cut(times, [np.ones(estimates.shape)], is_asked)
    covariances = np.einsum("atu,btu->abt", by_unit, by_unit) * factor * factor[:, None]
    asked = (*profiles[0],), (*labels,), (*times.tolist(),), level, target.interval
    estimand = Estimand(quantity, target.title, *asked, "subjects", True)
    return Standardized(
        estimand, (estimates * factor)[None], covariances[None], model.complete_df, len(frame), model.estimates.t_df
    )


def _matched(
    model: Model, treatment: EstimatedWeights, table: pd.DataFrame, places: np.ndarray
) -> tuple[np.ndarray, Sampling]:
    """One over the probability of each fitted row's treatment, and how the rows and the weights' model were drawn."""
    frame, weigher, given = model.rows, treatment._model, treatment._source.given[places]
    if frame.estimation is not None or frame.start is not None:
        raise ValueError(
            "A doubly robust estimate needs a fit to one row a subject, from time 0, with no estimated weights."
        )
    require_subjects(frame)
    cure = "Estimate the weights from the fit's own table as it now is, or give both the same id=."
    try:
        with silenced():
            again = rows_with_response(model, table)
    except (KeyError, ValueError) as error:
        raise ValueError(f"The weights' table does not give the fit's rows: {error} {cure}") from error
    pairs = (again.time, frame.time), (again.X, frame.X)
    if len(again) != len(frame) or not all(np.allclose(*pair, 1e-7, 1e-12) for pair in pairs):
        raise ValueError(f"The fit's rows are not those that have the same labels in the weights' table. {cure}")
    if (lacking := np.isnan(values := treatment._values[places])).any():
        raise ValueError(f"There is no treatment weight in {show_rows(frame.index, lacking)}. Drop those from the fit.")
    if not np.allclose(given, frame.case_weights):
        raise ValueError("The fit and the treatment weights must be given the same weights=, or none.")
    estimation = Estimation(weigher, places, np.arange(weigher.n_subjects))
    estimation = estimation if frame.cluster is None else estimation.grouped(frame.cluster, "cluster")
    correction = None if Sampling(frame).is_jackknife else frame.correction
    return values / given, Sampling(replace(frame, estimation=estimation, weighed=places, correction=correction))


def _given(rows: NewRows, size: int) -> Given:
    if not rows.complete.all():
        raise ValueError(f"Under some treatment the model has no value for {show_rows(rows.index, ~rows.complete)}.")
    return Given(pad(rows.X.T, size), pad(rows.offset, size), pad(rows.stratum_codes.astype(np.int32), size))


def _ties(lost: CensoringFit, frame: ModelFrame, grid: np.ndarray) -> np.ndarray:
    """Strata x times: marks those at which several subjects are censored."""
    counts, rows = np.zeros((len(lost.frame.group_labels), len(grid))), (frame.status == 0) & (frame.time <= grid[-1])
    copies = 1 if frame.counts is None else frame.counts[rows]
    np.add.at(counts, (lost.frame.stratum_codes[rows], np.searchsorted(grid, frame.time[rows])), copies)
    return counts > 1

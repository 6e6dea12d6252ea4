"""`standardize`: the g-formula, from a model's `Predictor` and `Estimator`."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from survjax.core.inference.bands import INTERVALS
from survjax.core.inference.tails import critical_value
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers, PerRow, RowChoice, Settings, Subjects, Table
from survjax.frames.response import read_requested_times
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.population import Population, read_population, read_values
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, with_origin
from survjax.messages import show, show_rows, silenced, warn
from survjax.models.contracts.forecaster import Wanted
from survjax.models.contracts.predictor import Gradient, Predictor
from survjax.models.reporting.standardized import Estimand, Standardized
from survjax.models.results.model import Model
from survjax.models.results.predicting import prepare, shared_follow_up
from survjax.models.results.validating import require_whole_model
from survjax.runtime.jobs import progress_bar

_BLOCK_CELLS, _GRID = 8 * 10**6, 100


class Target(NamedTuple):
    """What is averaged."""

    quantity: str
    title: str
    wanted: Wanted
    interval: str
    is_complement: bool  # of the risk, as survival is


class Over(NamedTuple):
    """The population, as the user gave it."""

    data: Table | None
    weights: PerRow | None
    among: RowChoice | None
    id: Subjects | None


def standardized(
    model: Model,
    target: Target,
    values: Settings,
    times: Numbers | None,
    over: Over,
    level: float,
    extend: bool,
    progress: bool | None,
) -> Standardized:
    """The mean of the population's curves under each of the values, with their covariances."""
    quantity, interval = target.quantity, target.interval
    check_option("interval", interval, ("log", "plain") if quantity == "restricted_mean" else INTERVALS)
    critical_value(level)
    frame = model.rows
    require_whole_model(frame)
    model.require_maximum("standardise")
    if frame.jumps:
        raise ValueError("A jump() is not known at time zero, so these curves are no forecast. Fit without it.")
    profiles, labels = read_values(frame, values)
    is_asked, times = times is not None, times_to_average(frame, times, quantity)
    is_area = quantity == "restricted_mean"
    estimator, population = model.fitted, read_population(frame, *over)
    wanted = target.wanted._replace(estimates_only=estimator.has_influence_on_curves)
    predictor, paths = prepare(model, wanted, population.table.assign(**profiles[0]), None, None)
    if population.rows is None and paths.complete.any() and not paths.complete.all():
        warn(f"Dropped {show_rows(paths.labels, ~paths.complete)} with missing values from the average.")
        population = population.take(paths.complete)
    first = Paths(paths.rows.take(np.zeros(1, int)))
    del paths
    _refuse_aliased(model, population, profiles)
    groups = _each_given(model, population, profiles)
    known = shared_follow_up(model, predictor, groups, population.weights, times, extend)
    if is_area:
        known.require(times, "the mean")

    shares, count = population.weights / population.weights.sum(), len(profiles)
    estimates, covariances = np.empty((count, len(times))), np.empty((count, count, len(times)))
    width = 1 if is_area else max(_BLOCK_CELLS // (count * (len(frame) + len(shares))), 1)
    blocks = [slice(low, low + width) for low in range(0, len(times), width)]
    total, errors_of = count * len(blocks) * len(shares), None
    with progress_bar(total, total * predictor.cells(first, width), progress, "rows") as advance:
        for block in blocks:
            errors = []
            for k, profile in enumerate(profiles):
                with silenced() if block.start or not k else nullcontext():  # it has warned before
                    rows = _rows_given(model, population, profile)
                risks, gradient = predictor.averaged(rows, shares, times[block], is_area, advance)
                estimates[k, block] = shares @ risks
                risks -= estimates[k, block]
                risks *= shares[:, None]
                errors_of = errors_of or _errors(model, predictor, gradient.steps, wanted.cause, population)
                errors.append(errors_of(gradient, risks))
                for j, other in enumerate(errors):
                    covariances[k, j, block] = covariances[j, k, block] = np.einsum("et,et->t", errors[k], other)
    if target.is_complement:
        estimates = (times if is_area else 1) - estimates
    [factor] = known.cut(times, [np.ones((1, len(times)))], is_asked)
    estimates, covariances = estimates * factor, covariances * factor
    estimand = Estimand(
        quantity, target.title, (*profiles[0],), (*labels,), (*times.tolist(),), level, interval, population.name
    )
    return Standardized(
        estimand, estimates[None], covariances[None], model.complete_df, len(shares), model.estimates.t_df
    )


def times_to_average(frame: ModelFrame, times: Numbers | None, quantity: str) -> np.ndarray:
    if times is None and quantity == "restricted_mean":
        raise ValueError("A restricted mean needs a time to stop at, as in times=5.")
    if times is None:
        return np.linspace(0, frame.time.max(), _GRID + 1)
    if not (np.isfinite(times := read_requested_times(times)) & (times >= 0)).all():
        raise ValueError(f"The times must be finite and not negative, but are {show(times)}.")
    return times


def _rows_given(model: Model, population: Population, profile: dict[str, object]) -> NewRows:
    rows = model.coding.new_rows(population.table.assign(**profile))
    if not rows.complete.all():
        raise ValueError(
            f"With {profile}, the model has no value for {show_rows(rows.index, ~rows.complete)}. Choose values "
            "that it covers, and rows that are complete."
        )
    return rows


def _each_given(model: Model, population: Population, profiles: list[dict[str, object]]) -> Iterator[NewRows]:
    for profile in profiles:
        with silenced():  # the average itself says whatever there is to say of them
            rows = _rows_given(model, population, profile)
        yield rows


def _refuse_aliased(model: Model, population: Population, profiles: list[dict[str, object]]) -> None:
    null_space, lone = with_origin(model.estimates.null_space)[model.labels.columns], model.estimates.lone
    if not null_space.size and lone is None:
        return
    first = None
    for profile, rows in zip(profiles, _each_given(model, population, profiles)):
        first = rows.X if first is None else first
        gaps = rows.X - first
        if (abs(gaps @ null_space) > 1e-7 * abs(gaps) @ abs(null_space)).any():
            raise ValueError(f"The effect of {show(profile)} is aliased, so the data say nothing about it.")
        if lone is not None and gaps[:, np.append(lone, False)[model.labels.columns].any(axis=0)].any():
            raise ValueError(f"The effect of {show(profile)} rests on a single cluster. Fit without cluster=.")


def _errors(
    model: Model, predictor: Predictor, steps: Steps | None, cause: int | None, population: Population
) -> Callable[[Gradient, np.ndarray], np.ndarray]:
    """From a gradient and each subject's part in the average, to what each independent error does to that."""
    estimator, sampling, influence = model.fitted, Sampling(model.rows), None
    if estimator.has_influence_on_curves:
        influence = estimator.influence_on_curves(steps, cause)
    units = None if influence else estimator.units()
    rows, size = population.rows, len(model.rows)
    growth = 1.0 if rows is None else sampling.growth_of_mean(rows, population.weights)[:, None]

    def errors(gradient: Gradient, of_subjects: np.ndarray) -> np.ndarray:
        by_row = influence(gradient) if influence else np.zeros((size, of_subjects.shape[1]))
        others = []
        if rows is None:
            others.append(of_subjects / np.sqrt(population.weights)[:, None] if population.are_counts else of_subjects)
        else:
            by_row[rows if len(rows) < size else slice(None)] += growth * of_subjects
        if influence is None:
            others.append(predictor.errors_of(gradient))
        elif (bias := estimator.bias_errors()) is not None and len(bias):
            others.append(bias @ gradient.parameters)
        by_unit = sampling.errors(by_row, units)
        if sampling.is_jackknife and rows is not None:  # no refit has moved the weights of the average itself
            by_row = np.zeros_like(by_row)
            by_row[rows] = of_subjects
            by_unit = sampling.with_estimation(by_unit, by_row, units)
        return np.vstack([by_unit, *others]) if others else by_unit

    return errors

"""A model's curves set against the outcomes of its own rows, or of new ones."""

from dataclasses import replace

import numpy as np

from survjax.frames.causes import against_others, read_known_causes
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import Label, Names, Numbers, PerRow, Table, Weights
from survjax.frames.rows.horizons import followed_to, read_horizons
from survjax.messages import show
from survjax.models.contracts.forecaster import Wanted
from survjax.models.prediction.curves import check_size
from survjax.models.prediction.quantities import risks
from survjax.models.results.model import Model
from survjax.models.results.predicting import known_times, risks_of, shared_follow_up
from survjax.models.validation.result import Validation, validation
from survjax.models.validation.variation import ExplainedVariation, variation_of_curves
from survjax.models.weights.censored import CensoringFit


def require_whole_model(frame: ModelFrame | None) -> None:
    """One cause's own curves leave the other causes out, and so are not risks."""
    if frame is not None and frame.has_other_causes:
        raise ValueError(
            "This is one cause's part of a competing-risks fit, and its curves ignore the other causes. Use the "
            "whole fit, with cause= to validate it."
        )


def rows_with_response(
    model: Model, new: Table | None, weights: Weights | None = None, cluster: PerRow | None = None, causes: bool = False
) -> ModelFrame:
    """The new rows under the model's coding, or else the fitted ones."""
    if new is None:
        return model.rows
    coding, values = model.coding.without_clusters(), model.labels.cause_values
    specials = tuple(name for name, _ in coding.formula.specials)
    censored = (values.censored,) if values else ()
    text, causes = model.coding.formula.text, causes or values is not None
    return build_frame(text, new, weights, cluster, specials=specials, causes=causes, censored=censored, coding=coding)


def outcomes(
    model: Model, new: Table | None, cause: Label | None, weights: Weights | None, cluster: PerRow | None
) -> ModelFrame:
    """The rows to judge, with the status as 1 for the event and 2 for a competing one."""
    model.curves.check_outcomes(new is not None)
    causes, values = model.labels.causes, model.labels.cause_values
    if values is None:
        model.labels.number(cause)
        return rows_with_response(model, new, weights, cluster)
    if cause not in causes:
        raise ValueError(f"Give cause= as one of {show(causes, 20)}, not {cause!r}.")
    frame = rows_with_response(model, new, weights, cluster)
    if new is not None:
        frame, causes = read_known_causes(frame, new, values)
    return against_others(frame, causes, cause)


def followed(model: Model, tau: float | None, data: Table | None = None, weights: Weights | None = None) -> ModelFrame:
    """The rows whose variation is explained, with any failure as their event."""
    if data is None and weights is not None:
        raise ValueError("weights= goes with data=. The fitted rows keep the weights of the fit.")
    frame = outcomes(model, data, next(iter(model.labels.causes), None), weights, None)
    return followed_to(replace(frame, status=frame.status > 0), tau)


def validation_on(
    model: Model,
    frame: ModelFrame,
    times: Numbers,
    cause: Label | None,
    measures: Names | None,
    level: float,
    extend: bool,
    censoring: CensoringFit | None = None,
) -> Validation:
    """The measures of the model's risks for these `outcomes`."""
    require_whole_model(model.frame)
    horizons, rows = read_horizons(times, frame), frame.as_new_rows()
    predictor = model.curves.predictor(Wanted(cause=model.labels.chosen(cause), estimates_only=True))
    shared_follow_up(model, predictor, [rows], frame.case_weights, horizons, extend).require(horizons, "the risk")
    return validation(frame, risks(predictor, rows, known_times(model, horizons)), horizons, measures, level, censoring)


def variation_on(model: Model, frame: ModelFrame, grid: str = "deaths") -> ExplainedVariation:
    """Schemper and Henderson's measures of the model's curves, for these `followed` rows."""
    times = np.unique(frame.time)  # the measures read a curve at no others
    check_size(len(frame), len(times))
    return variation_of_curves(frame, 1 - risks_of(model, frame.as_new_rows(), times), times, grid)

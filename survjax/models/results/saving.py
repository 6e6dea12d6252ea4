"""The one saved form of a model, and the checks by which its file tells of no patient."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from survjax.core.curves.pooling import FEWEST
from survjax.core.numerics.arrays import check_option
from survjax.frames.inputs import Numbers
from survjax.frames.rows.horizons import read_times_to_save
from survjax.messages import warn
from survjax.models.contracts.forecaster import Kept
from survjax.models.inference.estimates import Estimates, unknown_covariance
from survjax.models.results.model import Model, Stored
from survjax.models.results.predicting import require_bands, risks_of
from survjax.models.results.validating import require_whole_model
from survjax.runtime.padding import thinning
from survjax.storage.coding import coding_to_json
from survjax.storage.document import numbers, write_document
from survjax.storage.small_cells import small_cells
from survjax.trees import Json

_CHECKED_ROWS, _MAX_ERROR, _MAX_RELATIVE_ERROR = 200, 0.01, 0.05


def save_model(model: Model, path: str | os.PathLike, times: Numbers | None, exact: bool, overwrite: bool) -> None:
    """Write the estimates, the coding and what the forecaster keeps."""
    require_whole_model(frame := model.frame)
    kept = Kept(None if times is None else read_times_to_save(times, frame), exact)
    check_option("exact", exact, (False, True))
    if exact and times is not None:
        raise ValueError("exact=True keeps every step of the baseline, so leave times= out.")
    if stored := model.stored:
        if times is not None:
            raise ValueError("A saved model is written as it is. To change its times, save the fit again.")
        if not (stored.is_pooled or exact):
            raise ValueError(
                "This model came from a file that may hold patients' values, and it has no rows by which to pool "
                "them. Save the fit again, or give exact=True to write it as it is."
            )
    else:
        require_bands(model, None)
        if not exact:
            _refuse_small_cells(model)
        stored = Stored("", len(model.rows), kept.times if model.curves.steps_in_time else None, not exact)
    saved = replace(model, forecaster=model.curves.for_file(kept), stored=stored)
    if kept.times is not None:
        _warn_of_coarseness(model, saved, kept.times)
    own = saved.curves.to_json() | model.inference.to_json(model.estimates)
    head = {"model": own.pop("model"), "formula": model.coding.formula.text, "n": stored.n, "times": stored.times}
    head |= {"pooled": True} if stored.is_pooled else {}
    shared = {"estimates": estimates_to_json(model.estimates), "coding": coding_to_json(model.coding)}
    write_document(path, head | shared | own, overwrite)


def _refuse_small_cells(model: Model) -> None:
    events = model.n_events
    if isinstance(events, pd.Series):
        cells = [f"the events of {cause}" for cause, count in events.items() if count < FEWEST]
    else:
        cells = ["the events"] * (events < FEWEST)
    if cells := cells + model.curves.small_cells() + small_cells(model.rows, model.coding, FEWEST):
        raise ValueError(
            f"Fewer than {FEWEST} patients make up {', and '.join(cells[:4])}, so the file would tell of them. "
            "Merge those with others; or give exact=True, and guard the file as you do the data."
        )


def _warn_of_coarseness(model: Model, saved: Model, grid: np.ndarray) -> None:
    frame = model.rows
    rows = frame.as_new_rows().take(thinning(len(frame), _CHECKED_ROWS))
    causes: Sequence[int | None] = list(range(len(model.labels.causes))) or [None]
    own = np.array([risks_of(model, rows, grid, k) for k in causes])
    gaps = np.abs([risks_of(saved, rows, grid, k) for k in causes] - own)
    means = gaps.mean(axis=1)
    relative = means / np.maximum(own.mean(axis=1), 1e-300)
    # Less than one patient's share is the steps' own noise.
    if (is_far := (means > _MAX_ERROR) | ((relative > _MAX_RELATIVE_ERROR) & (means > 1 / len(frame)))).any():
        warn(
            f"The coarse baseline moves risks by {means[is_far].max():.3f} on average, or by "
            f"{relative[is_far].max():.0%} of themselves. It is closest at times with {FEWEST} or more events "
            "between them, and as many at risk."
        )


def estimates_to_json(estimates: Estimates) -> Json:
    """The inverse of `read_estimates`. A fit with a coefficient that rests on one cluster is never saved."""
    content = estimates._asdict() | ({} if estimates.has_covariance else {"covariance": None})
    is_left_out = {"lone": True, "df": estimates.df is None, "t_df": np.isinf(estimates.t_df)}
    return {key: value for key, value in content.items() if not is_left_out.get(key)}


def read_estimates(stored: Json) -> Estimates:
    """Coefficients and their covariance from a file."""
    p = len(names := tuple(map(str, stored["names"])))
    aliased, infinite = (numbers(stored[key], p) != 0 for key in ("aliased", "infinite"))
    null_space = numbers(stored["null_space"], p, -1) if np.size(stored["null_space"]) else np.zeros((p, 0))
    covariance = (
        unknown_covariance(p) if stored["covariance"] is None else numbers(stored["covariance"], p, p, may_lack=True)
    )
    if np.isinf((coef := numbers(stored["coef"], p))[~infinite]).any():
        raise ValueError("a coefficient is infinite")
    if not (t_df := float(numbers(stored["t_df"])) if "t_df" in stored else np.inf) > 0:
        raise ValueError("its degrees of freedom are not positive")
    df = numbers(stored["df"], p) if "df" in stored else None
    return Estimates(names, coef, covariance, aliased, infinite, null_space, df, t_df)

"""How a model gets from new rows and times to its `Predictor`, and from that to `Curves`."""

from collections.abc import Callable, Iterable
from numbers import Real

import numpy as np
import pandas as pd

from survjax.core.inference.bands import Bands, log_bands, wald_bands
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.inputs import Numbers, PerRow, Table
from survjax.frames.life_tables import MAX_AGE
from survjax.frames.response import read_requested_times
from survjax.frames.rows.horizons import read_tau
from survjax.frames.rows.paths import Paths, read_paths
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps
from survjax.messages import show, warn
from survjax.models.contracts.forecaster import Wanted
from survjax.models.contracts.predictor import Predictor
from survjax.models.prediction.curves import Curves, Drawing, Layout, check_size
from survjax.models.prediction.follow_up import FollowUp, open_if_certain
from survjax.models.prediction.quantities import (
    by_blocks,
    discounted,
    end_of_mean,
    follow_up_of,
    quantile_table,
    restricted_means,
    risks,
    survival_of,
    with_first_event,
    within_follow_up,
)
from survjax.models.results.model import Model


def saved_times(model: Model) -> np.ndarray | None:
    """The only times at which the baseline is known, if it was saved so."""
    return model.stored.times if model.stored and model.curves.steps_in_time else None


def require_whole_baseline(model: Model) -> None:
    """Refuse a model that was saved for only some times."""
    if saved_times(model) is not None:
        raise ValueError("Medians, means and hazards need the whole baseline. Save the fit without times=.")


def known_times(model: Model, times: np.ndarray) -> np.ndarray:
    """The times, if the baseline is known at them."""
    if (saved := saved_times(model)) is None:
        return times
    nearest = saved[np.abs(times[:, None] - saved).argmin(axis=1)]
    if (unknown := (times > 0) & ~np.isclose(times, nearest, 1e-12, 0)).any():
        raise ValueError(
            f"The model was saved for the times {show(saved, 20)}, and has no baseline at "
            f"{show(times[unknown])}. Use those, or save the fit with more."
        )
    return np.where(times > 0, nearest, times)


def require_bands(model: Model, strata: np.ndarray | None, is_robust: bool = True) -> None:
    """Refuse curves whose robust errors would rest on a single cluster. Args: strata: theirs, or None for all."""
    frame, what = model.frame, None if model.estimates.lone is None else "A coefficient"
    if frame is not None and frame.strata is not None and is_robust and model.robust:
        is_lone = Sampling(frame).lone_groups(frame.strata)
        what = what or (
            "The baseline of a stratum" if is_lone[slice(None) if strata is None else strata].any() else None
        )
    if what:
        raise ValueError(
            f"{what} rests on a single cluster, so these curves have no robust interval. For the curves of those "
            "very clusters, fit without cluster=; for their average, use standardize."
        )


def prepare(
    model: Model, wanted: Wanted, new: Table | None, path: str | None, after: PerRow | None
) -> tuple[Predictor, Paths]:
    """The predictor for a job, and the new rows as it takes them."""
    check_option("robust", wanted.robust, (None, True, False))
    paths = read_paths(model.coding, new, path, after)
    since = None if paths.after is None else known_times(model, paths.after)
    paths = Paths(paths.rows, known_times(model, paths.starts), since)
    if not wanted.estimates_only:
        require_bands(model, paths.strata[paths.complete], wanted.robust is not False)
    predictor = model.curves.predictor(wanted._replace(paths=paths))
    return predictor, within_follow_up(predictor, paths) if predictor.fixed_end is None else paths


def rows_to_predict(model: Model, new: Table | None) -> NewRows:
    """The new rows, or else the fitted ones."""
    return model.rows.as_new_rows() if new is None else model.coding.new_rows(new)


def shared_follow_up(
    model: Model, predictor: Predictor, groups: Iterable[NewRows], weights: np.ndarray, times: np.ndarray, extend: bool
) -> FollowUp:
    """How far the weighted mean curve of each group of rows is known. A smooth model's goes on for ever."""
    steps, frame = predictor.shared_steps, model.frame
    end = np.inf if frame is None else frame.time.max()
    whose = ""
    if predictor.fixed_end is not None:
        end = predictor.fixed_end
    elif steps is not None and not model.coding.strata:
        end = steps.last_seen[0]
    elif steps is not None or not predictor.IS_SMOOTH:
        if not extend:
            end = min(end, *(end_of_mean(predictor, Paths(own), weights, times.max()) for own in groups))
        whose = " of some rows' curves" if steps is None else " of one of the strata"
    else:
        if times.max() > end * (1 + 1e-12) and not extend:
            warn(f"The fitted rows end at {end:g}, so later risks rest on the model's form alone. Check the times.")
        end = np.inf
    return FollowUp.of(pd.Index(["all"]), end, extend)._replace(whose=whose)


def layout_of(model: Model, steps: Steps | None, paths: Paths, given: Numbers | None) -> Layout:
    """The curves and their times: those that were given, or else every step, or a grid over the follow-up."""
    frame = model.frame
    given = saved_times(model) if given is None else given
    if given is not None:
        times = known_times(model, read_requested_times(given))
    elif steps is not None:
        times = steps.requested(None)
    elif frame is not None:
        times = np.linspace(0, frame.time.max(), 201)
    else:
        raise ValueError("This saved model does not know how long its follow-up was. Give the times.")
    check_size(len(paths), len(times))
    ends = None if steps is None else steps.last_seen[paths.strata]
    legends = paths.rows.legends if len(paths) > 1 else None
    drawing = Drawing(given is None and steps is not None, ends, legends, 0.0 if frame is None else frame.origin)
    return Layout(times, paths.labels, drawing)


def curves_of(
    model: Model,
    quantity: str,
    work: Callable[[Paths, np.ndarray], Bands],
    predictor: Predictor,
    paths: Paths,
    times: Numbers | None,
    extend: bool,
    progress: bool | None,
) -> Curves:
    """The curves of a quantity, which `work` gives for a block of paths at some times."""
    layout = layout_of(model, predictor.shared_steps, paths, times)
    if times is not None and ((layout.times > 0) & (layout.times < (unit := predictor.resolution))).any():
        warn(f"Times are recorded in units of {unit:g}, so within the first the curves and bands are a guess.")
    cells = predictor.cells(paths, len(layout.times))
    found = by_blocks(lambda block: work(block, layout.times[None]), paths, cells, progress)
    known = follow_up_of(predictor, paths, layout.times, extend)
    return layout.curves(model.labels.named(quantity).capitalize(), *known.cut(layout.times, found, times is not None))


def survival_curves(
    model: Model,
    wanted: Wanted,
    new: Table | None,
    times: Numbers | None,
    path: str | None,
    after: PerRow | None,
    level: float,
    interval: str,
    extend: bool,
    progress: bool | None,
) -> Curves:
    """As `predict_survival` gives them."""
    z = model.critical(level)
    predictor, paths = prepare(model, wanted, new, path, after)

    def work(block: Paths, times: np.ndarray) -> Bands:
        hazard = predictor.cumulative_hazard(block, times)
        # On R's scales a curve that has yet to move keeps R's limits, which are one point.
        return survival_of(
            with_first_event(hazard, predictor, block, times) if interval == "log-log" else hazard, z, interval
        )

    return curves_of(model, "survival", work, predictor, paths, times, extend, progress)


def risks_of(model: Model, rows: NewRows, times: np.ndarray, cause: int | None = None) -> np.ndarray:
    """The probability of the event, or of one cause, by each time: rows x times."""
    return risks(model.curves.predictor(Wanted(cause=cause, estimates_only=True)), rows, known_times(model, times))


def require_years(model: Model, option: str) -> None:
    """Refuse a yearly rate for times that cannot be years."""
    if model.frame is not None and (last := model.frame.time.max()) > MAX_AGE:
        raise ValueError(
            f"{option} needs time in years, but the times run to {last:g}. Fit Surv(days / 365.25, status)."
        )


def read_discount(model: Model, discount: float) -> float:
    """From a yearly rate to a continuous one."""
    if not isinstance(discount, Real) or not 0 <= float(discount) < 1:
        raise ValueError(f"discount must be a yearly rate from 0 to below 1, such as 0.035, not {discount!r}.")
    if discount:
        require_years(model, "discount=")
    return float(np.log1p(float(discount)))


def mean_times(
    model: Model,
    wanted: Wanted,
    new: Table | None,
    tau: float | None,
    path: str | None,
    after: PerRow | None,
    level: float,
    interval: str | None,
    discount: float,
    extend: bool,
    progress: bool | None,
) -> pd.DataFrame:
    """As `predict_mean` gives them."""
    check_option("interval", interval, (None, "plain", "log"))
    require_whole_baseline(model)
    predictor, paths = prepare(model, wanted._replace(joint=True), new, path, after)
    z, end, rate = model.critical(level), read_tau(tau), read_discount(model, discount)
    interval = interval or (None if wanted.cause is None else "log")
    if end < np.inf:
        follow_up_of(predictor, paths, end, extend).require(end, "the mean")
        found = restricted_means(predictor, paths, end, z, progress, rate)
        origin = np.clip(paths.since[:, 0], 0, end)
        most = origin + discounted(end - origin, rate) if rate else end
        found = found if wanted.cause is None else wald_bands(np.maximum(most - found.estimate, 0), found.se, z)
    else:
        found = predictor.whole_means(paths, z, progress, rate)
    if interval == "log" and (found.estimate < 0).any():
        raise ValueError("A negative mean has no logarithm. Use interval='plain'.")
    if interval is not None:
        found = (log_bands if interval == "log" else wald_bands)(found.estimate, found.se, z)
    if end < np.inf and predictor.shared_steps is not None:
        found = open_if_certain(found, 0, most)
    return quantile_table(found, paths.labels, 0.5).rename_axis(columns=model.labels.words.get("survival"))

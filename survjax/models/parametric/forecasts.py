"""What only a parametric model predicts: its parameters, differences of means, draws and lifetimes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.frames.arguments import read_count, read_seed
from survjax.frames.inputs import Label, Numbers, PerRow, Table
from survjax.frames.life_tables import LifeTable
from survjax.frames.profiles import Profile
from survjax.frames.response import read_requested_times, read_time_point
from survjax.frames.rows.horizons import read_tau
from survjax.frames.rows.paths import Paths, read_paths
from survjax.messages import Unavailable, show
from survjax.models.contracts.forecaster import Wanted
from survjax.models.inference.comparisons import differences_and_ratios, place_of_base
from survjax.models.parametric.estimator import ParametricEstimator
from survjax.models.parametric.extrapolation import Assumptions
from survjax.models.parametric.forecaster import ParametricForecaster
from survjax.models.prediction.curves import check_size
from survjax.models.prediction.quantities import by_blocks, times_reaching
from survjax.models.prediction.smooth import SmoothTimes
from survjax.models.results.model import Model
from survjax.models.results.predicting import prepare, read_discount, require_bands, require_years

Parametric: TypeAlias = Model[ParametricEstimator, ParametricForecaster]
NATURAL: dict[str, Callable] = {"identity": np.asarray, "log": np.exp, "logit": lambda x: np.exp(-np.logaddexp(0, -x))}


def _prepared(model: Parametric, new: Table | None, after: PerRow | None = None) -> tuple[SmoothTimes, Paths]:
    """For new rows, or else the fitted ones."""
    new = model.rows.variable_table() if new is None and model.frames else new
    return cast(tuple[SmoothTimes, Paths], prepare(model, Wanted(joint=True), new, None, after))


def parameters_of(model: Parametric, new: Table | None) -> pd.DataFrame:
    """As `ParametricModel.parameters`."""
    times, rows = model.curves.times, _prepared(model, new)[1].rows
    table = {
        name: NATURAL[link](own) for (name, link), own in zip(times.form.law.links.items(), times.predictors(rows))
    }
    if (spline := times.form.spline) is not None:
        if len(spline.varying):
            raise Unavailable("With varying= each column has a spline of its own. Use full_coef.")
        gammas = [table.pop("z"), *times.parameters[times.form.timed]]
        table = {f"gamma{k}": own for k, own in enumerate(gammas)} | table
    return pd.DataFrame(table, rows.index).where(np.tile(rows.complete[:, None], len(table)))


def cured_shares(model: Parametric, new: Table | None, level: float) -> pd.DataFrame:
    """As `ParametricModel.predict_cured`."""
    model.curves.require_the_fit("cured shares")
    if not (times := model.curves.times).form.law.cure:
        raise Unavailable(
            "This is no cure model. Fit it with cure='~ 1'; or for where its curve ends, predict at np.inf."
        )
    require_bands(model, None)
    intercept, columns, places = times.form.blocks[-1]
    coding = model.coding.for_columns(np.isin(np.arange(sum(times.form.widths)), np.r_[columns]))[0].unstratified()
    formula = coding.formula.without("strata", "offset")  # so that new rows need only the share's own columns
    kinds = {name: kind for name, kind in coding.kinds.items() if name in formula.predictors}
    new = model.rows.variable_table() if new is None and model.frames else new
    rows = read_paths(replace(coding, formula=formula, kinds=kinds), new).rows
    X, own = np.column_stack([np.ones(len(rows.X)), rows.X]), np.append(intercept, places)
    logit, se = np.where(rows.complete, X @ times.parameters[own], np.nan), np.linalg.norm(X @ times.root[own], axis=1)
    with np.errstate(invalid="ignore"):
        share, lower, upper = NATURAL["logit"](logit + np.outer([0, -1, 1], model.critical(level) * se))
    return pd.DataFrame({"estimate": share, "se": se * share * (1 - share), "lower": lower, "upper": upper}, rows.index)


def compared_means(
    model: Parametric,
    new: Table,
    tau: float | None,
    versus: Label | None,
    after: PerRow | None,
    discount: float,
    level: float,
) -> pd.DataFrame:
    """As `ParametricModel.compare_means`."""
    predictor, paths = _prepared(model, new, after)
    is_named = paths.rows.legends and (versus is None or versus not in paths.labels)
    labels = pd.Index(paths.rows.legends) if is_named else paths.labels
    means, slopes = predictor.areas(paths, read_tau(tau), read_discount(model, discount))
    if np.isinf(means).any():
        raise ValueError("Some never fail, or the tail is so long that a mean is infinite. Give tau= or population=.")
    base = place_of_base(labels, versus)
    mean, variance, shared = (own[None, :, None] for own in (means, np.sum(slopes**2, axis=1), slopes @ slopes[base]))
    table = differences_and_ratios((mean, variance, shared), labels, base, None, level, model.estimates.t_df)
    words = model.labels.words.get("survival")
    return table.rename_axis(columns=f"{words}, {table.columns.name}") if words else table


def _assuming(model: Parametric, **assumed: object) -> Parametric:
    if model.curves.times.is_signed:
        raise Unavailable("Waning and a population need times that are positive. Use another dist.")
    own = replace(model.curves, assumed=(model.curves.assumed or Assumptions())._replace(**assumed))  # type: ignore[arg-type]
    return replace(model, forecaster=own, labels=own.labels)


def with_population(model: Parametric, table: LifeTable, combine: str | None) -> Parametric:
    """As the result's method."""
    if not isinstance(table, LifeTable):
        raise TypeError("The population must be a life table. Read its rates with sj.life_table first.")
    check_option("combine", combine, (None, "add") if model.curves.is_relative else (None, "add", "floor"))
    require_years(model, "A life table")
    if (assumed := model.curves.assumed) and assumed.population:
        combine = combine or assumed.combine
    return _assuming(model, population=table, combine=combine or ("add" if model.curves.is_relative else "floor"))


def with_waning(model: Parametric, to: Profile, start: float, end: float | None) -> Parametric:
    """As the result's method."""
    if not isinstance(to, Mapping) or not to or set(to) - set(model.coding.variables) or any(map(np.ndim, to.values())):
        raise ValueError(
            f"Give one value for each variable whose effect wanes, among {show(model.coding.variables)}, as a dict."
        )
    if any(map(pd.isna, to.values())):
        raise ValueError(f"A value is missing in {to}. Give the one whose hazard every row comes to have.")
    if model.curves.assumed and model.curves.assumed.waned:
        raise ValueError("This model wanes already, and can do so once. Name all the variables in one call on the fit.")
    period = read_time_point(start, "start"), read_time_point(start if end is None else end, "end")
    if not 0 <= period[0] <= period[1] < np.inf:
        raise ValueError(
            f"An effect wanes from a start of 0 or more to a later, finite end, not from {start} to {end}."
        )
    return _assuming(model, waned=dict(to), period=period)


def draws_of(model: Parametric, estimate: pd.Series, count: int, seed: int) -> pd.DataFrame:
    """As `ParametricModel.draws`. With few clusters they are from the t distribution that its limits use."""
    model.require_maximum("draw parameters")
    if model.curves.infinite.any():
        raise ValueError("Cannot draw parameters: one of them is infinite. Fit a simpler family.")
    rng, root, df = np.random.default_rng(read_seed(seed)), model.curves.times.root, model.estimates.t_df
    check_size(count := read_count(count, "count", 10**7), len(root))
    errors = rng.standard_normal((count, root.shape[1])) @ root.T
    errors *= 1 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, (count, 1)))
    return pd.DataFrame(estimate.to_numpy() + errors, pd.RangeIndex(count, name="draw"), estimate.index)


@np.errstate(all="ignore")
def survival_of_draws(
    model: Parametric, estimate: pd.Series, draws: pd.DataFrame, new: Table | None, times: Numbers
) -> pd.DataFrame:
    """As `ParametricModel.predict_draws`."""
    if not isinstance(draws, pd.DataFrame) or set(draws) != set(estimate.index):
        raise ValueError(f"draws must be a table with the columns {show(estimate.index, 20)}, as draws() gives.")
    predictor, paths = cast(tuple[SmoothTimes, Paths], prepare(model, Wanted(), new, None, None))
    at = read_requested_times(times)
    check_size(len(draws) * len(paths), len(at))
    found = np.empty((len(draws), len(paths), len(at)))
    for own, values in zip(found, np.where(estimate.isna(), 0, draws[estimate.index])):
        own[:] = np.exp(-predictor.changed(parameters=values).cumulative_hazard(paths, at[None], False).estimate)
    found[:, ~paths.complete] = np.nan
    index = pd.MultiIndex.from_product([draws.index, paths.labels.to_flat_index()], names=["draw", "row"])
    return pd.DataFrame(found.reshape(-1, len(at)), index, pd.Index(at, name="time"))


def lifetimes(model: Parametric, new: Table | None, seed: int, after: PerRow | None) -> pd.Series:
    """As `ParametricModel.simulate`: when each row's cumulative hazard reaches an exponential draw."""
    (predictor, paths), rng = _prepared(model, new, after), np.random.default_rng(read_seed(seed))

    def work(block: Paths) -> list[np.ndarray]:
        target = rng.standard_exponential((len(block), 1))
        return [times_reaching(lambda at: predictor.cumulative_hazard(block, at, False).estimate, target)[:, 0]]

    return pd.Series(by_blocks(work, paths, predictor.cells(paths, 16))[0], paths.labels, name="time")

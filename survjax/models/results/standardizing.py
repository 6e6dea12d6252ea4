"""`standardize`: the g-formula, from a fit's `Predictor` and `Estimator`."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from survjax.core.inference.bands import INTERVALS
from survjax.core.inference.tails import critical_value
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.response import read_requested_times
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.population import Population, read_population, read_values
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, with_origin
from survjax.messages import show, show_rows, silenced, warn
from survjax.models.contracts import Estimator, Gradient, Predictor, Wanted
from survjax.models.inference.estimates import require_maximum
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.reporting.standardized import Estimand, Standardized
from survjax.models.results.fitted import Fitted
from survjax.models.results.predicting import Predicting
from survjax.models.results.predictive import require_whole_model
from survjax.runtime.jobs import progress_bar

_BLOCK_CELLS, _GRID = 8 * 10**6, 100


class Target(NamedTuple):
    """What is averaged."""

    quantity: str
    title: str
    cause: Any  # as `Wanted` has it
    number: int | None  # as the `Estimator` has it
    interval: str  # by default


class Averaging(Predicting, Fitted):
    """A fit whose predictions can be averaged over a population."""

    def _standardized(
        self,
        target: Target,
        values: Any,
        times: Any,
        over: tuple,
        level: float,
        interval: str | None,
        extend: bool,
        progress: bool | None,
    ) -> Standardized:
        """Args: over: the data, their weights, `among` and `id`."""
        quantity, cause = target.quantity, target.cause
        interval = interval or target.interval
        check_option("interval", interval, ("log", "plain") if quantity == "restricted_mean" else INTERVALS)
        critical_value(level)
        frame = self._fitted
        require_whole_model(frame)
        require_maximum(self._estimates, self._status, "standardise", self._HAS_RIDGE)
        if frame.jumps:
            raise ValueError("A jump() is not known at time zero, so these curves are no forecast. Fit without it.")
        profiles, labels = read_values(frame, values)
        is_asked, times = times is not None, self._times_to_average(times, quantity)
        is_area = quantity == "restricted_mean"
        estimator, population = self._estimator, read_population(frame, *over)
        wanted = Wanted(cause=cause, estimates_only=estimator.HAS_INFLUENCE_ON_CURVES)
        predictor, paths = self._prepare(wanted, population.table.assign(**profiles[0]), None, None)
        if population.rows is None and paths.complete.any() and not paths.complete.all():
            warn(f"Dropped {show_rows(paths.labels, ~paths.complete)} with missing values from the average.")
            population = population.take(paths.complete)
        first = Paths(paths.rows.take(np.zeros(1, int)))
        del paths
        self._refuse_aliased(population, profiles)
        groups = self._each_given(population, profiles)
        known = self._shared_follow_up(predictor, groups, population.weights, times, extend)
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
                        rows = self._rows_given(population, profile)
                    risks, gradient = predictor.averaged(rows, shares, times[block], is_area, advance)
                    estimates[k, block] = shares @ risks
                    risks -= estimates[k, block]
                    risks *= shares[:, None]
                    errors_of = errors_of or self._errors(
                        estimator, predictor, gradient.steps, target.number, population
                    )
                    errors.append(errors_of(gradient, risks))
                    for j, other in enumerate(errors):
                        covariances[k, j, block] = covariances[j, k, block] = np.einsum("et,et->t", errors[k], other)
        if cause is None and quantity != "risk":
            estimates = (times if is_area else 1) - estimates
        [factor] = known.cut(times, [np.ones((1, len(times)))], is_asked)
        estimates, covariances = estimates * factor, covariances * factor
        estimand = Estimand(
            quantity, target.title, (*profiles[0],), (*labels,), (*times.tolist(),), level, interval, population.name
        )
        return Standardized(
            estimand, estimates[None], covariances[None], self._complete_df, len(shares), self._estimates.t_df
        )

    def _times_to_average(self, times: Any, quantity: str) -> np.ndarray:
        if times is None and quantity == "restricted_mean":
            raise ValueError("A restricted mean needs a time to stop at, as in times=5.")
        if times is None:
            return np.linspace(0, self._fitted.time.max(), _GRID + 1)
        if not (np.isfinite(times := read_requested_times(times)) & (times >= 0)).all():
            raise ValueError(f"The times must be finite and not negative, but are {show(times)}.")
        return times

    def _rows_given(self, population: Population, profile: dict[str, Any]) -> NewRows:
        rows = self._coding.new_rows(population.table.assign(**profile))
        if not rows.complete.all():
            raise ValueError(
                f"With {profile}, the model has no value for {show_rows(rows.index, ~rows.complete)}. Choose values "
                "that it covers, and rows that are complete."
            )
        return rows

    def _each_given(self, population: Population, profiles: list[dict[str, Any]]) -> Iterator[NewRows]:
        for profile in profiles:
            with silenced():  # the average itself says whatever there is to say of them
                rows = self._rows_given(population, profile)
            yield rows

    def _refuse_aliased(self, population: Population, profiles: list[dict[str, Any]]) -> None:
        null_space, lone = with_origin(self._estimates.null_space)[self._columns], self._estimates.lone
        if not null_space.size and lone is None:
            return
        first = None
        for profile, rows in zip(profiles, self._each_given(population, profiles)):
            first = rows.X if first is None else first
            gaps = rows.X - first
            if (abs(gaps @ null_space) > 1e-7 * abs(gaps) @ abs(null_space)).any():
                raise ValueError(f"The effect of {show(profile)} is aliased, so the data say nothing about it.")
            if lone is not None and gaps[:, np.append(lone, False)[self._columns].any(axis=0)].any():
                raise ValueError(f"The effect of {show(profile)} rests on a single cluster. Fit without cluster=.")

    def _errors(
        self, estimator: Estimator, predictor: Predictor, steps: Steps | None, cause: int | None, population: Population
    ) -> Callable[[Gradient, np.ndarray], np.ndarray]:
        """From a gradient and each subject's part in the average, to what each independent error does to that."""
        sampling, influence = Sampling(self._fitted), None
        if estimator.HAS_INFLUENCE_ON_CURVES:
            influence = estimator.influence_on_curves(steps, cause)
        units = None if influence else estimator.units()
        rows, size = population.rows, len(self._fitted)
        growth = 1.0 if rows is None else sampling.growth_of_mean(rows, population.weights)[:, None]

        def errors(gradient: Gradient, of_subjects: np.ndarray) -> np.ndarray:
            by_row = influence(gradient) if influence else np.zeros((size, of_subjects.shape[1]))
            others = []
            if rows is None:
                others.append(
                    of_subjects / np.sqrt(population.weights)[:, None] if population.are_counts else of_subjects
                )
            else:
                by_row[rows if len(rows) < size else slice(None)] += growth * of_subjects
            if influence is None:
                assert isinstance(predictor, ProportionalHazards)
                others.append(predictor.errors_of(gradient))
            elif (bias := estimator.bias_errors()) is not None and len(bias):
                others.append(bias @ gradient.parameters)
            by_unit = sampling.errors(by_row, units)
            return np.vstack([by_unit, *others]) if others else by_unit

        return errors


class Standardizing(Averaging):
    """A fit that predicts risks."""

    def standardize(
        self,
        values: Any,
        times: Any = None,
        data: Any = None,
        *,
        quantity: str = "risk",
        cause: Any = None,
        among: Any = None,
        weights: Any = None,
        id: Any = None,
        level: float = 0.95,
        interval: str | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Standardized:
        """The average risk if everyone had each value of a variable (the g-formula), as R's riskRegression::ate.

        It is causal if the model is right, holds every common cause of the variable and the outcome and nothing that
        the variable affects, and anyone could have had each value. Errors include the sampling of the covariates.

        Args:
            values: a variable, whose levels are used; or a dict such as {"dose": [0, 10]}.
            times: by default, 101 times over the follow-up.
            data, weights: a table to average over, in place of the fitted rows, and its weights.
            id: the subjects of that table, who each count once. By default it is the column that the fit's id= named.
            quantity: "risk", "survival", or "restricted_mean" up to each time.
            cause: its incidence, or the mean time that is lost to it.
            among: average over some rows alone, such as the treated: {"trt": 1}, or True or False for each row.
            interval: the scale of the limits. By default it is "log" for a risk and for the time lost to a cause,
                "log-log" for survival, and "plain" for a restricted mean. R's are all "plain".
            extend: hold curves of steps level past the end of their follow-up. By default a later risk is NaN,
                and a later mean is refused.
        """
        check_option("quantity", quantity, ("risk", "survival", "restricted_mean"))
        if cause is not None and quantity == "survival":
            raise ValueError("A cause has an incidence, and no survival. Use quantity='risk', or leave cause= out.")
        name = cause if isinstance(cause, str) else f"cause {cause}"
        title = self._named(quantity.replace("_", " "))
        if cause is not None:
            title = f"incidence of {name}" if quantity == "risk" else f"time lost to {name}"
        scale = {"risk": "log", "survival": "log-log"}.get(quantity, "plain" if cause is None else "log")
        target = Target(quantity, title, cause, None if cause is None else self._number(cause), scale)
        return self._standardized(target, values, times, (data, weights, among, id), level, interval, extend, progress)

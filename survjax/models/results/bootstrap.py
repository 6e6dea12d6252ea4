"""The bootstrap of any `Estimator`: its intervals, and the optimism of its measures."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax.core.inference.bands import Bands
from survjax.core.inference.percentiles import BOOTSTRAP_INTERVALS, acceleration, bootstrap_limits
from survjax.core.inference.resampling import METHODS, Program, Scheme, row_factors
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import check_option
from survjax.core.validation.replicates import replicate_optimism, replicate_variation
from survjax.frames.arguments import read_count
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label, Names, Numbers
from survjax.frames.rows.sampling import Sampling
from survjax.messages import counted, show, warn
from survjax.models.contracts.estimator import Estimator
from survjax.models.contracts.forecaster import Wanted
from survjax.models.refits import failure_reasons, scheme_of
from survjax.models.results.model import Model
from survjax.models.results.validating import followed, outcomes, validation_on, variation_on
from survjax.models.sample import pad, padded_risk_sets, refit_size, room_for, sized
from survjax.models.validation.measures import padded_rows
from survjax.models.validation.result import Validation
from survjax.models.validation.variation import variation_result
from survjax.printing import Printable
from survjax.runtime.jobs import local_batch, progress_bar
from survjax.runtime.programs import run

_MAX_CURVE_CELLS = 2 * 10**7


def bootstrap(model: Model, replicates: int, seed: int, method: str, progress: bool | None) -> "Bootstrap":
    """Refit every replicate, and warn of those that fail. The draws depend on the seed alone."""
    check_option("method", method, METHODS)
    model.require_maximum("bootstrap")
    estimator = model.fitted
    count, frame = read_count(replicates, "replicates", 10**7), estimator.frame
    scheme = scheme_of(estimator, seed, method)
    with progress_bar(count, 10 * count * (frame.X.size + len(frame)), progress, "fits") as advance:
        coef, status = estimator.replicates(scheme, count, advance)
    found = Bootstrap(
        method, seed, model, scheme, coef[:, : len(model.estimates.names + estimator.further_names)], status
    )
    if found.n_failed:
        warn(
            f"{found.n_failed:,} of {counted(count, 'replicate')} failed ({', '.join(found.failed.unique())}) and are "
            "left out of the intervals. Merge sparse levels, or use method='multiplier'."
        )
    return found


def variation_program(estimator: Estimator, scheme: Scheme, frame: ModelFrame) -> Program:
    """`replicate_variation` on these followed rows."""
    times, size = np.unique(frame.time), refit_size(frame)
    if size * len(times) > _MAX_CURVE_CELLS:
        raise ValueError(
            f"Rows x distinct times is past the limit of {_MAX_CURVE_CELLS:,} for a replicate. Round the times."
        )
    risk = padded_risk_sets(size, frame.time, frame.status)
    weights = pad(frame.case_weights, size)
    return Program(replicate_variation, (estimator.risks(scheme, None), scheme, risk, weights, times))


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Printable):
    """Bootstrap replicates. Failed ones are counted, and left out of every summary."""

    method: str
    seed: int
    _model: Model
    _scheme: Scheme
    _coef: np.ndarray
    _status: np.ndarray

    @property
    def coef(self) -> pd.DataFrame:
        """Replicates x coefficients; NaN for a failed replicate. With no covariates, it is `full_coef`."""
        return self.full_coef.iloc[:, : self._count(None)]

    @property
    def full_coef(self) -> pd.DataFrame:
        """The same with a parametric model's other parameters, such as its log scale."""
        estimate = self._estimate
        labels = pd.RangeIndex(len(self._status), name="replicate")
        unknown = (self._status != 0)[:, None] | np.isnan(estimate.to_numpy())
        return pd.DataFrame(np.where(unknown, np.nan, self._coef), labels, estimate.index)

    @property
    def failed(self) -> pd.Series:
        """The reason for each failed replicate."""
        return failure_reasons(self._status, np.arange(len(self._status)))

    @property
    def n_failed(self) -> int:
        """The number of failed replicates."""
        return int(np.count_nonzero(self._status))

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard deviations."""
        return self.coef.std().rename("se")

    def intervals(self, level: float = 0.95, method: str = "percentile", *, full: bool | None = None) -> pd.DataFrame:
        """Each coefficient with its standard error and interval (Davison and Hinkley 1997, chapter 5).

        Args:
            method: "percentile", "basic", "normal" (about the estimate less its bias) or "bca".
            full: give a parametric model's other parameters too. That is the default if it has no covariates.
        """
        check_option("method", method, BOOTSTRAP_INTERVALS)
        coef = self.full_coef.iloc[:, : self._count(full)]
        estimate, draws = self._estimate[: coef.shape[1]], coef.to_numpy()[self._status == 0]
        skews = np.zeros(len(estimate))
        if method == "bca":
            by_row, copies = self._model.fitted.influence()[:, : len(estimate)], self._scheme.copies
            by_row = np.where(estimate.isna(), np.nan, by_row)
            influence = sum_by(self._scheme.units[: len(by_row)], by_row)
            influence = Sampling(self._model.rows).whole_influence(influence, by_row)
            skews = acceleration(
                influence, np.ones(len(influence)) if copies is None else np.asarray(copies)[: len(influence)]
            )
        limits = [
            bootstrap_limits(own, value, level, method, a, self._t_df)
            for own, value, a in zip(draws.T, estimate, skews)
        ]
        lower, upper = np.reshape(limits, (-1, 2)).T
        table = pd.DataFrame({"estimate": estimate, "se": coef.std(), "lower": lower, "upper": upper})
        return table.rename_axis(columns=f"{100 * level:g}% {method}")

    def weights(self, replicate: int) -> pd.Series:
        """The factor on each fitted row's weight in one replicate: how often it is drawn, or its multiplier.

        With estimated weights it also holds their change, when their model is fitted again.
        """
        counts = run(row_factors, np.uint32(range(len(self._status))[replicate]), self._scheme)
        return pd.Series(counts[: len(self._model.rows)], self._model.rows.index)

    def validate(
        self,
        times: Numbers,
        *,
        cause: Label | None = None,
        measures: Names | None = None,
        level: float = 0.95,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Validation:
        """The fit's `validate` on its own rows, with each measure's `optimism` and its `corrected` value.

        Optimism is the mean excess of a replicate's measure on its own rows over that of its risks on the original
        (Harrell, Lee and Mark 1996). Steps taken before the fit, such as choosing terms, are not repeated.
        """
        model = self._sound
        apparent = validation_on(model, outcomes(model, None, cause, None, None), times, cause, measures, level, extend)
        frame, table, horizons = apparent._judge.frame, apparent.table, apparent._horizons
        scheme = sized(self._scheme, frame)
        risks = model.fitted.risks(scheme, model.labels.chosen(cause))
        slots = room_for(np.bincount(scheme.units[: len(frame)]))
        shared = risks, scheme, padded_rows(frame, len(scheme.units)), horizons, tuple(table["measure"].unique()), slots
        found = self._each(Program(replicate_optimism, shared), 100 * len(horizons), progress)
        defined = np.isfinite(found)
        if (lacking := ~defined & table["estimate"].notna().to_numpy()).any():
            warn(
                f"In {counted(int(lacking.any(axis=1).sum()), 'replicate')}, "
                f"{show(table['measure'][lacking.any(axis=0)].unique())} "
                "is undefined and left out. Choose times further inside the follow-up."
            )
        with np.errstate(invalid="ignore"):
            excess = np.where(defined, found, 0).sum(axis=0) / defined.sum(axis=0)
        return replace(apparent, table=table.assign(optimism=excess, corrected=table["estimate"] - excess))

    def explained_variation(
        self,
        tau: float | None = None,
        baseline: str = "kalbfleisch-prentice",
        *,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """D, Dx and V with intervals, their optimism, and the estimates corrected for it. `baseline` is a Cox fit's.

        Optimism is the mean excess of a replicate's measure on its own rows over that of its curves on the original.
        The intervals are for the population's values under the true coefficients. D gets Efron's (1981) bias-corrected
        percentiles. For Dx and V no published method covers, and the rule is ours: a replicate is overfitted to a
        sample that is overfitted already, so they are the percentiles less twice the optimism, from 0 up.
        """
        model = self._sound
        scheme, frame = sized(self._scheme, model.rows), followed(model, tau)
        if quick := model.curves.replicate_variation(scheme, self._coef[self._status == 0], frame, baseline):
            apparent, program = variation_result(quick[0]), quick[1]
        else:
            Wanted(None if baseline == "kalbfleisch-prentice" else baseline).refuse_cox_options()
            apparent, program = variation_on(model, frame), variation_program(model.fitted, scheme, frame)
        found = self._each(program, 200, progress)
        if not (defined := np.isfinite(found).all(axis=(1, 2))).all():
            warn(f"V is undefined in {counted(int((~defined).sum()), 'replicate')} with no events up to tau; left out.")
        own, original = found[defined, 0], found[defined, 1]
        estimate = np.array([apparent.D, apparent.Dx, apparent.V])
        excess = (own - original).mean(axis=0)
        limits = [bootstrap_limits(own[:, 0], apparent.D, level, "bca", df=self._t_df)]
        limits += [
            bootstrap_limits(own[:, k], estimate[k], level, "percentile", df=self._t_df) - 2 * excess[k] for k in (1, 2)
        ]
        columns = dict(zip(Bands._fields, (estimate, pd.DataFrame(own).std().to_numpy(), *np.clip(limits, 0, 1).T)))
        return pd.DataFrame(columns | {"optimism": excess, "corrected": estimate - excess}, ["D", "Dx", "V"])

    @property
    def _t_df(self) -> float:
        return self._model.estimates.t_df

    @property
    def _estimate(self) -> pd.Series:
        estimates, count = self._model.estimates, self._coef.shape[1]
        values, names = np.where(estimates.aliased, np.nan, estimates.coef), estimates.names
        if count > len(names):
            own = self._model.fitted
            values, names = np.append(values, own.parameters[len(names) :]), names + own.further_names
        return pd.Series(values, list(names))

    def _count(self, full: bool | None) -> int | None:
        check_option("full", full, (None, True, False))
        count = len(self._model.estimates.names)
        return None if full or (full is None and count == self._model.labels.first) else count

    @property
    def _sound(self) -> Model:
        if self._status.all():
            raise ValueError("Every replicate failed, so there is nothing to average. See .failed.")
        return self._model

    def _each(self, program: Program, work: int, progress: bool | None) -> np.ndarray:
        """A function of each sound replicate's number and coefficients. Args: work: for each row."""
        good = np.flatnonzero(self._status == 0).astype(np.uint32)
        with progress_bar(len(good), work * len(good) * len(self._model.rows), progress, "replicates") as advance:
            return local_batch(program.function, (good, self._coef[good]), *program.shared, progress=advance)

    def _blocks(self) -> list[str | pd.DataFrame]:
        counts = f"{counted(len(self._status), 'replicate')}, {self.n_failed:,} failed"
        kind = "percentile" if np.isinf(self._t_df) else "expanded percentile"
        return [f"Bootstrap ({self.method}): {counts}; 95% {kind} intervals", self.intervals(full=True)]

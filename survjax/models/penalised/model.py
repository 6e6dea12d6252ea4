"""`coxnet`, and its result."""

import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.numerics.arrays import check_option
from survjax.core.penalised.choice import RULES
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import MAX_PENALTIES, read_count, read_factors, read_penalties, warn_of_no_effect
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.inputs import FoldChoice, Numbers, PerColumn, PerRow, Subjects, Table, Weights
from survjax.frames.matrices import matrix_model
from survjax.frames.rows.display import describe_rows
from survjax.frames.rows.folds import Folds, balanced_folds, named_folds, subjects
from survjax.frames.rows.subjects import with_subjects
from survjax.messages import counted, show, warn
from survjax.models.contracts.forecaster import Kept, Wanted
from survjax.models.cox.curves import cox_curves, reference_row, wants_robust_bands, without_bands
from survjax.models.cox.forecasters import IndexForecaster, StoredBaseline, stored_baseline
from survjax.models.cox.predictions import baseline_table, linear_predictions, term_predictions
from survjax.models.cox.state import fit_state, known_index
from survjax.models.inference.estimates import Estimates, unknown_covariance
from survjax.models.penalised.estimator import PathEstimator, Search, chosen_place, path_table
from survjax.models.penalised.fitting import PathProblem
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards
from survjax.models.reporting.coefficients import coefficient_report
from survjax.models.reporting.report import Report
from survjax.models.results.labels import Labels
from survjax.models.results.model import Model, fitted_model
from survjax.models.results.predictive import Predictive
from survjax.models.results.saving import save_model
from survjax.runtime.jobs import progress_bar
from survjax.trees import Json

MAX_COLUMNS, _MAX_CELLS = 200_000, 3 * 10**8
_MAX_ONE_STEP = 25 * 10**6  # subjects x rows, for each penalty


def coxnet(
    formula: str | pd.DataFrame | np.ndarray,
    data: Table | tuple[Numbers, Numbers],
    l1_ratio: float = 1.0,
    penalties: Numbers | None = None,
    folds: FoldChoice | None = 10,
    seed: int = 0,
    ties: str = "efron",
    *,
    rule: str = "best",
    penalty_factor: PerColumn | None = None,
    n_penalties: int = 100,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    id: Subjects | None = None,
    progress: bool | None = None,
) -> "CoxNetPath":
    """Fit lasso, elastic-net or ridge Cox models along a path of penalties, and choose one by cvl.

    As in glmnet (Simon, Friedman, Hastie and Tibshirani 2011), each fit minimises, over standardised columns,

        -loglik / n + penalty (l1_ratio |b| + (1 - l1_ratio) b^2 / 2)

    Args:
        formula, data: as in `coxph`; or a matrix X, and its outcomes as (time, event) or as in scikit-survival.
        l1_ratio: from 0 for ridge to 1 for the lasso.
        penalties: by default `n_penalties` of them, down from the least that keeps every coefficient at zero.
        folds: a number of random folds, set by `seed`; a column or array of labels; "one-step" for approximate
            leave-one-out; or None for no cvl, and then the smallest penalty is used.
        rule: the "best" cvl, or the largest penalty within "one-se" standard error of it.
        penalty_factor: a factor a column, or a dict by column or term. Zero leaves a term unpenalised.
        ties, weights, cluster, id: as in `coxph`. Folds keep clusters whole.
        progress: show a bar; by default, only for long jobs.

    >>> import survjax as sj
    >>> path = sj.coxnet("Surv(time, status) ~ age + karno + prior", sj.datasets.load("veteran"))
    >>> list(path.selected.index)
    ['karno']
    """
    check_option("ties", ties, TIES)
    check_option("rule", rule, RULES)
    if isinstance(l1_ratio, str) or not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be from 0, for ridge, to 1, for the lasso, not {l1_ratio!r}.")
    model, table = (formula, data) if isinstance(formula, str) else matrix_model(formula, data)
    frame = with_subjects(build_frame(model, table, weights, cluster, max_columns=MAX_COLUMNS), table, id)
    require_events(frame)
    if not frame.names:
        raise ValueError("The formula has no terms to choose from. List the candidates on its right side, or write ~ .")
    is_one_step = isinstance(folds, str) and folds == "one-step"
    held_out = subjects(frame) if is_one_step else None
    if folds is not None and not is_one_step:
        held_out = balanced_folds(frame, named_folds(folds, table, frame), seed)
    given = None if penalties is None else read_penalties(penalties)
    count = read_count(n_penalties, "n_penalties", MAX_PENALTIES) if given is None else len(given)
    fits = _check_size(frame, held_out, is_one_step, count)
    has_clusters = frame.cluster is not None and not frame.clusters_are_subjects
    warn_of_no_effect("with no folds", rule=folds is None and rule != "best", cluster=folds is None and has_clusters)
    warn_of_no_effect("beside penalties=", n_penalties=given is not None and n_penalties != 100)
    factors = read_factors(penalty_factor, frame)
    problem = PathProblem(frame, ties, l1_ratio, factors)
    if np.isinf(problem.scale).all():
        raise ValueError(f"{show(frame.names)} is constant, so there is nothing to fit. Check the columns.")
    grid = problem.default_penalties(count) if given is None else given
    _warn_of_infinite(frame, ties, (factors == 0) | (np.isfinite(factors) & (grid[-1] == 0)))
    search = Search(factors, None if held_out is None else rule, is_one_step)
    with progress_bar(fits * count, fits * count * frame.X.size / 4, progress, "fits") as advance:
        table, coef = path_table(problem, frame, grid, held_out, is_one_step, advance)
    chosen = _chosen(table, np.isnan(coef[:, 0]), search.rule, given is None)
    return path_result(
        PathEstimator(
            table, float(l1_ratio), ties, chosen, frame, coef, problem.centre, problem.scale, held_out, search
        )
    )


def _warn_of_infinite(frame: ModelFrame, ties: str, is_free: np.ndarray) -> None:
    """The penalised columns stay bounded, so the path has a maximum if the unpenalised ones alone have one."""
    if not 0 < is_free.sum() < len(frame):
        return
    names = np.array(frame.names, object)[is_free]
    if (infinite := fit_state(frame.with_matrix(frame.X[:, is_free], names), ties).solution.infinite).any():
        warn(
            f"The coefficient of {show(names[infinite])} is infinite where it has no penalty, so its value means "
            "nothing. Merge sparse levels, or keep its penalty_factor and the penalties above 0."
        )


def _check_size(frame: ModelFrame, folds: Folds | None, is_one_step: bool, penalties: int) -> int:
    """The number of fits for each penalty, if that is within the limits."""
    count = 0 if folds is None else len(folds.labels)
    if is_one_step and count * len(frame) > _MAX_ONE_STEP:
        raise ValueError(f"Subjects x rows is past the limit of {_MAX_ONE_STEP:,} for one-step cvl. Use folds=10.")
    if (1 if is_one_step else count + 1) * max(penalties * len(frame.names), len(frame)) > _MAX_CELLS:
        raise ValueError(
            f"Folds x penalties x columns, or x rows, is past the limit of {_MAX_CELLS:,}. Use fewer folds."
        )
    return count + 1


def _chosen(table: pd.DataFrame, failed: np.ndarray, rule: str | None, is_own_grid: bool) -> int:
    failed = failed if rule is None else table["cvl"].isna().to_numpy()
    if failed.all():
        raise ValueError("No penalty gave a fit. Give larger ones, and check that the unpenalised terms fit in coxph.")
    if failed.any():
        warn(f"A fit did not converge at the penalty {show(table['penalty'][failed].round(8))}, which was passed over.")
    if rule is None:
        return int(np.flatnonzero(~failed)[-1])
    place, cvl = chosen_place(table, rule), table["cvl"].to_numpy()
    if is_own_grid and rule == "best" and 0 < place == len(cvl) - 1 and cvl[place] - cvl[place - 1] > 0.1:
        warn("cvl is still rising at the smallest penalty. Give smaller ones as penalties=.")
    return place


def _without_variance(names: tuple[str, ...], coef: np.ndarray) -> Estimates:
    none = np.zeros(len(coef), bool)
    return Estimates(names, coef, unknown_covariance(len(coef)), none, none, np.zeros((len(coef), 0)))


@dataclass(frozen=True, eq=False)
class PathForecaster(IndexForecaster):
    """The baseline is estimated at the shrunken index, and has no bands."""

    frame: ModelFrame
    index: LinearIndex
    ties: str

    @property
    def reference(self) -> np.ndarray:
        return reference_row(self.frame)

    def proportional(self, wanted: Wanted) -> ProportionalHazards:
        wants_robust_bands(wanted, False)
        state = known_index(self.frame, self.index(self.frame.X, self.frame.offset), self.ties)
        return without_bands(cox_curves(state, np.zeros((0, 0)), wanted.baseline), self.index)

    def for_file(self, kept: Kept) -> StoredBaseline:
        return stored_baseline("penalised Cox", self, self.frame, self.ties, kept)


def path_result(path: PathEstimator) -> "CoxNetPath":
    """At its chosen penalty."""
    forecaster = PathForecaster(path.frame, path.index, path.ties)
    return CoxNetPath(fitted_model(_without_variance(path.frame.names, path.index.coef), path, forecaster))


def read_path(content: Json, estimates: Estimates, coding: Coding) -> "CoxNetPath":
    """From a file."""
    return CoxNetPath(Model(estimates, Labels(coding), forecaster=StoredBaseline.from_json(content, estimates, coding)))


@dataclass(frozen=True, repr=False, eq=False)
class CoxNetPath(Predictive):
    """A path, which predicts at its chosen `penalty`, without bands. It has no standard errors, and so no tests."""

    _model: Model[PathEstimator, IndexForecaster]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each penalty."""
        return self._path.table

    @property
    def l1_ratio(self) -> float:
        """From 0 for ridge to 1 for the lasso."""
        return self._path.l1_ratio

    @property
    def ties(self) -> str:
        """The rule for tied deaths."""
        return self._path.ties

    @property
    def selected(self) -> pd.Series:
        """The coefficients that are not zero."""
        return self.coef[self._model.estimates.coef != 0]

    def summary(self) -> pd.DataFrame:  # type: ignore[override]
        """The selected columns, with their hazard ratios. Shrunken and chosen by the data, they have no p-values."""
        return self.selected.to_frame().assign(hazard_ratio=np.exp(self.selected))

    @property
    def penalties(self) -> np.ndarray:
        """All of them, falling."""
        return self.table["penalty"].to_numpy(copy=True)

    @property
    def penalty(self) -> float:
        """The chosen one."""
        return float(self.penalties[self._path.chosen])

    @property
    def coef_path(self) -> pd.DataFrame:
        """Penalties x columns, on the columns' own scales."""
        return pd.DataFrame(
            self._path.coef, pd.Index(self.penalties, name="penalty"), list(self._path.frame.names), copy=True
        )

    @property
    def folds(self) -> pd.Series | None:
        """The fold of each fitted row."""
        return self._path.folds and pd.Series(
            self._path.folds.labels[self._path.folds.codes], self._path.frame.index, name="fold"
        )

    def at(self, penalty: float | str) -> "CoxNetPath":
        """The same path with another of its penalties chosen, or with that of the rule "best" or "one-se"."""
        rule = None
        if isinstance(penalty, str):
            check_option("penalty", penalty, RULES)
            if self._path.folds is None:
                raise ValueError("This path has no cvl to choose by. Fit it with folds=10.")
            rule, place = penalty, chosen_place(self.table.dropna(), penalty)
            penalty = float(self.table.dropna()["penalty"].iloc[place])
        place = int(np.abs(self.penalties - penalty).argmin())
        if not np.isclose(self.penalties[place], penalty, 1e-3, 0) or np.isnan(self._path.coef[place]).any():
            raise ValueError(
                f"The path has no fit at {penalty:g}; the nearest penalty is {self.penalties[place]:.4g}. Use one of "
                "path.penalties, or fit with penalties=."
            )
        return path_result(
            replace(self._path, chosen=place, search=self._path.search and self._path.search._replace(rule=rule))
        )

    def plot(self, ax: plots.Axes | None = None, **style: object) -> plots.Axes:  # type: ignore[override]
        """The coefficients of the standardised columns against the penalty. Returns the axes."""
        paths = self.coef_path * np.where(np.isinf(self._path.scale), 0, self._path.scale)
        return plots.coefficient_paths(paths.loc[:, paths.any()], self.table, self._path.chosen, ax, style)

    def report(self, *, labels: dict | None = None, digits: int | None = None) -> Report:  # type: ignore[override]
        """The selected terms as a table for a paper, as for any regression. They have no intervals or p-values."""
        names, frame = self._path.frame.names, self._path.frame
        values = np.column_stack([np.exp(self._model.estimates.coef), np.full((len(names), 3), np.nan)])
        groups = [(None, np.arange(len(names)), names)]
        return coefficient_report(values, groups, "Hazard ratio", frame.coding, [frame], None, labels, digits)

    def plot_cvl(self, ax: plots.Axes | None = None, **style: object) -> plots.Axes:
        """cvl against the penalty, with one standard error each way. Returns the axes."""
        return plots.cvl_path(self.table, self.at("best").penalty, self.at("one-se").penalty, ax, style)

    def predict_linear(self, new: Table | None = None, *, se: bool = False) -> pd.Series | pd.DataFrame:
        """The prognostic index X coef + offset, not centred, of new rows or of the fitted ones.

        Args:
            se: give a table of the `estimate` and its `se`, in place of a Series.
        """
        return linear_predictions(self._model, new, se)

    def predict_terms(self, new: Table | None = None, *, se: bool = False) -> pd.DataFrame:
        """Each term's part of the index, as in R: from the columns' means, or for a factor from its reference level.

        Args:
            se: give the columns ("estimate", term) and ("se", term).
        """
        return term_predictions(self._model, new, se)

    def baseline(self, baseline: str | None = None) -> pd.DataFrame:
        """The step hazard, survival and cumulative hazard at X = 0, at each death time of each stratum."""
        return baseline_table(self._model, baseline)

    def save(
        self, path: str | os.PathLike, times: Numbers | None = None, *, exact: bool = False, overwrite: bool = False
    ) -> None:
        """As `CoxModel.save`. Only the selected terms are kept, so that new rows need no others."""
        model = self._model
        if own := model.estimator:
            coding, used = model.coding.for_columns(model.estimates.coef != 0)
            frame = replace(own.frame, coding=coding, X=own.frame.X[:, used])
            model = path_result(replace(own, frame=frame, coef=own.coef[:, used], centre=own.centre[used]))._model
        save_model(model, path, times, exact, overwrite)

    @property
    def _path(self) -> PathEstimator:
        return self._model.fitted

    def _printout(self) -> list[str | pd.DataFrame]:
        kind, row = {0: "Ridge", 1: "Lasso"}.get(self.l1_ratio, "Elastic-net"), self.table.iloc[self._path.chosen]  # type: ignore[call-overload]
        choice = (
            f"cvl {row['cvl']:.2f} from {len(self._path.folds.labels):,} folds"
            if self._path.folds
            else "not chosen by cvl"
        )
        order = np.argsort(
            -np.abs(self.selected.to_numpy()) * self._path.scale[self._model.estimates.coef != 0], kind="stable"
        )
        return [
            f"{kind} Cox path: {self.formula}",
            f"{describe_rows(self._path.frame, counted(self.n_events, 'event'))}; {self.ties.capitalize()} ties",
            f"Penalty {self.penalty:.4g}, {choice}: {len(order):,} of {counted(len(self._path.scale), 'column')}, "
            "strongest first",
            self.summary().iloc[order],
        ]

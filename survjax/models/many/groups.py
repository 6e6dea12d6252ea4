"""`coxph_by`: one model in each group of a table, as a batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from survjax.core.cox.programs.sample import Group, solve_group
from survjax.core.inference.linear import null_space_of
from survjax.core.inference.sandwich import cr1p, sum_by
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Solution, Status
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import read_max_iter, read_ridge, ridge_for
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.inputs import Label, Names, PerColumn, PerRow, Subjects, Table, Weights
from survjax.frames.rows.groups import Groups, read_groups
from survjax.frames.rows.sampling import FEW_CLUSTERS, MAX_JACKKNIFE, Sampling, read_variance, with_correction
from survjax.frames.rows.subjects import has_dependent_events, with_subjects
from survjax.frames.table import as_table
from survjax.messages import counted, show, silenced, warn
from survjax.models.cox.model import CoxModel, cox_result
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.results.model import wald_table
from survjax.models.sample import padded_sample, rows_by_code
from survjax.printing import Printable
from survjax.runtime.jobs import local_batch, progress_bar
from survjax.runtime.padding import padded_size

_MAX_CELLS = 10**8  # groups x columns squared
_CELLS_AT_ONCE = 2**23  # of padded rows x columns
_SMALL_GROUP = 48


def coxph_by(
    formula: str,
    data: Table,
    by: Names,
    ties: str = "efron",
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    ridge: PerColumn = 0.0,
    *,
    id: Subjects | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    progress: bool | None = None,
) -> "CoxByGroup":
    """Fit a Cox model in each group, as one batch. A group that fails gets its reason, and spoils no other.

    The formula is read once, on the whole table. So all groups have the same columns, reference levels and knots.

    Args:
        by: a column's name, a list of names, or a label for each row.
        progress: show a bar; by default, only for long jobs.

    The others are as in `coxph`, but for exact ties, tt() and frailty().

    >>> import survjax as sj
    >>> fits = sj.coxph_by("Surv(time, status) ~ karno", sj.datasets.load("veteran"), by="trt")
    >>> fits.coef["karno"].round(3).tolist()
    [-0.023, -0.042]
    """
    if ties == "exact":
        raise ValueError("A batch of groups takes no exact ties. Use 'efron', or call coxph on each group's rows.")
    check_option("ties", ties, TIES)
    table, limit = as_table(data), np.int32(read_max_iter(max_iter))
    frame = with_subjects(
        build_frame(formula, table, weights, cluster, merge_times=merge_times, robust=robust), table, id
    )
    require_events(frame)
    if not frame.names:
        raise ValueError("The formula has no terms to fit. For each group's curve, use kaplan_meier.")
    groups = read_groups(table, by, frame)
    penalty = read_ridge(ridge, frame.names)
    if len(groups.labels) * len(frame.names) ** 2 > _MAX_CELLS:
        raise ValueError(f"Groups x columns squared is past the limit of {_MAX_CELLS:,}. Fit fewer groups at a time.")
    frame, robust = read_variance(
        frame, robust, None if correction == "jackknife" and robust is not False else correction
    )
    if correction == "jackknife" and not robust:
        read_variance(frame, False, correction)  # which refuses
    sampling = Sampling(frame := with_correction(frame, "none"))  # each group gets its own
    units = groups.unit_codes(frame.cluster, len(frame)) if robust else None

    def solve(numbers: np.ndarray, left_out: np.ndarray | None = None) -> tuple[Solution, np.ndarray, np.ndarray]:
        """Of these groups; or of each without one of its clusters."""
        distinct, which = np.unique(groups.sizes[numbers], return_inverse=True)
        padded = np.array([_SMALL_GROUP if n <= _SMALL_GROUP else padded_size(int(n)) for n in distinct])[which]
        parts, places = [], []
        with progress_bar(len(numbers), 20 * int(padded.sum()) * len(penalty), progress, "groups") as advance:
            for size in np.unique(padded):
                alike = np.flatnonzero(padded == size)
                step = max(_CELLS_AT_ONCE // (size * len(penalty)), 2)
                for own in np.split(alike, range(step, len(alike), step)):
                    members = _members(sampling, groups, units, numbers[own], size)
                    if left_out is not None:
                        members = members._replace(
                            weights=members.weights * (members.units != left_out[own, None]), units=None
                        )
                    parts.append(local_batch(solve_group, members, ties, penalty, limit, progress=advance))
                    places.append(own)
        order = np.argsort(np.concatenate(places))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)

    solutions, centres, covariance = solve(np.arange(len(groups.labels)))
    clusters = None if units is None else groups.largest(units) + 1
    coef, se, reasons = _estimates(frame, solutions, covariance, clusters, groups, correction)
    if (failed := reasons != "").any():
        warn(
            f"Some or all estimates are lacking in {counted(int(failed.sum()), 'group')} "
            f"({show(groups.labels[failed])}); .failed says why."
        )
    t_df = np.full(len(coef), np.inf)
    fits = CoxByGroup(ties, robust, frame, groups, penalty, solutions, centres, coef, se, reasons, correction, t_df)
    if clusters is not None and (correction == "jackknife" or (correction is None and has_dependent_events(frame))):
        wanted = ~np.isnan(coef).all(axis=1) & ((clusters < FEW_CLUSTERS) | (correction == "jackknife"))
        _jackknife(fits, np.flatnonzero(wanted & (frame.estimation is None)), clusters, solve)
    if frame.estimation is not None:  # every group's errors then rest on all the rows
        _one_by_one(fits, np.flatnonzero(~np.isnan(coef).all(axis=1)))
    return fits


def _jackknife(fits: "CoxByGroup", numbers: np.ndarray, clusters: np.ndarray, solve: Callable[..., tuple]) -> None:
    """Give these groups the errors of their own fits, from one batch of all their refits where that suffices."""
    frame = fits._frame
    is_plain = (clusters[numbers] <= MAX_JACKKNIFE) & (fits._solutions.status[numbers] == 0)
    is_plain &= Sampling(frame).copies is None and (fits._correction is not None or not frame.clusters_are_subjects)
    alone, numbers = numbers[~is_plain], numbers[is_plain]
    if numbers.size:
        counts = clusters[numbers]
        owner = np.arange(len(numbers)).repeat(counts)
        found = solve(numbers[owner], np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner])[0]
        squares = sum_by(owner, (found.coef - fits._coef[numbers[owner]]) ** 2)
        fits._se[numbers], fits._t_df[numbers] = np.sqrt(squares * (1 - 1 / counts)[:, None]), counts - 1
        alone = np.append(alone, numbers[np.bincount(owner, found.status) > 0])
    _one_by_one(fits, alone)


def _one_by_one(fits: "CoxByGroup", numbers: np.ndarray) -> None:
    """Give these groups the errors of their own fits."""
    for number in numbers:
        with silenced():
            own = fits[fits._groups.labels[number]]
        se = own.se.reindex(fits._frame.names).to_numpy()
        fits._se[number], fits._t_df[number] = (
            np.where(np.isnan(fits._coef[number]), np.nan, se),
            own._model.estimates.t_df,
        )


def _members(sampling: Sampling, groups: Groups, units: np.ndarray | None, numbers: np.ndarray, size: int) -> Group:
    """The rows of some groups, each filled out to `size` with copies of weight zero."""
    is_own = np.arange(size) < groups.sizes[numbers, None]
    rows = groups.rows[np.minimum(groups.starts[numbers, None] + np.arange(size) * is_own, len(groups.rows) - 1)]
    frame, factors = sampling.frame, None if sampling.copies is None else sampling.factors
    optional = (None if own is None else own[rows] for own in (frame.start, frame.strata, frame.offset, units, factors))
    return Group(
        frame.X[rows], frame.time[rows], frame.status[rows] & is_own, frame.case_weights[rows] * is_own, *optional
    )


def _estimates(
    frame: ModelFrame,
    fits: Any,
    covariance: np.ndarray,
    clusters: np.ndarray | None,
    groups: Groups,
    correction: str | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients and their errors, with NaN for those that a group cannot give; and why."""
    names = np.array(frame.names, object)
    variance = np.diagonal(covariance, axis1=1, axis2=2).copy()
    reasons, unknown = np.full(len(variance), "", object), fits.aliased.copy()
    for k in np.flatnonzero(fits.aliased.any(axis=1) & (fits.status != Status.NO_EVENTS)):
        # Without its reference level, a group's other levels would stand for other contrasts than their names say.
        unknown[k] |= null_space_of(_of_group(fits, k)).any(axis=1)
        reasons[k] = f"{show(names[unknown[k]])} cannot be estimated"
    for k in np.flatnonzero((infinite := fits.infinite & ~unknown).any(axis=1)):
        reasons[k] = "; ".join(filter(None, [reasons[k], f"infinite coefficient of {show(names[infinite[k]])}"]))
    whole = {"no convergence": fits.status == Status.ITERATION_LIMIT, "overflow": fits.status == Status.NON_FINITE}
    if clusters is not None:
        least = len(names) if correction == "cr1p" else 1
        whole["too few clusters for a robust variance"] = clusters <= least
        variance *= cr1p(np.maximum(clusters, least + 1), len(names))[:, None] if correction == "cr1p" else 1
    whole |= {"no events": fits.status == Status.NO_EVENTS, "no rows": groups.sizes == 0}
    for reason, marked in whole.items():
        reasons[marked], unknown[marked] = reason, True
    se = np.where(fits.infinite, np.inf, np.sqrt(np.abs(variance)))
    return np.where(unknown, np.nan, fits.coef), np.where(unknown, np.nan, se), reasons


def _of_group(fits: Solution, number: int | np.generic) -> Solution:
    return Solution._make(np.array(part[number]) for part in fits)


@dataclass(frozen=True, repr=False, eq=False)
class CoxByGroup(Printable):
    """A Cox model for each group. `fits[group]` is a whole `CoxModel`."""

    ties: str
    robust: bool
    _frame: ModelFrame
    _groups: Groups
    _ridge: np.ndarray
    _solutions: Any  # a `Solution` of NumPy arrays, with a first axis of groups
    _centres: np.ndarray
    _coef: np.ndarray
    _se: np.ndarray
    _reasons: np.ndarray
    _correction: str | None = "none"  # as it was asked for
    _t_df: np.ndarray = field(default_factory=lambda: np.full(1, np.inf))

    @property
    def groups(self) -> pd.Index:
        """The groups' labels, in sorted order."""
        return self._groups.labels.copy()

    @property
    def coef(self) -> pd.DataFrame:
        """Groups x columns; NaN for what a group cannot estimate."""
        return pd.DataFrame(self._coef, self.groups, list(self._frame.names), copy=True)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors; infinite for a coefficient that is."""
        return pd.DataFrame(self._se, self.groups, list(self._frame.names), copy=True)

    @property
    def table(self) -> pd.DataFrame:
        """Each group's rows, events and log-likelihood, and the `reason` for any estimates that it lacks."""
        groups = self._groups
        loglik = np.where(np.isnan(self._coef).all(axis=1), np.nan, self._solutions.value)
        events = np.bincount(groups.codes, self._frame.status[groups.rows], len(groups.labels)).astype(int)
        return pd.DataFrame(
            {"n": groups.sizes, "events": events, "loglik": loglik, "reason": self._reasons}, self.groups
        )

    @property
    def failed(self) -> pd.Series:
        """The reason for each group that lacks some or all estimates."""
        return self.table["reason"][self._reasons != ""]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each group and column, as in a fit's `summary`."""
        groups = self.groups.repeat(len(self._frame.names))
        names = np.tile(self._frame.names, len(self))
        levels = [groups.get_level_values(k) for k in range(groups.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, names], names=[*groups.names, "term"])
        t_df = np.broadcast_to(self._t_df, len(self)).repeat(len(self._frame.names))
        parts = [
            wald_table(self._coef.ravel()[own], self._se.ravel()[own], level, "hazard_ratio", own, t_df[own[0]])
            for own in rows_by_code(np.unique(t_df, return_inverse=True)[1])
        ]
        return pd.concat(parts).sort_index().set_axis(index)

    def __len__(self) -> int:
        return len(self._groups.labels)

    def __iter__(self) -> Iterator[Label]:
        return iter(self._groups.labels)

    def __getitem__(self, group: int | str | tuple) -> CoxModel:
        labels = self._groups.labels
        if group not in labels or not isinstance(number := labels.get_loc(group), int | np.integer):
            raise KeyError(f"There is no group {group!r}. The groups are {show(labels)}.")
        if np.isnan(self._coef[number]).all():
            raise ValueError(f"The group {group!r} has no fit: {self._reasons[number]}.")
        frame = self._frame.subset(self._groups.rows_of(int(number)))
        frame = (
            with_correction(frame, "cr1p" if frame.correction == "cr1p" else self._correction) if self.robust else frame
        )
        solution = _of_group(self._solutions, int(number))
        centre = self._centres[number]
        if solution.aliased.any() and (own := frame.with_terms(frame.coding.formula.terms)).names != frame.names:
            # It lacks a level, which its model must neither take for the reference nor predict for.
            state = fit_state(own, self.ties, ridge_for(own.names, self._ridge, frame.names))
        else:
            state = CoxState(frame, padded_sample(frame), self.ties, self._ridge, solution, centre)
        return cox_result(state, state.estimates(self.robust, f"Group {group}"), self.robust)

    def _blocks(self) -> list[str | pd.DataFrame]:
        errors = "; robust errors" + ", by the jackknife where clusters are few" * bool(np.isfinite(self._t_df).any())
        method = f"{self.ties.capitalize()} ties{errors if self.robust else ''}. Coefficients:"
        return [
            f"Cox models by {', '.join(map(str, self._groups.labels.names))}: {self._frame.coding.formula.text}",
            f"{counted(len(self), 'group')}, {len(self.failed):,} with faults; {method}",
            pd.concat([self.table[["n", "events"]], self.coef], axis=1),
        ]

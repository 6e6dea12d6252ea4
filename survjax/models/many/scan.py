"""`cox_scan`: one adjusted model for each of very many markers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from survjax.core.inference.tails import normal_p
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.core.risk.terms import TIES
from survjax.core.scan.markers import (
    FURTHEST_Z,
    TESTS,
    fit_marker,
    marker_normal_error,
    marker_p_value,
    scan_block,
    scan_null,
)
from survjax.core.scan.saddlepoint import CUTOFF, NORMAL_ERROR, Cumulants, cumulants
from survjax.core.scan.scores import MarkerFits, MarkerLayout, NullFit, is_missing_in, scan_width
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.inputs import PerRow, Subjects, Table
from survjax.frames.markers import Markers, refuse_code
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import require_subjects, with_subjects
from survjax.frames.table import as_table
from survjax.messages import counted, show, warn
from survjax.models.cox.state import fit_state
from survjax.models.inference.estimates import checked_estimates, require_maximum
from survjax.models.sample import pad, padded_sample
from survjax.runtime.jobs import local_batch, progress_bar
from survjax.runtime.programs import run
from survjax.runtime.settings import platform
from survjax.trees import PyTree

_BYTES_AT_ONCE = 2**27  # of markers
_CELLS_A_CALL = 2**21  # enough to pay for the memory that each call takes afresh
_FAULTS = {
    Status.CONVERGED: "",
    Status.SINGULAR: "constant, or a combination of the terms",
    Status.INFINITE_COEFFICIENT: "infinite coefficient",
    Status.NON_FINITE: "infinite or overflowing values",
    Status.NO_EVENTS: "no events",
    Status.ITERATION_LIMIT: "no convergence",
}


def cox_scan(
    formula: str,
    data: Table,
    markers: object,
    test: str = "wald",
    ties: str = "efron",
    weights: PerRow | None = None,
    *,
    missing: str | None = None,
    missing_code: float | None = None,
    saddlepoint: bool | None = None,
    id: Subjects | None = None,
    merge_times: bool = True,
    progress: bool | None = None,
) -> pd.DataFrame:
    """For each marker, the Cox model of the formula's terms and that marker.

    Args:
        formula, data, ties, id, merge_times: as in `coxph`. "~ 1" adjusts for nothing.
        markers: rows x markers, in the table's row order: an array, memory map, sparse matrix or table, of any type of
            number; or a list of the table's columns. They are read in blocks.
        test: "wald" fits each model. "score" tests each marker at the fit without it, which is much faster; its `coef`
            is one Newton step from zero, and so too large for a strong or rare marker.
        weights: whole frequencies, as in `coxph`.
        missing: "drop" leaves a marker's missing rows out of its fit, and is the default for "wald". "mean" gives them
            the marker's mean, as the score test always does.
        missing_code: a value that means missing, such as -9. NaN always does. Genotypes that hold such a value are
            refused until it is named; give NaN to say that it is a true value.
        saddlepoint: False keeps the normal p-values, as R's are, even where they fail. By default those give way to the
            saddlepoint approximation of the score test (Bi and others 2020).
        progress: show a bar; by default, only for long jobs.

    Returns a row for each marker, with coef, se, z, p_value, its rows `n`, whether the p-value is a `saddlepoint` one,
    and the `reason` for which it has none.

    >>> import survjax as sj
    >>> found = sj.cox_scan("Surv(time, status) ~ celltype", sj.datasets.load("veteran"), ["karno", "age"])
    >>> found["coef"].round(3).tolist()
    [-0.031, 0.006]
    """
    check_option("test", test, TESTS)
    check_option("ties", ties, TIES)
    check_option("missing", missing, (None, "drop", "mean"))
    check_option("saddlepoint", saddlepoint, (None, True, False))
    if (test, missing) == ("score", "drop"):
        raise ValueError(
            "The score test rests on one fit to all rows, so it drops none. Use missing='mean' or test='wald'."
        )
    table = as_table(data)
    source = Markers(markers, table)
    frame = build_frame(formula, table, weights, merge_times=merge_times, specials=("strata", "offset"))
    require_events(frame := with_subjects(frame, table, id))
    if read_variance(frame, None)[1]:
        raise ValueError(
            "A scan has no robust variance, so its weights must be whole counts, and no subject may have several "
            "events. For others, use coxph."
        )
    state = fit_state(frame, ties)
    estimates = checked_estimates(frame.names, state.solution, state.solution.covariance, has_ridge=False)
    require_maximum(estimates, int(state.solution.status), "scan", has_ridge=False)
    sample = padded_sample(frame, snug=True)
    code = _read_code(missing_code, source.dtype)
    rows = pad(np.flatnonzero(frame.kept).astype(np.int32), len(sample.weights))[sample.risk.order]
    null = run(scan_null, sample, state.row_ties, state.solution)
    layout = MarkerLayout(rows, code, drop=test == "wald" and missing != "mean")
    scanner = _Scanner(null, layout, state.row_ties, test, saddlepoint is not False, frame)
    count, parts = len(source.labels), []
    width = scan_width(count, test, null.data)
    step = max(_BYTES_AT_ONCE // (len(table) * source.dtype.itemsize * width), 2) * width
    with progress_bar(count, count * len(frame) / (4 if test == "score" else 1), progress, "markers") as advance:
        for low in range(0, count, step):
            values = source.read(low, low + step)
            if missing_code is None or code is not None:
                refuse_code(values, source.labels[low : low + step], code)
            parts.append(scanner.scan(values, width, advance))
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return _table(found, source.labels, len(frame))


def _read_code(code: float | None, dtype: np.dtype) -> np.ndarray | None:
    if code is None or (isinstance(code, Real) and np.isnan(float(code))):
        return None
    with np.errstate(all="ignore"):
        if isinstance(code, Real) and (dtype.kind == "f" or np.array(code).astype(dtype) == code):
            return np.array(code).astype(dtype)
    raise ValueError(f"missing_code must be one value that markers of type {dtype} can hold, not {code!r}.")


@dataclass(frozen=True)
class _Scanner:
    """What all the markers' models share."""

    null: NullFit
    layout: MarkerLayout
    ties: str
    test: str
    saddlepoint: bool
    frame: ModelFrame

    @cached_property
    def _of_rows(self) -> Cumulants:
        return run(cumulants, self.null)

    @cached_property
    def _of_subjects(self) -> Cumulants:
        """Each subject's residuals are summed on one of its rows. Columns that change within subjects are left out."""
        null, frame = self.null, self.frame
        size, order = len(null.residuals), np.asarray(null.data.risk.order)[: len(frame)]
        _, first, subject = np.unique(frame.units[order], return_index=True, return_inverse=True)
        residuals = np.bincount(first[subject], null.residuals[: len(frame)], size)
        is_fixed = self._is_fixed(frame.X)
        data = null.data._replace(X=null.data.X * is_fixed, weights=null.data.weights * np.isin(np.arange(size), first))
        fit = null.fit._replace(aliased=null.fit.aliased | ~is_fixed)
        return run(cumulants, null._replace(data=data, fit=fit, residuals=residuals))  # type: ignore[arg-type]

    def _is_fixed(self, values: np.ndarray) -> np.ndarray:
        """Marks the columns that change within no subject."""
        first = values[np.unique(self.frame.units, return_index=True)[1][self.frame.units]]
        return ((values == first) | ((values != values) & (first != first))).all(axis=0)

    def _independent_terms(self, values: np.ndarray, places: np.ndarray) -> Iterator[tuple[np.ndarray, Cumulants]]:
        """Some markers, by what their score sums over: subjects if they are fixed within those, or else rows."""
        frame, is_fixed = self.frame, np.zeros(len(places), bool)
        if frame.subject is not None and frame.start is not None and self._is_fixed(frame.stratum_codes):
            is_fixed = self._is_fixed(values[np.ix_(frame.kept, places)])
        if is_fixed.any():
            yield places[is_fixed], self._of_subjects
        if not is_fixed.all():
            yield places[~is_fixed], self._of_rows

    def scan(self, values: np.ndarray, width: int, advance: Callable[[float], object]) -> dict[str, np.ndarray]:
        """The columns of the result for some markers."""
        rows, count = values.shape
        layout = self.layout
        if layout.drop and not is_missing_in(values, layout.code).any():
            layout = layout._replace(drop=False)  # then all fits share their weights, which is faster
        whole = count // width * width
        parts = [values[:, :whole].reshape(rows, -1, width).swapaxes(0, 1)] if whole else []
        parts += [pad(values[:, whole:], width)[None]] if whole < count else []
        model = layout, self.null, self.ties, self.test
        chunk = min(max(_CELLS_A_CALL // (rows * width), 1), 16)
        blocks = [
            local_batch(
                scan_block, part, *model, progress=lambda done: advance(done * width), chunk_size=_on_a_cpu(chunk)
            )
            for part in parts
        ]
        found = {name: np.concatenate(parts, axis=None)[:count] for name, *parts in zip(MarkerFits._fields, *blocks)}
        if (left := np.flatnonzero(found["status"] == Status.ITERATION_LIMIT)).size:
            for name, refitted in _for_each(fit_marker, values[:, left].T, *model[:-1])._asdict().items():
                found[name][left] = refitted
        with np.errstate(invalid="ignore"):
            z = found["coef"] / found["se"]
        p_value, error = normal_p(z), np.zeros(count)
        far = np.flatnonzero(np.abs(z) > CUTOFF)
        for own, shared in self._independent_terms(values, far) if self.saddlepoint else ():
            at = z[own] if self.test == "score" else np.clip(z[own], -FURTHEST_Z, FURTHEST_Z)
            error[own] = _for_each(marker_normal_error, (values[:, own].T, at), layout, shared)
            if (own := own[error[own] > NORMAL_ERROR]).size:
                require_subjects(self.frame)
                p_value[own] = _for_each(marker_p_value, values[:, own].T, layout, shared)
        return found | {"z": z, "p_value": p_value, "saddlepoint": error > NORMAL_ERROR}


def _on_a_cpu(chunk_size: int) -> int | None:
    """An accelerator takes as much at once as it has room for."""
    return chunk_size if platform() == "cpu" else None


def _for_each(function: Callable, members: PyTree, *shared: PyTree) -> PyTree:
    return local_batch(function, members, *shared, chunk_size=_on_a_cpu(32))


def _table(found: dict[str, np.ndarray], labels: pd.Index, rows: int) -> pd.DataFrame:
    """The result, with a warning of the markers that failed."""
    n = rows - found["n_missing"]
    reasons = np.array([_FAULTS.get(code, "") for code in Status], object)[found["status"]]
    reasons[n == 0] = "all missing"
    if (failed := found["status"] != 0).any():
        warn(f"There is no p-value for {counted(int(failed.sum()), 'marker')} ({show(labels[failed])}); see 'reason'.")
    columns = {name: found[name] for name in ("coef", "se", "z", "p_value")}
    return pd.DataFrame(columns | {"n": n, "saddlepoint": found["saddlepoint"], "reason": reasons}, labels)

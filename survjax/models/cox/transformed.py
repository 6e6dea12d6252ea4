"""A Cox fit with tt() terms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax.core.cox.transformed import solve_transformed
from survjax.core.numerics.newton import Status
from survjax.frames.frame import ModelFrame
from survjax.frames.table import tidy_name
from survjax.messages import show
from survjax.models.common.estimates import Estimates, checked_estimates
from survjax.models.common.options import read_ridge, wants_robust
from survjax.models.common.sample import pad, padded_sample, sum_by
from survjax.models.cox.curves import CoxCurves
from survjax.models.cox.extended import ExtendedCox, Options, extended_result
from survjax.models.cox.model import CoxModel
from survjax.runtime.identity import ByContent
from survjax.runtime.programs import run
from survjax.runtime.settings import own_settings

MAX_TT_WORK = 10**11  # rows x death times x columns
_TRIAL_ROWS = 16


class TransformedCox(ExtendedCox):
    """A fit with tt() terms, whose coefficients come last."""

    def _of_columns(self, named: Any) -> Estimates:
        formula = self._coding.formula
        if changing := set(map(tidy_name, named)) & set(formula.variables(*formula.special("tt"))):
            raise ValueError(f"The hazard ratio of {show(changing)} changes with time, through tt(). Use contrast().")
        return self._estimates.part(np.arange(len(self._frame.names)), self._frame.names)

    def _rows_to_predict(self, new: Any) -> Any:
        return self._state.frame

    def _curves(self, baseline: str | None) -> CoxCurves:
        return self._state.frame  # type: ignore[return-value]

    def __getstate__(self) -> dict[str, Any]:
        """A transform is often a lambda, which cannot be pickled. Only refits need it."""
        return vars(self) | {"_options": self._options._replace(tt=None)}

    def _with_terms(self, terms: Any) -> CoxModel:
        if self._options.tt is None:
            raise ValueError("A pickled fit has lost its tt= function, and cannot be refitted. Fit it again.")
        return super()._with_terms(terms)

    def test_terms(self, test: str | None = None) -> pd.DataFrame:
        """As for any Cox fit. The tt() terms get one Wald test together."""
        tests = pd.DataFrame([self._estimates.wald_test(slice(len(self._frame.names), None))], ["tt() (Wald)"])
        return pd.concat([super().test_terms(test), tests]) if self._frame.names else tests


def _require_row_by_row(transform: Callable, frame: ModelFrame) -> None:
    """The fit calls the transform on parts of the rows, so a median or a mean in it would mean something else."""
    assert frame.tt is not None
    order = np.argsort(frame.tt[:, 0])[:: -(-len(frame) // _TRIAL_ROWS)]
    Z = frame.tt[order]
    time = np.resize(np.sort(frame.time[frame.status])[::-1], len(order))
    half = len(order) // 2
    samples = slice(None), slice(half), slice(len(order) - half, None)
    whole, *parts = (run(transform, Z[rows], time[rows]).astype(float) for rows in samples)
    if not np.allclose(np.vstack([whole[:half], whole[len(order) - half :]]), np.vstack(parts), 1e-9, equal_nan=True):
        raise ValueError(
            "tt must treat each row on its own. Work out any mean or median first, and use it as a number."
        )


def _joined_transforms(frame: ModelFrame, given: Any) -> tuple[Callable, tuple[str, ...]]:
    """One function for all tt() terms, and its columns' names."""
    labels = [f"tt({frame.coding.formula.label(code)})" for code in frame.coding.formula.special("tt")]
    functions = list(given) if isinstance(given, list | tuple) else [given] * len(labels)
    if len(functions) != len(labels) or not all(map(callable, functions)):
        raise ValueError(f"tt must be a function of (x, t), or a list with one for each of {show(labels)}.")
    functions = [functions[term] for term, _ in frame.tt_columns]
    labels = [labels[term] + suffix for term, suffix in frame.tt_columns]
    column = jax.ShapeDtypeStruct((len(frame),), np.float32)
    try:
        shapes = [
            jax.eval_shape(lambda x, t, own=own: jnp.asarray(own(x, t)), column, column).shape for own in functions
        ]
    except jax.errors.JAXTypeError as error:
        raise TypeError("tt must be written with jax.numpy: jnp.log for np.log, and jnp.where for if.") from error
    if wrong := [label for label, shape in zip(labels, shapes) if shape[:1] != (len(frame),) or len(shape) > 2]:
        raise ValueError(f"The function for {show(wrong)} must give a value, or a row of them, for each row.")

    def joined(Z: Array, time: Array) -> Array:
        return jnp.column_stack([own(x, time) for own, x in zip(functions, Z.T)])

    with own_settings():
        transform = ByContent.of(joined, np.zeros((_TRIAL_ROWS, len(labels))), np.zeros(_TRIAL_ROWS))
    _require_row_by_row(transform, frame)
    suffixes = [[f"[{k + 1}]" for k in range(shape[1])] if shape[1:] else [""] for shape in shapes]
    return transform, tuple(label + suffix for label, own in zip(labels, suffixes) for suffix in own)


def fit_transformed(frame: ModelFrame, options: Options, robust: bool | None) -> TransformedCox:
    """`coxph` with tt() terms."""
    robust = wants_robust(frame, robust)
    assert frame.tt is not None
    transform, added = _joined_transforms(frame, options.tt)
    names, sample = (*frame.names, *added), padded_sample(frame, snug=True)
    if len(frame) * len(np.unique(sample.risk.first[sample.risk.event])) * len(names) > MAX_TT_WORK:
        raise ValueError(
            f"Rows x death times x columns is past the limit of {MAX_TT_WORK:.0e} for tt(). Round the times."
        )
    fixed = sample.XT.T, sample.risk, sample.weights, options.ties, read_ridge(options.ridge, names), sample.offset
    Z = pad(frame.tt.T, len(sample.weights)).T
    found, shares = run(solve_transformed, Z, transform, *fixed, np.int32(options.max_iter))
    if found.status == Status.NON_FINITE:
        raise ValueError(f"{show(added)} is not finite at some death time. Check the function, as for log(t) at t = 0.")
    influence = sum_by(frame.cluster, shares[: len(frame)]) @ found.covariance
    estimates = checked_estimates(names, found, influence.T @ influence if robust else found.covariance)
    fields = {"robust": robust, "_solution": found, "_loglik": (float(found.value), float(found.start_value))}
    return extended_result(TransformedCox, "a tt() term", frame, options, estimates, **fields)

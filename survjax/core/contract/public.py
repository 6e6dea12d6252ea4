"""The decorator of the core's public functions."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from survjax.core.contract import derivatives
from survjax.core.contract.faults import has_fault, is_float, nan_if_faulty
from survjax.core.contract.shapes import SHAPES, Given, check_shapes
from survjax.core.numerics.arrays import in_full_precision
from survjax.core.numerics.newton import only_at_a_maximum
from survjax.core.risk.sets import check_event_codes
from survjax.runtime.boundary import as_array, checked_inputs, inputs_are_checked
from survjax.runtime.internals import is_traced
from survjax.runtime.meshes import on_any_mesh, varying, varying_like
from survjax.runtime.outline import in_outline
from survjax.trees import PyTree

Function = TypeVar("Function", bound=Callable)
_REAL_OPTIONS = ("ridge", "rho", "gamma", "tau", "l1_ratio", "tolerance")


def _as_numbers(name: str, value: PyTree) -> PyTree:
    """`as_array`, with an error that names an argument which holds text."""
    with suppress(ValueError, TypeError):
        array = as_array(value)
        first = array[0] if isinstance(array, list | tuple) and array else None
        if not (isinstance(first, str) or (isinstance(array, np.ndarray) and array.dtype.kind in "OSU")):
            return array
    raise ValueError(
        f"{name} holds text, or pandas' NA. For codes from 0, use np.unique(labels, return_inverse=True)[1]; for NaN, "
        "column.to_numpy(float, na_value=np.nan)."
    )


def _canonical(name: str, value: PyTree) -> PyTree:
    """One type for all ways to write an array or a number, so that they share a program."""
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return jnp.asarray(value) if any(map(is_traced, jax.tree.leaves(value))) else np.asarray(value)
    if isinstance(value, int | float | np.number):
        if name == "max_iter":
            return np.int32(value)
        if name in _REAL_OPTIONS:
            return float(value)
    return value


def public(
    *static: str,
    jit: bool = True,
    shapes: dict[str, str | None] | None = None,
    valid: Callable[..., ArrayLike] | None = None,
    implied: Callable[..., Given] | None = None,
    row_by_row: bool | tuple[str, ...] = False,
    derivatives_at: Literal["any weight", "present rows", "none"] = "any weight",
) -> Callable[[Function], Function]:
    """`jax.jit` with these static arguments, and the core's contract. Calls within survjax skip the checks.

    Args:
        shapes: of the arguments that `SHAPES` lacks or has otherwise; None for one that is no array.
        valid: from all arguments, by name, to marks of the rows whose codes are in range.
        implied: from the arguments that were passed, by name, to options that follow from them.
        row_by_row: each row's result rests on that row alone, so that a NaN spoils no other. Or the
            arguments of which that is true, such as new rows.
        derivatives_at: with "present rows", the derivative in a weight of zero is NaN.
    """

    def decorate(function: Function) -> Function:
        signature, title = inspect.signature(function), function.__name__
        known = SHAPES | (shapes or {})
        own = {name: shape for name in signature.parameters if (shape := known.get(name)) is not None}

        @functools.wraps(function)
        def strict(*args: PyTree, **kwargs: PyTree) -> PyTree:
            (bound := signature.bind(*args, **kwargs)).apply_defaults()
            given = dict(bound.arguments)
            options = {name: given.pop(name) for name in static}
            by_row = check_shapes(title, given, own)
            # With an axis_name the devices share one job. Otherwise each has its own, to which nothing is common.
            axis_name = options.get("axis_name")
            given = given if axis_name else varying_like(given, ())

            @in_full_precision
            def apply(arrays: Given) -> PyTree:
                with checked_inputs():
                    return function(**arrays, **options)

            if derivatives_at == "none":
                found = apply(derivatives.without_derivatives(title, given))
            elif given.get("weights") is None or not is_float(given["weights"]):
                found = apply(given)
            elif derivatives_at == "present rows":
                rows = derivatives.left_out_rows(given, by_row)
                found = apply(given | {"weights": derivatives.undefined_at(given["weights"], rows)})
            elif any(map(is_traced, jax.tree.leaves(given))):
                found = derivatives.with_one_sided_derivatives(apply, given, by_row, "efron" in options.values())
            else:
                found = apply(given)
            if row_by_row is True:
                return found
            arrays = {name: given[name] for name in own if given[name] is not None and name not in (row_by_row or ())}
            is_partial = "risk" in given or "axis_name" in options  # so that every term holds other rows
            each_row = options.get("pointwise", False) and not is_partial
            fault = has_fault(arrays, by_row, valid is None or valid(**given, **options), each_row)
            if axis_name:
                fault = jax.lax.psum(varying(1 * fault, frozenset([axis_name])), axis_name) > 0
            found = nan_if_faulty(found, fault)
            return only_at_a_maximum(found) if hasattr(found, "status") else found

        plain, checking = (jax.jit(each, static_argnames=static) if jit else each for each in (function, strict))

        def with_checks(given: Given) -> PyTree:
            arrays = {name: value for name, value in given.items() if name not in static}
            options = {name: given[name] for name in static}
            return in_outline(checking, title, arrays, options) if jit else checking(**given)

        @functools.wraps(function)
        def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
            if inputs_are_checked():
                return plain(*args, **kwargs)
            bound = signature.bind(*args, **kwargs)
            passed = {name: v if name in static else _as_numbers(name, v) for name, v in bound.arguments.items()}
            if "event" in passed and title != "cut_trial":  # which passes the codes of causes on
                check_event_codes(passed["event"])
            bound.apply_defaults()
            given = {name: _canonical(name, v) if name in own else v for name, v in (bound.arguments | passed).items()}
            given |= implied(**{name: given[name] for name in passed}) if implied else {}
            if not jit and isinstance(getattr(given.get("risk"), "order", None), np.ndarray):
                with jax.ensure_compile_time_eval():  # NumPy's arrays take no traced index
                    given["risk"] = jax.tree.map(jnp.asarray, given["risk"])
            return on_any_mesh(with_checks, given)

        for name in ("lower", "trace", "eval_shape", "clear_cache") if jit else ():
            setattr(call, name, getattr(checking, name))
        return call  # type: ignore[return-value]

    return decorate

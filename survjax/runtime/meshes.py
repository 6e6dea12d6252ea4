"""What lets pure functions run on a mesh of devices: inside `shard_map`, and where shardings are part of the types."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from survjax.runtime.identity import own_name
from survjax.runtime.internals import find, is_traced
from survjax.trees import PyTree


def _types(tree: PyTree) -> list:
    kinds = (jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in jax.tree.leaves(tree))
    return [kind for kind in kinds if hasattr(kind, "manual_axis_type")]


def _ambient_mesh() -> Any:
    mesh = find("get_abstract_mesh") and find("get_abstract_mesh")()
    return None if mesh is None or mesh.empty else mesh


def in_shard_map() -> bool:
    """Whether each device is tracing its own shard."""
    return (mesh := _ambient_mesh()) is not None and bool(mesh.manual_axes)


def varying_axes(tree: PyTree) -> frozenset:
    """The axes of a `shard_map` along which any of these arrays differs between devices."""
    return frozenset().union(*(kind.manual_axis_type.varying for kind in _types(tree)))


def varying(tree: PyTree, axes: frozenset) -> PyTree:
    """The same arrays, typed as differing along these axes too."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def varying_like(tree: PyTree, others: Array | tuple) -> PyTree:
    """The same arrays, typed as differing wherever any of them or the others do."""
    return varying(tree, varying_axes((tree, others))) if in_shard_map() else tree


def axes_reached(function: Callable, *arguments: PyTree) -> frozenset:
    """The axes along which a function's arguments or results differ."""
    return varying_axes((arguments, jax.make_jaxpr(function)(*arguments).out_avals))


def own_point(function: Callable, point: Array) -> jax.Array:
    """A point at which each device has its own gradient. At a common one, JAX would give all devices their sum."""
    return varying(point, axes_reached(function, point)) if in_shard_map() else point


def _with_axes(switch: Callable, function: Callable, *arguments: PyTree) -> PyTree:
    """Call a function through `auto_axes` or `explicit_axes`, which take nothing but arrays."""
    leaves = jax.tree.leaves(arguments)

    def of_arrays(arrays: dict[int, jax.Array]) -> PyTree:
        given = [arrays.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(jax.tree.structure(arguments), given))

    return switch(of_arrays)({k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)})


def on_any_mesh(function: Callable, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with its layout left to the compiler where a mesh's axes are explicit, as by default.

    There JAX would ask every gather and loop for its sharding. Results are replicated, but for the axes of a `vmap`.
    """
    meshes = (kind.sharding.mesh for kind in _types(arguments))
    mesh = _ambient_mesh() or next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or not mesh.explicit_axes:
        return function(*arguments)
    automatic = partial(find("auto_axes"), axes=mesh.explicit_axes, out_sharding=jax.P())
    explicit = partial(find("explicit_axes"), axes=mesh.explicit_axes, in_sharding=jax.P())
    # A caller's own function may close over arrays of the caller's mesh, so it runs there.
    arguments = jax.tree.map(
        lambda leaf: partial(_with_axes, explicit, leaf) if callable(leaf) and not own_name(leaf) else leaf, arguments
    )
    with find("use_abstract_mesh")(mesh):
        return _with_axes(automatic, function, *arguments)


def is_traced_on_a_mesh() -> bool:
    """Whether a program for a mesh is being traced, whose every operation must belong to that mesh."""
    return _ambient_mesh() is not None and (in_shard_map() or is_traced(lax.add(0, 0)))


@contextmanager
def off_the_mesh() -> Iterator[None]:
    """A scope without the mesh of `jax.set_mesh`, for programs that are sent to one device each."""
    with nullcontext() if _ambient_mesh() is None else jax.set_mesh(None):
        yield

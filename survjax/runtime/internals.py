"""Every experimental or internal name of JAX that survjax uses. If one goes, survjax does less but is no less right."""

import importlib
from functools import cache
from typing import TYPE_CHECKING

import jax

from survjax.trees import PyTree

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn
else:
    Jaxpr = JaxprEqn = object  # only annotations name them

NAMES = {
    "Tracer": "jax.core",
    "eval_jaxpr": "jax.core",
    "get_opaque_trace_state": "jax.extend.core",
    "make_user_context": "jax",
    "set_xla_metadata": "jax.experimental.xla_metadata",
    "serialize": "jax.experimental.serialize_executable",
    "deserialize_and_load": "jax.experimental.serialize_executable",
    "traceback_in_locations_limit": "jax._src.config",
    "defjvp2": "jax.interpreters.ad",
    "primitive_transposes": "jax.interpreters.ad",
    "instantiate_zeros": "jax.interpreters.ad",
    "primitive_batchers": "jax.interpreters.batching",
    "process_allgather": "jax.experimental.multihost_utils",
    **dict.fromkeys(("get_abstract_mesh", "use_abstract_mesh", "auto_axes", "explicit_axes"), "jax.sharding"),
}


@cache
def find(name: str) -> PyTree:
    """One of NAMES, or None if this JAX lacks it. Some are slow to import, so each waits until it is needed."""
    try:
        return getattr(importlib.import_module(NAMES[name]), name)
    except (ImportError, AttributeError):
        return None


def is_traced(value: object) -> bool:
    """Whether this stands for an array under `jit`, `grad` or `vmap`."""
    if tracer := find("Tracer"):
        return isinstance(value, tracer)
    try:
        if isinstance(value, jax.Array):
            value.is_deleted()  # only an array that exists can answer
    except jax.errors.ConcretizationTypeError:
        return True
    return False

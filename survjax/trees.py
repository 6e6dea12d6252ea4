"""The name for what JAX's transformations take."""

from typing import Any, TypeAlias

# Tuples, lists and dicts of arrays, nested to any depth. As in optax and equinox, no type can say more.
PyTree: TypeAlias = Any

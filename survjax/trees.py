"""Names for nested containers, whose leaves no type can describe."""

from typing import Any, TypeAlias

# Tuples, lists and dicts of arrays, nested to any depth.
PyTree: TypeAlias = Any

Json: TypeAlias = dict[str, Any]  # whatever a file or a config holds, which its reader checks

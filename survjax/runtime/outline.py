"""A user's function in outline: traced, but with each of its calls of the core left as one named step.

Tracing a fit takes far longer than tracing the user's own lines. An outline is therefore quick to make, and its digest
finds the compiled program in the cache. Only if that is not there are the steps traced in full.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from survjax.runtime import kept
from survjax.runtime.identity import DERIVATIVE_RULES, PACKAGE, program_digest
from survjax.runtime.internals import Jaxpr, find
from survjax.runtime.settings import current_settings, platform
from survjax.trees import PyTree


class _Scope(NamedTuple):
    """Of the function that is being outlined."""

    state: tuple  # a call under its own jit, grad or loop, or under other settings, is traced in full
    is_self_contained: dict[str, bool]  # by name, whether a core function was never given code of the user's


_NOT_COMPILED = DERIVATIVE_RULES | {"impl", "policy"}  # a generator goes by its name, and a policy serves derivatives
_SCOPE = ContextVar[_Scope | None]("outline", default=None)


@dataclass(frozen=True)
class _Step:
    """One call, from and to flat lists of arrays."""

    name: str
    function: Callable[..., list] = field(compare=False, repr=False)
    types: tuple = field(compare=False, repr=False)


@cache
def _primitive() -> PyTree:
    class Deferred(type(lax.add_p)):  # type: ignore[misc]
        def bind(self, *arrays: Array, step: _Step) -> list:
            """Once the outline is made, evaluating it makes the call itself. So the step needs no other rule."""
            scope = _SCOPE.get()
            return super().bind(*arrays, step=step) if scope and scope.state == _state() else step.function(*arrays)

    primitive = Deferred("deferred")
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *_, step: step.types)
    return primitive


def is_outlining() -> bool:
    """Whether a user's function is being traced in outline."""
    return _SCOPE.get() is not None


def _state() -> tuple:
    return find("get_opaque_trace_state")(), current_settings()


def _is_plain(value: object) -> bool:
    return all(type(leaf) in (str, int, bool, float) for leaf in jax.tree.leaves(value))


def in_outline(function: Callable, title: str, arrays: Mapping[str, PyTree], options: Mapping[str, object]) -> PyTree:
    """`function(**arrays, **options)`, for one of the core's jitted functions; in an outline, as one step."""
    if (scope := _SCOPE.get()) is None:
        return function(**arrays, **options)
    scope.is_self_contained[title] = scope.is_self_contained.get(title, True) and _is_plain(options)
    tree: PyTree
    leaves, tree = jax.tree.flatten(arrays)
    if (
        scope.state != _state()
        or not _is_plain(options)
        or any(isinstance(leaf, str) or callable(leaf) for leaf in leaves)
    ):
        return function(**arrays, **options)

    def call(*own: Array) -> PyTree:
        return function(**tree.unflatten(own), **options)

    text = repr((title, options, tree, list(map(jax.typeof, leaves)), current_settings(), platform()))
    name = f"{title} {hashlib.sha256(text.encode()).hexdigest()}"
    found, types = _result_types(name, lambda: jax.eval_shape(call, *leaves))
    step = _Step(name, lambda *own: jax.tree.leaves(call(*own)), types)
    return found.unflatten(_primitive().bind(*leaves, step=step))


def _result_types(name: str, work_out: Callable[[], PyTree]) -> tuple[PyTree, tuple]:
    found = None
    if (content := kept.read(f"results {name}")) is not None:
        with suppress(Exception):  # tracing is the cure for whatever cannot be loaded
            found = pickle.loads(content)
    if found is None:
        leaves, tree = jax.tree.flatten(work_out())
        found = tree, [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in leaves]
        kept.write(f"results {name}", lambda: pickle.dumps(found))
    kinds = (jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak) for shape, dtype, is_weak in found[1])
    return found[0], tuple(map(jax.typeof, kinds))


def _evaluated(traced: PyTree, constants: list, *arguments: PyTree) -> list:
    return find("eval_jaxpr")(traced.jaxpr, constants, *jax.tree.leaves(arguments))


class Outline:
    """A function of arrays of these types. The arrays that it closes over become its `constants`."""

    def __init__(self, function: Callable, *types: PyTree):
        self._trusted: dict[str, bool] = {}
        first, shapes = self._trace(function, *types)
        self._tree: PyTree = jax.tree.structure(shapes)
        # While a trace holds a NumPy array, JAX gives it that trace's precision everywhere. So only copies are kept.
        self.constants = [own if isinstance(own, Array) else np.array(own) for own in first.consts]
        self._traced = self._trace(partial(_evaluated, first), self.constants, *types)[0]

    def _trace(self, function: Callable, *types: PyTree) -> tuple[PyTree, PyTree]:
        def scoped(*arguments: PyTree) -> PyTree:
            token = _SCOPE.set(_Scope(_state(), self._trusted))
            try:
                return function(*arguments)
            finally:
                _SCOPE.reset(token)

        return jax.make_jaxpr(scoped, return_shape=True)(*types)

    @staticmethod
    def is_possible() -> bool:
        """Whether this JAX has what an outline needs."""
        return bool(find("get_opaque_trace_state") and find("eval_jaxpr"))

    def __call__(self, constants: list, *arguments: PyTree) -> PyTree:
        """The function's result, if it closed over these arrays."""
        return self._tree.unflatten(_evaluated(self._traced, self._traced.consts, constants, *arguments))

    @property
    def digest(self) -> str:
        """Stands for what it computes from its own constants, in any process with the same JAX and survjax."""
        return f"{program_digest([self._traced, self.constants], lasting=True)} {self._tree}"

    @property
    def name(self) -> str:
        """Stands for its program, whatever the constants hold."""
        return f"{program_digest(self._traced, self.may_be_kept)} {self._tree}"

    @cached_property
    def may_be_kept(self) -> bool:
        """Whether its program holds no Python function, and no array of the user's, which may be patients' data."""
        return not (self._traced.consts or any(self._foreign(self._traced.jaxpr, set())))

    def _foreign(self, program: Jaxpr, seen: set[int]) -> Iterator[bool]:
        for step in program.eqns:
            yield "callback" in step.primitive.name or bool(step.effects)
            yield any(np.size(variable.val) > 1 for variable in step.invars if hasattr(variable, "val"))
            for inner in jax.tree.leaves([own for key, own in step.params.items() if key not in _NOT_COMPILED]):
                if not hasattr(inner, "eqns"):
                    yield " at 0x" in repr(inner)  # what it does cannot be told from its name
                elif id(inner) not in seen:
                    seen.add(id(inner))
                    body: PyTree = getattr(inner, "jaxpr", inner)
                    is_ours = str(PACKAGE) in str(body.debug_info.func_src_info)
                    if not (is_ours and self._trusted.get(step.params.get("name", ""))):
                        yield any(np.size(value) > 1 for value in getattr(inner, "consts", ()))
                        yield from self._foreign(body, seen)

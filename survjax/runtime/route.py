"""Whether a job of the table layer is evaluated or compiled, and on which device.

A small one is evaluated until that has cost about what compiling would. So nobody waits much more than twice as long as
with the better choice, and a loop soon runs compiled.
"""

import gc
import math
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar

import jax
import numpy as np

from survjax.runtime import kept
from survjax.runtime.compiler import tracing_scope
from survjax.runtime.evaluation.blocks import Meter, OverBudget, evaluate
from survjax.runtime.evaluation.translation import Program, translate
from survjax.runtime.platforms import for_numpy
from survjax.trees import PyTree

SMALL_ELEMENTS = 2**21  # of a job's largest argument, times its members
MAX_TEMPORARY = 2**23  # elements; XLA would fuse such an array away, and NumPy cannot
_COMPILE_SECONDS = 0.1, 3e-3  # for a program, and for each of its operations, on the meter's scale
_NOTED_SHARE = 1 / 8  # of the price; a process that spends less would gain nothing from loading a compiled program
_SETTINGS = ("auto", "always", "never")
_IS_STEADY = ContextVar("steady", default=False)

untranslated: dict[str, Exception] = {}  # survjax's own programs that NumPy could not take, and why


def setting() -> str:
    """When to compile, from SURVJAX_COMPILE."""
    chosen = os.environ.get("SURVJAX_COMPILE", "").strip().lower() or "auto"
    if chosen not in _SETTINGS:
        raise ValueError(f"SURVJAX_COMPILE={chosen!r} is not known. Use one of {', '.join(map(repr, _SETTINGS))}.")
    return "always" if chosen == "auto" and _IS_STEADY.get() else chosen


@contextmanager
def steady_route() -> Iterator[None]:
    """A scope in which all is compiled from the first call, so that no last digit depends on what was run before."""
    token = _IS_STEADY.set(True)
    try:
        yield
    finally:
        _IS_STEADY.reset(token)


def is_small_job(types: Iterable, count: int = 1) -> bool:
    """Whether so many calls with arguments of these types are too little work for an accelerator."""
    return count * max([0, *(kind.size for kind in types)]) <= SMALL_ELEMENTS


def _names_accelerator() -> bool:
    device, platforms = jax.default_device.value, jax.config.jax_platforms
    if device is None:
        return bool(platforms) and "cpu" not in platforms.split(",")
    return getattr(device, "platform", device) != "cpu"


def may_evaluate(is_small: bool) -> bool:
    """Whether a job should be offered to its `Evaluator`."""
    chosen = setting()
    return chosen == "never" or (chosen == "auto" and is_small and not _names_accelerator())


def device_scope(suits_cpu: bool) -> AbstractContextManager:
    """A scope for compiling and running a job. One that suits a CPU stays there, unless the user has named a device."""
    if not suits_cpu or jax.default_device.value is not None or jax.default_backend() == "cpu" or _names_accelerator():
        return nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


class Evaluator:
    """A function of arrays of fixed types, in NumPy, with an account of what that has cost.

    Args: name: stands for it in any process, so that its translation and its account are kept; or None.
    """

    def __init__(self, name: str | None, function: Callable[[list], PyTree], types: tuple):
        self._name, self._function, self._types = name, function, types
        self._account = name and f"spent {name}"
        self._translation: tuple[Program, PyTree] | None = None
        self._has_failed = False
        self._spent = self._noted = float(kept.read(self._account) or 0)  # as a share of the price of compiling

    def results(self, calls: Iterable[list], count: int) -> list | None:
        """The results of so many calls; or None, if XLA should make them all."""
        is_forced = setting() == "never"
        if self._has_failed or (self._spent >= 1 and not is_forced):
            return None
        try:
            return self._evaluate(calls, count, is_forced)
        except OverBudget:
            self._charge(1)
        except Exception as error:  # XLA knows all that JAX can trace, and a fault in the trace will be raised again
            self._has_failed = True
            if self._name is not None:
                untranslated[self._name] = error
        return None

    def _evaluate(self, calls: Iterable[list], count: int, is_forced: bool) -> list:
        if self._translation is None:
            self._translation = self._translated()
        program, tree = self._translation
        price = _COMPILE_SECONDS[0] + _COMPILE_SECONDS[1] * program.operations
        meter = Meter(math.inf if is_forced else price * (1 - self._spent))
        if program.largest > MAX_TEMPORARY and not is_forced:
            raise OverBudget
        found: list = []
        for arrays in calls:
            if count * (meter.spent / len(found) if found else program.cost) > meter.budget:
                raise OverBudget
            given = [np.asarray(array, kind.dtype) for array, kind in zip(arrays, self._types)]
            found.append(tree.unflatten(map(_read_only_copy, evaluate(program.block, meter, given))))
        self._charge(0 if is_forced else meter.spent / price)
        return found

    def _translated(self) -> tuple[Program, PyTree]:
        name = self._name and f"evaluated {self._name}"
        if (content := kept.read(name)) is not None:
            with suppress(Exception):  # tracing is the cure for whatever cannot be loaded
                return pickle.loads(content)
        with for_numpy(), tracing_scope(), _without_collection(), np.errstate(all="ignore"):
            jaxpr, shapes = jax.make_jaxpr(self._function, return_shape=True)(list(self._types))
            translation = translate(jaxpr), jax.tree.structure(shapes)
        kept.write(name, lambda: pickle.dumps(translation))
        return translation

    def _charge(self, share: float) -> None:
        self._spent += share
        if self._spent - self._noted >= _NOTED_SHARE:
            self._noted = self._spent
            kept.write(self._account, lambda: b"%f" % self._spent)


@contextmanager
def _without_collection() -> Iterator[None]:
    """A trace makes many objects that all outlive it, and searching them for garbage would add a tenth to its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _read_only_copy(values: np.ndarray | np.generic) -> np.ndarray:
    """As XLA's results are. It shares no memory with an argument or a constant."""
    copy = np.array(values, order="C")
    copy.flags.writeable = False
    return copy

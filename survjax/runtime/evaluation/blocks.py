"""A program as a list of NumPy calls, with its loops and branches, and a meter on what it spends."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Value: TypeAlias = np.ndarray | np.generic  # what a rule takes and gives


class OverBudget(Exception):
    """Compiling would have been cheaper than going on."""


class Meter:
    """Counts modelled seconds, not the clock's, so that the same calls take the same route on any machine."""

    def __init__(self, budget: float):
        self.budget, self.spent, self.has_underflow = budget, 0.0, False

    def note_underflow(self, *details: object) -> None:
        """For NumPy to call."""
        self.has_underflow = True

    def spend(self, cost: float) -> None:
        """Pay for work that is about to be done."""
        if self.spent + cost > self.budget:
            raise OverBudget
        self.spent += cost


class Type(NamedTuple):
    """An array's."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def checked(self, array: Value) -> Value:
        """The array, if it has this type. A rule that a later JAX has outdated is likely to fail here."""
        if (array.shape, array.dtype) != self:
            raise TypeError(f"A rule gave {array.dtype}{array.shape} for {self.dtype}{self.shape}.")
        return array


@dataclass
class Block:
    """Straight-line code on numbered slots: first the meter, then the arguments, then `rest`."""

    rest: list  # constants, and room for the steps' results
    steps: list[tuple[Callable, Callable, int]]  # a function, what picks its operands from the slots, and its slot
    results: list[int]
    cost: float  # of the steps themselves; the blocks that they call pay their own
    expected: list[Type | None]  # of each step that gives one array, until a first call has checked them

    def __call__(self, meter: Meter, *arguments: Any) -> list:
        """The results. No step writes to an operand, so they may be views of arguments or constants."""
        meter.spend(self.cost)
        slots: list = [meter, *arguments, *self.rest]
        for (function, operands, slot), kind in zip(self.steps, self.expected or repeat(None)):
            slots[slot] = function(*operands(slots))
            if kind is not None:
                kind.checked(slots[slot])
            if meter.has_underflow:
                slots[slot], meter.has_underflow = _flushed(slots[slot]), False
        self.expected = []
        return [slots[slot] for slot in self.results]


def evaluate(block: Block, meter: Meter, arguments: Iterable[np.ndarray]) -> list:
    """Call a program's block under XLA's rules for floats: nothing warns, and what is too small is zero."""
    with np.errstate(all="ignore", under="call", call=meter.note_underflow):
        return block(meter, *map(_flushed, arguments))


def _flushed(values: Any) -> Value:
    """Without subnormal numbers, which pass a test for zero and then have no reciprocal."""
    if isinstance(values, list | tuple) or values.dtype.kind != "f":
        return values
    return values * (np.abs(values) >= np.finfo(values.dtype).tiny)


def switch(branches: Sequence[Block], meter: Meter, index: int, *arguments: Value) -> list:
    """`lax.switch` and `lax.cond`."""
    return branches[index](meter, *arguments)


def while_loop(test: Block, body: Block, n_test: int, n_body: int, meter: Meter, *arguments: Value) -> Sequence:
    """`lax.while_loop`. The arguments are the test's constants, the body's constants, and the state."""
    for_test, for_body = arguments[:n_test], arguments[n_test : n_test + n_body]
    state: Sequence = arguments[n_test + n_body :]
    while (goes_on := test(meter, *for_test, *state)[0]).any():
        moved = body(meter, *for_body, *state)
        if goes_on.ndim:  # under vmap, a member that has finished keeps its state
            moved = [np.where(goes_on.T, new.T, old.T).T for new, old in zip(moved, state)]
        state = moved
    return state


def scan(
    body: Block, n_constants: int, n_state: int, turns: range, stacks: list, meter: Meter, *arguments: Any
) -> list:
    """`lax.scan`. `stacks` has the shape and type of each stacked result."""
    constants, rows = arguments[:n_constants], arguments[n_constants + n_state :]
    state: Sequence = arguments[n_constants : n_constants + n_state]
    stacked = [np.empty(shape, dtype) for shape, dtype in stacks]
    for turn in turns:
        found = body(meter, *constants, *state, *[values[turn] for values in rows])
        state = found[:n_state]
        for whole, row in zip(stacked, found[n_state:]):
            whole[turn] = row
    return [*state, *stacked]

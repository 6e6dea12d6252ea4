"""From a traced program to blocks of NumPy calls. Whatever is not known for certain raises."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import jax
import numpy as np

from survjax.runtime.evaluation import blocks, indexing, libraries, running  # noqa: F401 (they add to RULES)
from survjax.runtime.evaluation.blocks import Block, Type
from survjax.runtime.evaluation.rules import RULES, require
from survjax.runtime.internals import Jaxpr, JaxprEqn

CALL_SECONDS = 2e-6  # of one NumPy call on a small array
_USUAL_TURNS = 4  # of a loop whose length is not known
_CONSTANT_ELEMENTS = 2**12  # larger ones are worked out at each call, and not kept


class Program(NamedTuple):
    """A translated program, and what decides whether to evaluate it."""

    block: Block
    cost: float  # the modelled seconds of a usual call
    operations: int  # with those in loops and branches
    largest: int  # the elements of its largest array


class _Value(NamedTuple):
    """An array in the making. Its shape may have ones where JAX has broadcast it, since NumPy needs no copies."""

    number: int
    shape: tuple[int, ...]
    dtype: np.dtype


_LIST = np.dtype(object)
_METER = _Value(0, (), _LIST)


class _Step(NamedTuple):
    function: Callable
    operands: tuple[int, ...]
    result: Type | None  # or a list of arrays
    elements: int  # that it makes or reads; none for a view
    cost: float
    inner: Sequence[tuple[Program, float]]  # the programs that it calls, and how often


def translate(jaxpr: Jaxpr) -> Program:
    """A closed jaxpr as a program of its arguments."""
    builder = _Builder(len(jaxpr.in_avals))
    found = builder.inline(jaxpr, [_Value(1 + k, *_type_of(aval)) for k, aval in enumerate(jaxpr.in_avals)])
    return builder.finish([builder.spread(value, aval.shape).number for value, aval in zip(found, jaxpr.out_avals)])


def _type_of(aval: Any) -> Type:
    return Type(aval.shape, _numpy_dtype(aval.dtype))


@cache
def _numpy_dtype(dtype: Any) -> np.dtype:
    if str(dtype) == "key<fry>":
        return np.dtype(np.uint64)
    require(dtype in (np.float32, np.float64, jax.dtypes.float0) or np.dtype(dtype).kind in "biu", f"the type {dtype}")
    return np.dtype(dtype)


class _Builder:
    """One block. Calls are inlined, constants worked out, and what is repeated or unused left out."""

    def __init__(self, n_arguments: int):
        self.n_given = 1 + n_arguments
        self.numbers = itertools.count(self.n_given)
        self.steps: dict[int, _Step] = {}
        self.constants: dict[int, Any] = {}
        self.known: dict = {}
        self.masks: dict[tuple[_Value, tuple], _Value] = {}  # the booleans behind numbers of a shape

    def inline(self, jaxpr: Jaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        """Add a jaxpr's steps."""
        body, constants = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())
        require(not body.effects, "a side effect")
        values = dict(zip(body.invars, arguments, strict=True))
        values |= {name: self.constant(x, name.aval) for name, x in zip(body.constvars, constants, strict=True)}

        def read(name: Any) -> _Value:
            return self.constant(name.val, name.aval) if hasattr(name, "val") else values[name]

        for equation in body.eqns:
            values.update(zip(equation.outvars, self.equation(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, body.outvars))

    def constant(self, given: Any, aval: Any) -> _Value:
        """A copy, which a user's later changes cannot reach."""
        array = np.array(given, _numpy_dtype(aval.dtype), order="C")
        if (key := (array.dtype, array.shape, array.tobytes())) not in self.known:
            self.known[key] = _Value(next(self.numbers), array.shape, array.dtype)
            self.constants[self.known[key].number] = array
        return self.known[key]

    def equation(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        """Add one primitive."""
        name, parameters = equation.primitive.name, equation.params
        if name in _STRUCTURE:
            return _STRUCTURE[name](self, equation, operands, **parameters)
        require(name in RULES, f"the primitive {name}")
        if name == "mul" and (chosen := self.masked(equation, operands)):
            return chosen
        rule = RULES[name]
        types = [_type_of(operand.aval) for operand in equation.invars]
        if (key := (name, *operands, *types, *parameters.items())) in self.known:
            return self.known[key]
        results = [_type_of(result.aval) for result in equation.outvars]
        if rule.broadcasts:
            results = [Type(_broadcast_shape(operands), results[0].dtype)]
        else:
            operands = [self.spread(value, own.shape) for value, own in zip(operands, types)]
        self.known[key] = self.add(rule.make(*types, **parameters), operands, results, rule.weight, rule.several)
        if name == "convert_element_type" and operands[0].dtype == bool:
            self.masks[self.known[key][0], types[0].shape] = operands[0]
        return self.known[key]

    def masked(self, equation: Any, factors: list[_Value]) -> list[_Value] | None:
        """XLA takes a product with booleans of the result's shape for a choice, in which NaN times False is 0."""
        result = equation.outvars[0].aval
        for factor, other in factors, factors[::-1]:
            if (mask := self.masks.get((factor, result.shape))) and other.dtype == result.dtype:
                operands = [mask, other, self.constant(0, result)]
                return self.add(np.where, operands, [Type(_broadcast_shape(operands), other.dtype)], 1.5)
        return None

    def add(
        self,
        function: Callable,
        operands: Sequence[_Value],
        results: list[Type],
        weight: float = 0,
        several: bool = False,
        inner: Sequence = (),
    ) -> list[_Value]:
        """Add one call."""
        numbers = tuple([value.number for value in operands])
        kind = None if several else results[0]
        shapes = [value.shape for value in operands] + [own.shape for own in results]
        size, number = max(map(math.prod, shapes)), next(self.numbers)
        if size <= _CONSTANT_ELEMENTS and all(operand in self.constants for operand in numbers):
            found = function(*[self.constants[operand] for operand in numbers])
            # Laid out as it will be after pickling, since the layout decides the order of some sums.
            self.constants[number] = found if kind is None else np.array(kind.checked(found), order="C")
        else:
            cost = CALL_SECONDS + 1e-9 * weight * size
            self.steps[number] = _Step(function, numbers, kind, size if weight else 0, cost, inner)
        if kind is not None:
            return [_Value(number, *kind)]
        return [self.add(itemgetter(k), [_Value(number, (), _LIST)], [own])[0] for k, own in enumerate(results)]

    def view(self, function: Callable, value: _Value, shape: tuple) -> _Value:
        """The same elements, in the shape that the function gives them."""
        if value.shape != shape and (key := (value, shape)) not in self.known:
            self.known[key] = self.add(function, [value], [Type(shape, value.dtype)])[0]
        return self.known.get((value, shape), value)

    def spread(self, value: _Value, shape: tuple) -> _Value:
        """At its full size."""
        return self.view(partial(np.broadcast_to, shape=shape), value, shape)

    def call(self, function: Callable, equation: Any, operands: list[_Value], inner: list) -> list[_Value]:
        """Add a loop or a branch."""
        operands = [self.spread(value, name.aval.shape) for value, name in zip(operands, equation.invars)]
        results = [_type_of(result.aval) for result in equation.outvars]
        return self.add(function, [_METER, *operands], results, several=True, inner=inner)

    def finish(self, results: list[int]) -> Program:
        """Give each value a slot. One whose last reader has passed gives up its slot, and so its memory."""
        last_reader, steps = dict.fromkeys(results, -1), {}
        for number, step in reversed(self.steps.items()):
            if number in last_reader:
                steps[number] = step
                for operand in step.operands:
                    last_reader.setdefault(operand, number)
        constants = [number for number in self.constants if number in last_reader]
        slots = {number: slot for slot, number in enumerate([*range(self.n_given), *constants])}
        rest = [self.constants[number] for number in constants]
        free = list[int]()
        calls = list[tuple]()
        for number, step in reversed(steps.items()):
            places = [slots[operand] for operand in step.operands]
            free += [slots[operand] for operand in set(step.operands) if last_reader[operand] == number]
            if not free:
                free.append(self.n_given + len(rest))
                rest.append(None)
            slots[number] = free.pop()
            calls.append((step.function, _picker(places), slots[number]))
        own = sum(step.cost for step in steps.values())
        inner = [pair for step in steps.values() for pair in step.inner]
        expected = [step.result for step in reversed(steps.values())]
        return Program(
            Block(rest, calls, [slots[number] for number in results], own + CALL_SECONDS, expected),
            own + sum(turns * program.cost for program, turns in inner),
            len(calls) + sum(program.operations for program, _ in inner),
            max([0, *(step.elements for step in steps.values()), *(program.largest for program, _ in inner)]),
        )


def _picker(places: list[int]) -> Callable[[list], Sequence]:
    """`itemgetter`, which gives a sequence only for a slice or for several places."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _broadcast_shape(operands: list[_Value]) -> tuple:
    shapes = {value.shape for value in operands} - {()}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


# The primitives that hold a program, or compute nothing. Like the rules, each names all of its parameters.


def _broadcast(
    builder: _Builder,
    equation: JaxprEqn,
    operands: list,
    *,
    shape: tuple,
    broadcast_dimensions: tuple,
    sharding: object,
) -> list[_Value]:
    (value,) = operands
    require(list(broadcast_dimensions) == sorted(broadcast_dimensions), "a broadcast that transposes")
    if not value.shape:
        return [value]
    sizes = dict(zip(broadcast_dimensions, value.shape, strict=True))
    thin = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    return [builder.view(methodcaller("reshape", thin), value, thin)]


def _same(builder: _Builder, equation: JaxprEqn, operands: list) -> list[_Value]:
    return operands


def _inlined(body: str, *others: str) -> Callable:
    """For a call whose other parameters bear only on derivatives, or on where and how XLA runs it."""

    def inline(builder: _Builder, equation: JaxprEqn, operands: list, **parameters: Any) -> list[_Value]:
        require(parameters.keys() <= {body, *others}, f"a parameter of {equation.primitive.name}")
        return builder.inline(parameters[body], operands)

    return inline


def _linear_solve(
    builder: _Builder, equation: JaxprEqn, operands: list, *, const_lengths: Any, jaxprs: Any
) -> list[_Value]:
    start = const_lengths.matvec + const_lengths.vecmat
    return builder.inline(jaxprs.solve, operands[start : start + const_lengths.solve] + operands[sum(const_lengths) :])


def _expanded(builder: _Builder, equation: JaxprEqn, operands: list, *, _prim: Any) -> list[_Value]:
    """Since jax 0.12, searchsorted and others stay one operation until they are asked for their parts."""
    expand = partial(equation.primitive.to_lojax, _prim=_prim)
    return builder.inline(jax.make_jaxpr(expand)(*(name.aval for name in equation.invars)), operands)


def _cond(
    builder: _Builder, equation: JaxprEqn, operands: list, *, branches: tuple, branches_platforms: object = None
) -> list:
    if operands[0].number in builder.constants:
        return builder.inline(branches[builder.constants[operands[0].number]], operands[1:])
    programs = list(map(translate, branches))
    inner = [(program, 1 / len(programs)) for program in programs]
    return builder.call(partial(blocks.switch, [program.block for program in programs]), equation, operands, inner)


def _while(
    builder: _Builder,
    equation: JaxprEqn,
    operands: list,
    *,
    cond_jaxpr: Jaxpr,
    body_jaxpr: Jaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[_Value]:
    test, body = translate(cond_jaxpr), translate(body_jaxpr)
    loop = partial(blocks.while_loop, test.block, body.block, cond_nconsts, body_nconsts)
    return builder.call(loop, equation, operands, [(test, _USUAL_TURNS), (body, _USUAL_TURNS)])


def _scan(
    builder: _Builder,
    equation: JaxprEqn,
    operands: list,
    *,
    jaxpr: Jaxpr,
    length: int,
    reverse: bool,
    unroll: object,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: object = None,
) -> list[_Value]:
    require({"num_consts", "num_carry"} <= equation.params.keys() or ft_in is not None, "this layout of a scan")
    if ft_in is not None:  # since jax 0.12
        num_consts, num_carry, _ = map(len, ft_in.unpack())
    body, turns = translate(jaxpr), range(length)[:: -1 if reverse else 1]
    stacks = [_type_of(name.aval) for name in equation.outvars[num_carry:]]
    loop = partial(blocks.scan, body.block, num_consts, num_carry, turns, stacks)
    return builder.call(loop, equation, operands, [(body, length)])


_PLACEMENT = ["in_shardings", "out_shardings", "in_layouts", "out_layouts", "ctx_mesh"]
_PLACEMENT += ["donated_invars", "compiler_options_kvs"]
_STRUCTURE: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "copy": _same,
    "stop_gradient": _same,
    "optimization_barrier": _same,
    "jit": _inlined("jaxpr", "name", "keep_unused", "inline", *_PLACEMENT),
    "custom_jvp_call": _inlined("call_jaxpr", "jvp_jaxpr_fun", "num_consts", "symbolic_zeros"),
    "remat2": _inlined("jaxpr", "prevent_cse", "differentiated", "policy"),
    "closed_call": _inlined("call_jaxpr"),
    "eval_jaxpr": _inlined("call_jaxpr"),
    "custom_linear_solve": _linear_solve,
    "call_hi_primitive": _expanded,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}

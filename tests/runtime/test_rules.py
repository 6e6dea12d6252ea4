"""NumPy's version of each primitive gives XLA's results, on drawn inputs full of NaN, extremes and stray indices."""

import itertools
import math
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from survjax.core.numerics.scan import running_max, running_sum
from survjax.runtime.evaluation import translation
from survjax.runtime.evaluation.blocks import Meter, evaluate
from survjax.runtime.evaluation.rules import RULES
from survjax.runtime.platforms import for_numpy
from survjax.runtime.settings import key_from

pytestmark = pytest.mark.quick
EDGES = {
    "f": [np.nan, np.inf, -np.inf, 0, -0.0, 1, -1, 0.5, 2.5, 1e30, -3e25],
    "i": [0, 1, -1, 31, 32, 64, -70],
}
MODES = "clip", "fill", "promise_in_bounds"


def draw(rng, kind):
    """ "f8 3 4": awkward values of that type and shape. "n": normal ones. "x": indices, some out of range."""
    code, *shape = kind.split()
    shape = tuple(map(int, shape))
    if code in "nxb":
        return {"n": rng.normal(size=shape), "x": rng.integers(-8, 9, shape), "b": rng.random(shape) < 0.8}[code]
    dtype = np.dtype(code)
    if dtype.kind == "f":
        usual, edges = (3 * rng.normal(size=shape)).astype(dtype), np.array(EDGES["f"], dtype)
    else:
        limits = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
        usual, edges = rng.integers(-20, 20, shape).astype(dtype), np.append(np.array(EDGES["i"]).astype(dtype), limits)
    return np.where(rng.random(shape) < 0.3, rng.choice(edges, shape), usual)


def applied(module, names):
    return lambda *operands: [getattr(module, name)(*operands) for name in names.split()]


def casts(x):
    return [x.astype(dtype) for dtype in (bool, np.int32, np.int64, np.uint32, np.float32, np.float64)]


def folds(x):
    along = [fold(x, axis=axis) for fold in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, (0, 2), None)]
    places = [jnp.argmax(x, 1), jnp.argmin(x, 2), jnp.any(x > 2, 0), jnp.all(x > -5, 1), jnp.sum(x[:0], 0)]
    running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
    return along, places, [fold(x, axis, reverse=axis == 1) for fold in running for axis in range(3)]


def shapes(x, y):
    moved = [x.T, x.reshape(4, 6), x[::-1, :, ::-1], x[:, 1:, ::2], x[:1].squeeze(0), jnp.tile(x, (2, 1, 2))]
    joined = [jnp.concatenate([x, x * y], 1), jnp.stack([x, -x], 2), jnp.split(x, [1, 1, 3], 2), jnp.unstack(x, axis=1)]
    padded = [lax.pad(x, y, [(1, 0, 2), (-1, 2, 1), (2, -3, 0)]), jnp.pad(x[:0], 1)]
    spread = [jnp.broadcast_to(y, (3, 2)), jnp.broadcast_to(x[:, :1], x.shape).sum(1), jnp.full(3, y).at[1].set(0)]
    same = [lax.optimization_barrier([x, y]), lax.stop_gradient(x), jnp.copy(x), jnp.eye(70), jnp.diag(x[0, 0])]
    return moved, joined, padded, spread, same, lax.broadcasted_iota(jnp.int32, (2, 3), 0)


def reads(x, i, j):
    def in_mode(mode):
        places = i, (slice(None), i), (i, j[:, None]), (i, slice(1, 3), j[:, None]), (i[0, 0], ..., i), (None, j, 0)
        return [x.at[place].get(mode=mode) for place in places], jax.vmap(lambda x, k: x.at[k].get(mode=mode))(x[:3], j)

    windows = jax.vmap(lambda k: lax.dynamic_slice(x, (k, j[0], 0), (2, 3, 4)))(j)
    along = jnp.take_along_axis(x[:3, :, 0], i, 1)
    return list(map(in_mode, MODES)), windows, along, lax.dynamic_slice(x, tuple(j), (2, 2, 3)), x[i[:0]]


def writes(x, i, j, values):
    def in_mode(mode):
        places = i, (slice(None), i), (i, j[:, None]), (i, slice(1, 3), j[:, None]), (j, 0)
        changed = [
            getattr(x.at[place], name)(jnp.resize(values, x[place].shape), mode=mode)
            for place in places
            for name in ("set", "add", "multiply", "max", "min")
        ]
        return changed, jax.vmap(lambda x, k: x.at[k].add(values[0], mode=mode))(x[:3], j)

    windows = jax.vmap(lambda k: lax.dynamic_update_slice(x, -x[:2, :3], (k, j[0], 0)))(j)
    return list(map(in_mode, MODES)), windows, lax.dynamic_update_slice(x, x[:2, :2, :3], tuple(j))


def products(x, y, whole):
    sums = "ijk,ikl->ijl", "ijk,ikl->lj", "ijk,mkl->imjl"
    return [jnp.einsum(form, x, y) for form in sums], x[0] @ y[0, :, 0], x[0, :, :0] @ y[0, :0], whole.T @ whole


def matrices(x, right):
    square = x @ x.swapaxes(1, 2) + jnp.eye(4)[None]
    values, vectors = jnp.linalg.eigh(square)
    flags = "left_side", "lower", "transpose_a", "unit_diagonal"
    solved = [
        lax.linalg.triangular_solve(square, right, **dict(zip(flags, chosen)))
        for chosen in itertools.product((False, True), repeat=4)
    ]
    failed = jnp.linalg.cholesky(-square[0]), jnp.linalg.eigh(square[0] * jnp.nan)[0], jnp.linalg.inv(0 * square[0])
    found = jnp.linalg.cholesky(square), jnp.linalg.inv(x), jnp.linalg.solve(x[0], right[0, 0]), lax.linalg.lu(x)
    return values, jnp.abs(vectors), solved, found, [jnp.isfinite(part).all() for part in failed]


def random(seed, numbers):
    def draws(key):
        words = [jax.random.bits(key, (3, 2), dtype) for dtype in (jnp.uint32, jnp.uint64)]
        return words, jax.random.normal(key, (5,)), jax.random.exponential(key, ())

    key = key_from(seed)
    return draws(key), jax.vmap(draws)(jax.vmap(partial(jax.random.fold_in, key))(numbers))


def loops(x, counts):
    def step(total, row):
        return total / 2 + row, (total, row > 0)

    def halved(start, count):
        return lax.while_loop(lambda state: state[1] < count, lambda s: (s[0] / 2, s[1] + 1), (start, 0 * count))

    scans = [lax.scan(step, x[0], rows, reverse=reverse) for rows in (x, x[:0]) for reverse in (False, True)]
    chosen = lax.switch(counts[0], [jnp.sin, jnp.cos, jax.checkpoint(jnp.exp)], x), lax.select_n(counts % 3, *x.T[:3])
    root = lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda _, y: y)
    here = lax.platform_dependent(x, tpu=jnp.sin, default=jnp.cos)
    return here, scans, halved(x, counts[1]), jax.vmap(halved)(x, counts), chosen, root


def searches(x, y):
    found = [jnp.searchsorted(jnp.sort(x), y, side) for side in ("left", "right")]
    ordered = jnp.argsort(x), jnp.lexsort((y, x > 0)), jnp.sort(x.reshape(5, 8), 0), lax.top_k(x.reshape(2, 20), 7)
    return found, ordered, jnp.nonzero(x > 1, size=9, fill_value=-1)


def running_sums(x, carry, decay):
    rare = jnp.arange(len(x)) % 17 != 0
    carries = None, carry, ~carry, rare, rare | ~rare, carry[:, None] ^ (x > 1), decay
    sums = [running_sum(x, own, reverse, x[3]) for own in carries for reverse in (False, True)]
    return sums, [running_max(x[:, 0], own, True) for own in carries[:5]], running_sum(carry.astype(jnp.int32), rare)


def derivatives_of_running_sums(x, carry, decay):
    def loss(x, decay):
        return jnp.sum(jnp.sin(running_sum(x, decay / 2, True) + running_sum(x, carry) * running_sum(x, decay / 3)))

    batched = jax.vmap(running_sum, (None, 1))(x, x > 0), jax.vmap(running_sum, (1, None))(x, carry)
    return jax.grad(loss, (0, 1))(x, decay), jax.hessian(loss, 1)(x, decay), batched


COMPARE = "add sub mul div rem max min eq ne lt le gt ge"
WHOLE = f"{COMPARE} bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic shift_right_logical"
ONE = "abs neg sign floor ceil is_finite square sqrt rsqrt exp expm1 log log1p logistic tanh sinh asinh"
CASES = {
    "floats": (applied(lax, f"{COMPARE} pow"), "f8 400", "f8 400"),
    "narrow floats": (applied(lax, COMPARE), "f4 20 1", "f4 1 20"),
    "integers": (applied(lax, WHOLE), "i4 900", "i4 900"),
    "unsigned": (applied(lax, WHOLE), "u8 900", "u8 900"),
    "scalars": (applied(lax, WHOLE), "i8", "i8"),
    "logic": (lambda a, b: (a & b, a | b, a ^ b, ~a, a < b, jnp.maximum(a, b)), "b 20", "b 20"),
    "underflow": (lambda x: [y == 0 for y in (jnp.exp(9 * x - 720), (x * 1e-156) ** 2)], "f8 99"),
    "masks": (lambda x, b: (x * b, b * x, x[0, 0] * b, x * b[0][:, None], x * b[0, 0]), "f8 9 9", "b 9 9"),
    "functions": (applied(lax, ONE), "f8 200"),
    "powers": (lambda x: ([x**k for k in range(-3, 7)], jnp.round(x), lax.clamp(-1.0, x, 2.0)), "f8 200"),
    "polynomials": (lambda x: jnp.polyval(jnp.array([1.0, 2, 3]), x), "n 20"),
    "special": (applied(special, "gammaln digamma erf erfc erfinv ndtr log_ndtr ndtri logit"), "n 200"),
    "their slopes": (jax.hessian(lambda x: jnp.sum(special.gammaln(x**2 + 1) + special.log_ndtr(9 * x))), "n 9"),
    "casts": (lambda *x: (list(map(casts, x)), lax.bitcast_convert_type(x[0], np.int64)), "f8 99", "f4 99", "i8 99"),
    "folds": (folds, "f8 3 4 2"),
    "whole folds": (folds, "i4 3 4 2"),
    "shapes": (shapes, "f8 2 3 4", "f8"),
    "reads": (reads, "f8 5 6 4", "x 3 2", "x 3"),
    "writes": (writes, "f8 5 6 4", "x 3 2", "x 3", "f8 11"),
    "products": (products, "f8 2 3 4", "n 2 4 5", "i4 3 2"),
    "matrices": (matrices, "n 2 4 4", "n 2 4 4"),
    "random": (random, "i8", "u4 4"),
    "loops": (loops, "f8 5 3", "x 5"),
    "searches": (searches, "f8 40", "f8 40"),
    "running sums": (running_sums, "n 40 4", "b 40", "n 40"),
    "running sums with NaN": (lambda x, carry: running_sums(x, carry, None), "f8 40 3", "b 40"),
    "their derivatives": (derivatives_of_running_sums, "n 12 2", "b 12", "n 12"),
}


def translated(name):
    function, *kinds = CASES[name]
    with for_numpy():
        return translation.translate(jax.make_jaxpr(function)(*(draw(np.random.default_rng(0), k) for k in kinds)))


@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_what_xla_does(name):
    (function, *kinds), rng = CASES[name], np.random.default_rng(1)
    with np.errstate(all="ignore"):
        program, compiled = pickle.loads(pickle.dumps(translated(name))), jax.jit(function)
    for _ in range(25):
        operands = [np.asarray(draw(rng, kind)) for kind in kinds]
        for operand in operands:
            operand.flags.writeable = False
        results = evaluate(program.block, Meter(math.inf), operands)
        for place, (found, wanted) in enumerate(zip(results, jax.tree.leaves(compiled(*operands)), strict=True)):
            assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype), place
            if found.dtype.kind == "f":
                tolerance = 1e-9 if found.dtype == np.float64 else 1e-5
                np.testing.assert_allclose(found, wanted, tolerance, tolerance / 1000, err_msg=f"result {place}")
            else:
                np.testing.assert_array_equal(found, wanted, f"result {place}")


def test_the_cases_reach_every_rule(monkeypatch):
    reached, equation = set(), translation._Builder.equation

    def noted(builder, step, operands):
        reached.add(step.primitive.name)
        return equation(builder, step, operands)

    monkeypatch.setattr(translation._Builder, "equation", noted)
    with np.errstate(all="ignore"):
        list(map(translated, CASES))
    in_some_versions = {"polynomial", "erf", "erfc", "le_to", "lt_to", "empty2", "call_hi_primitive"}
    assert {*RULES, *translation._STRUCTURE} - reached <= in_some_versions | {"closed_call", "eval_jaxpr"}

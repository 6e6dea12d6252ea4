"""The probabilities of several states: a product over the times of transitions (Aalen and Johansen 1978)."""

from functools import reduce

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.multistate.incidence import failing_per_hazard
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import as_float, check_option
from survjax.core.numerics.recurrence import recurrence

_HALVINGS, _LARGEST_RATE = 20, 1e4


# Until `forward`, arrays are (from, to, batch), since XLA vectorises along the last axis.


def _unit(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)[:, :, None]


def _generators(increments: Array) -> Array:
    """The same matrices with rows that sum to zero."""
    moves = jnp.where(_unit(increments), 0, increments)
    return moves - _unit(increments) * jnp.sum(moves, axis=1, keepdims=True)


def times(left: Array, right: Array) -> Array:
    """Each matrix of one batch times that of another."""
    return reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


def one_move(increments: Array, parts: float | None = None) -> Array:
    """The matrices of steps in which nobody moves twice: with one part, I + dA, whose exits sum to at most 1.

    With None it is `exponentials`, where no state is both entered and left in a step, as under competing risks.
    """
    rates = _generators(increments)
    return _unit(rates) + rates * failing_per_hazard(-jnp.sum(rates * _unit(rates), axis=1, keepdims=True), parts)


def exponentials(increments: Array) -> Array:
    """The matrix exponentials, by squaring a series. Less the identity, small rates keep their digits."""
    rates = _generators(increments)
    leaving = -jnp.sum(rates * _unit(rates), axis=1, keepdims=True)
    series = small = rates * (2.0**-_HALVINGS * _LARGEST_RATE / jnp.maximum(leaving, _LARGEST_RATE))
    for order in (4, 3, 2):
        series = small + times(small, series) / order
    return _unit(rates) + loops.scan(lambda own, _: (2 * own + times(own, own), None), series, jnp.arange(_HALVINGS))[0]


def forward(initial: Array, matrices: Array) -> Array:
    """`initial`, and then its product with each matrix in turn: (1 + steps, states)."""
    inputs = jnp.pad(initial[None, :, None], ((0, len(matrices)), (0, 0), (0, 0)))
    return recurrence(jnp.pad(matrices.swapaxes(1, 2), ((1, 0), (0, 0), (0, 0))), inputs)[:, :, 0]


def backward(matrices: Array, inputs: Array) -> Array:
    """For each state after so many steps, the expected sum of `inputs` from there on: (1 + steps, states, columns)."""
    return recurrence(jnp.pad(matrices, ((0, 1), (0, 0), (0, 0))), inputs, reverse=True)


@public("method", shapes={"initial": "k", "increments": "mkk"})
def state_probabilities(initial: ArrayLike, increments: ArrayLike, method: str = "product") -> Array:
    """The probability of each state after each step, (steps, states). On an accelerator it is a parallel scan.

    Args:
        initial: (states,) the probabilities at the start.
        increments: (steps, from, to) of the transitions' cumulative hazards. The diagonal is not read.
        method: "product" multiplies the matrices I + dA, as for Nelson-Aalen increments. "exponential" takes exp(dA),
            which stays a probability however large a model's increments are.

    Source: Aalen and Johansen (1978).

    >>> from survjax import core
    >>> core.state_probabilities([1.0, 0], jnp.array([[[0, 0.5], [0, 0]]] * 2)).tolist()
    [[0.5, 0.5], [0.25, 0.75]]
    """
    check_option("method", method, ("product", "exponential"))
    rates = jnp.moveaxis(as_float(increments), 0, 2)
    matrices = _unit(rates) + _generators(rates) if method == "product" else exponentials(rates)
    return forward(jnp.asarray(initial, matrices.dtype), jnp.moveaxis(matrices, 2, 0))[1:]

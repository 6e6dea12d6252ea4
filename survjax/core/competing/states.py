"""The probabilities of several states: a product over the times of transitions (Aalen and Johansen 1978)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from survjax.core.competing.incidence import failures_in_step
from survjax.core.contract.public import public
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import as_float, check_option
from survjax.core.numerics.recurrence import product, recurrence

_HALVINGS, _LARGEST_RATE = 20, 1e4


def generators(increments: Array) -> Array:
    """The same matrices with rows that sum to zero."""
    unit = jnp.eye(increments.shape[-1], dtype=bool)[None]
    moves = jnp.where(unit, 0, increments)
    return jnp.where(unit, -jnp.sum(moves, axis=2, keepdims=True), moves)


def with_staying(changes: Array) -> Array:
    """The identity plus these."""
    return jnp.eye(changes.shape[-1], dtype=changes.dtype)[None] + changes


def one_move(increments: Array) -> Array:
    """`exponentials`, in closed form where no state is both entered and left in a step, as under competing risks."""
    return with_staying(generators(failures_in_step(jnp.where(jnp.eye(increments.shape[-1])[None], 0, increments))))


def exponentials(increments: Array) -> Array:
    """Each step's matrix exponential, by squaring a series. Less the identity, small rates keep their digits."""
    rates = generators(increments)
    leaving = -jnp.diagonal(rates, axis1=1, axis2=2)[:, :, None]
    small = rates * (2.0**-_HALVINGS * _LARGEST_RATE / jnp.maximum(leaving, _LARGEST_RATE))
    series = small
    for order in (4, 3, 2):
        series = small + product(small, series) / order
    squared = loops.scan(lambda own, _: (2 * own + product(own, own), None), series, jnp.arange(_HALVINGS))[0]
    return with_staying(squared)


def forward(initial: Array, matrices: Array) -> Array:
    """`initial`, and then its product with each matrix in turn: (1 + steps, states)."""
    inputs = jnp.pad(initial[None, :, None], ((0, len(matrices)), (0, 0), (0, 0)))
    return recurrence(jnp.pad(matrices.swapaxes(1, 2), ((1, 0), (0, 0), (0, 0))), inputs)[:, :, 0]


def backward(matrices: Array, inputs: Array) -> Array:
    """For each state after so many steps, the expected sum of `inputs` from there on: (1 + steps, states, columns)."""
    return recurrence(jnp.pad(matrices, ((0, 1), (0, 0), (0, 0))), inputs, reverse=True)


@public("method", shapes={"initial": "k", "increments": "mkk"})
def state_probabilities(initial: Any, increments: Any, method: str = "product") -> Array:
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
    increments = as_float(increments)
    matrices = with_staying(generators(increments)) if method == "product" else exponentials(increments)
    return forward(jnp.asarray(initial, matrices.dtype), matrices)[1:]

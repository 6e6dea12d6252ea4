"""The shapes of the core's arguments, by their names."""

from typing import TypeAlias

import jax.numpy as jnp

from survjax.trees import PyTree

# A letter is a length that must agree wherever it stands; n counts the rows. A bar parts choices, and "" is a scalar.
Given: TypeAlias = dict[str, PyTree]  # a call's arguments, by name
SHAPES = {
    **dict.fromkeys(("risk", "pooled", "eta", "weights", "offset", "time", "event", "start"), "n"),
    **dict.fromkeys(("cause", "competing", "cluster", "predicted"), "n"),
    **dict.fromkeys(("X", "data"), "np"),
    **dict.fromkeys(("coef", "init"), "p"),
    **dict.fromkeys(("rho", "gamma", "tau", "threshold", "l1_ratio", "tolerance", "max_iter"), ""),
    "ridge": "|1|p",
}
_CURES = {
    "X": "Give one covariate as x[:, None]. For a batch, use vmap.",
    "groups": "Give indicators, such as jax.nn.one_hot(arm, 2).",
    "gamma": "Give it the shape of rho.",
}
_MAKERS = {"risk": ("order", "risk_sets(time, event)"), "data": ("width", "aft_data(X, time, event)")}


def _shape_of(value: object) -> tuple[int, ...]:
    """Risk sets and AFT data have the shape of their rows."""
    return jnp.shape(getattr(value, "order", getattr(value, "X", value)))


def _matched(choice: str, shape: tuple[int, ...], lengths: dict[str, int]) -> dict[str, int] | None:
    found = dict(lengths)
    is_match = len(choice) == len(shape) and all(found.setdefault(a, b) == b for a, b in zip(choice, shape))
    return found if is_match else None


def check_shapes(function: str, given: Given, shapes: dict[str, str]) -> tuple[str, ...]:
    """Refuse an argument of a wrong shape. Returns: the names of those that have a value for each row."""
    lengths, by_row = {"1": 1}, []
    # Risk sets and data come first, since they were checked when they were made.
    for name in sorted(shapes, key=lambda name: name not in ("risk", "data")):
        if given[name] is None:
            continue
        if name in _MAKERS and not hasattr(given[name], _MAKERS[name][0]):
            raise TypeError(f"{function} takes its times and events together, as {name}=core.{_MAKERS[name][1]}.")
        shape, choices = _shape_of(given[name]), shapes[name].split("|")
        for choice in choices:
            if found := _matched(choice, shape, lengths):
                lengths = found
                by_row += [name] if choice.startswith("n") else []
                break
        else:
            wanted = [tuple(lengths.get(letter, letter) for letter in choice) for choice in choices]
            listed = " or ".join(str(option).replace("'", "") if option else "a scalar" for option in wanted)
            cure = _CURES.get(name, "For a batch, use vmap.")
            raise ValueError(f"{name} has shape {shape}, but {function} needs {listed}. {cure}")
    return tuple(by_row)

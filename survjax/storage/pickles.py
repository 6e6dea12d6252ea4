"""A result pickles as its class's name, a version and its fields, so that a class can move between modules."""

import copyreg
import dataclasses
import enum
import importlib
import sys

VERSION = 4  # the first three layouts named each class's module; `released.py` upgrades those
_LAYERS = ("core", "frames", "models", "studies")
_CLASSES: dict[tuple[str, str], type] = {}


def _layer(module: str) -> str:
    return module.removeprefix("survjax.").partition(".")[0]


def _holds_data(kind: type) -> bool:
    return not kind.__name__.startswith("_") and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple | enum.Enum))


def register_classes() -> None:
    """Pickle every class of data that has been imported through `restore`."""
    for name, module in list(sys.modules.items()):
        if name.startswith("survjax.") and _layer(name) in _LAYERS:
            for kind in vars(module).values():
                if isinstance(kind, type) and kind.__module__ == name and _holds_data(kind):
                    _CLASSES[_layer(name), kind.__name__] = kind
                    copyreg.pickle(kind, _reduced)


def class_named(layer: str, name: str) -> type | None:
    """The class of that name in this layer, or else in the lowest layer that has one."""
    return next((_CLASSES[own, name] for own in (layer, *_LAYERS) if (own, name) in _CLASSES), None)


def _reduced(result: object) -> tuple:
    kind = type(result)
    if isinstance(result, enum.Enum):
        state: object = {"value": result.value}
    elif isinstance(result, tuple):
        state = dict(zip(kind._fields, result))  # type: ignore[attr-defined]
    else:
        state = result.__getstate__() or {}
    return restore, (VERSION, _layer(kind.__module__), kind.__name__, state)


def restore(version: int, layer: str, name: str, state: dict[str, object]) -> object:
    """The object that was pickled. Every pickle names this function, so it must keep its name and its module."""
    if layer == "studies":  # they are imported at first use
        importlib.import_module("survjax.studies")
    if version > VERSION or (layer, name) not in _CLASSES:
        raise ValueError(f"This pickle of a {name} is from a later survjax. Upgrade survjax to read it.")
    kind = _CLASSES[layer, name]
    if issubclass(kind, tuple | enum.Enum):
        return kind(**state)
    result: object = object.__new__(kind)
    vars(result).update(state)
    return result

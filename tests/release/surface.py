"""The public surface as plain data: names, signatures, the attributes of results, and the command's flags."""

import argparse
import dataclasses
import enum
import importlib
import inspect

MODULES = ("survjax", "survjax.core", "survjax.studies", "survjax.datasets", "survjax.sklearn")
_SPECIAL = ("__getitem__", "__iter__", "__len__", "_repr_html_")


def parameters(function):
    """Each parameter's name, kind and default. A required one has None for its default."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def describe_class(kind):
    """Methods with their parameters, and other attributes with None."""
    if issubclass(kind, enum.Enum):
        return {"members": {member.name: member.value for member in kind}, "attributes": {"advice": None}}
    names = [name for name in dir(kind) if not name.startswith("_") or name in _SPECIAL]
    if dataclasses.is_dataclass(kind):
        names += [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
    found = {name: inspect.getattr_static(kind, name, None) for name in sorted(names)}
    return {
        "attributes": {name: parameters(item) if inspect.isfunction(item) else None for name, item in found.items()},
        "fields": list(getattr(kind, "_fields", ())),
        "is_a": [base.__name__ for base in kind.__mro__ if base.__module__ in ("builtins", "collections.abc")],
    }


def describe(item):
    if inspect.isclass(item):
        return describe_class(item)
    if callable(item):
        return {"parameters": parameters(item)}
    return {"module": item.__name__} if inspect.ismodule(item) else {"holds": list(item)}


def names():
    modules = map(importlib.import_module, MODULES)
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name)) for module in modules for name in module.__all__
    }


def flags(parser, command="survjax"):
    """The flags of a command and of those under it."""
    found = {command: [flag for action in parser._actions for flag in action.option_strings]}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
    return found

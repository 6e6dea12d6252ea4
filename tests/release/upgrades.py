"""The upgrade steps of CHANGELOG.md for changed defaults, applied to every call at once."""

import inspect
import re
import sys
from contextlib import ExitStack, contextmanager

# A pattern of functions' names, an argument, its default today, and the value that gives the released result.
STEPS = [
    (".*", "extend", False, True),
    ("save", "exact", False, True),
    (".*", "interval", "log-log", "log"),
    ("predict_median", "interval", None, "log"),
    ("standardize", "interval", None, "plain"),
    ("time_in_states", "interval", "log", "plain"),
    ("test_nonlinearity", "test", None, "wald"),
    ("test_proportional_hazards", "robust", None, False),
    (".*", "correction", None, "none"),
    ("competing_risks|multistate|cox_incidence", "step", "product", "exponential"),
    ("cox_incidence", "method", None, "efron"),
    ("performance|plot_zip", "truth", None, 0.0),
]


def functions():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("survjax.")]
    items = [item for module in modules for item in vars(module).values()]
    items += [member for item in items if inspect.isclass(item) for member in vars(item).values()]
    found = {inspect.unwrap(item) for item in items if inspect.isfunction(item)}
    return [own for own in found if inspect.isfunction(own) and own.__module__.startswith("survjax.")]


@contextmanager
def with_released_defaults():
    with ExitStack() as stack:
        for function in functions():
            given = {
                key: own for key, own in inspect.signature(function).parameters.items() if own.default is not own.empty
            }
            defaults = {key: own.default for key, own in given.items()}
            changes = {
                key: released
                for names, key, today, released in STEPS
                if key in defaults and defaults[key] == today and re.fullmatch(names, function.__name__)
            }
            if changes:
                defaults |= changes
                named = {key: defaults.pop(key) for key, own in given.items() if own.kind is own.KEYWORD_ONLY}
                stack.callback(setattr, function, "__defaults__", function.__defaults__)
                stack.callback(setattr, function, "__kwdefaults__", function.__kwdefaults__)
                function.__defaults__, function.__kwdefaults__ = tuple(defaults.values()), named
        yield

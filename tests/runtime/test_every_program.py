"""Every program of the table layer can be evaluated, and then gives what it does when compiled as users compile it."""

import ast
import importlib
import re
import warnings
from functools import cache

import jax
import numpy as np
import pytest

import survjax as sj
from survjax.runtime import jobs, programs
from tests.helpers import ROOT
from tests.runtime.tour import STOPS


@cache
def programs_of(stop):
    """{(function, arguments): the arrays of its first call}"""
    seen, evaluator = {}, programs.evaluator

    class Watched:
        def __init__(self, *key):
            self.key = key

        def results(self, calls, count):
            calls = list(calls)
            seen.setdefault(self.key, [np.array(array) for array in calls[0]])
            return evaluator(*self.key).results(calls, count)

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SurvjaxWarning)
        patch.setenv("SURVJAX_COMPILE", "never")
        for module in programs, jobs:
            patch.setattr(module, "evaluator", Watched)
        STOPS[stop](patch)
    return seen


def functions_in_the_source():
    """What the table layer hands to `run` and the batches by name."""
    for path in [*(ROOT / "survjax" / "models").rglob("*.py"), ROOT / "survjax" / "sklearn.py"]:
        names = vars(importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("run", "local_batch", "each", "in_blocks"):
                code = ast.unparse(node.args[0])
                if code.partition(".")[0] in names:
                    yield eval(code, names)


@pytest.mark.quick
def test_every_program_is_evaluated_and_nothing_is_compiled():
    """The tests' own fixture adds that none was sent to XLA."""
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        seen = {function for stop in STOPS for function, _ in programs_of(stop)}
        assert not compiled
        jax.jit(lambda x: x + 1)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    wanted = set(functions_in_the_source())
    assert len(wanted) > 40 and not [f"{missed.__module__}.{missed.__name__}" for missed in wanted - seen]


def spoiled(arguments, arrays, rng):
    """The arrays; and then with NaN, or indices out of range, in one long array at a time, which is named."""
    yield "nothing", arrays
    leaves = jax.tree.leaves_with_path(arguments.fill(arrays))
    paths = [jax.tree_util.keystr(path) for path, leaf in leaves if isinstance(leaf, np.ndarray)]
    for place, (path, array) in enumerate(zip(paths, arrays, strict=True)):
        if array.size >= 32 and array.dtype in (np.float64, np.int32):
            changed = array.copy()
            changed.flat[rng.choice(30, 2, replace=False)] = np.nan if array.dtype == float else (-3, array.size + 5)
            yield path, [*arrays[:place], changed, *arrays[place + 1 :]]


NO_ONE_ANSWER = {
    r"(leave_out|null|resampled)_block .*risk\.(first|last|stratum)": "a CPU has other passes, for sound risk sets",
    r"(life|incidence)_table .*\.stratum": "a variance that is 0 or 1e-17 by rounding has a root of 0 or 4e-9",
    r"solve_segment .*risk\.last": "the search never settles",
    r"covariate_test .*\.X": "NaN is ranked by its sign bit, which no standard fixes",
}


def test_each_exemption_names_a_program():
    names = {function.__name__ for function in functions_in_the_source()}
    assert not [pattern for pattern in NO_ONE_ANSWER if not any(re.fullmatch(pattern.split()[0], n) for n in names)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "stop", [pytest.param(stop, marks=[pytest.mark.exhaustive] * ("all of" in stop)) for stop in STOPS]
)
def test_evaluated_and_compiled_results_are_equal(stop, monkeypatch):
    rng, wrong = np.random.default_rng(0), []
    for (function, arguments), given in programs_of(stop).items():
        for name, arrays in spoiled(arguments, given, rng):
            case = f"{getattr(function, '__name__', 'tt')} {name}"
            if any(re.fullmatch(pattern, case) for pattern in NO_ONE_ANSWER):
                continue
            results, (positional, keywords) = [], arguments.fill(arrays)
            for setting in "never", "always":
                monkeypatch.setenv("SURVJAX_COMPILE", setting)
                results.append(jax.tree.leaves_with_path(programs.run(function, *positional, **keywords)))
            for (path, found), (_, wanted) in zip(*results, strict=True):
                assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
                floor = 1e-9 * np.abs(wanted[np.abs(wanted * 1.0) < 1e300] * 1.0).max(initial=1)
                if not np.allclose(found, wanted, 1e-7, floor, equal_nan=True):
                    wrong.append(f"{case} spoiled: the result{jax.tree_util.keystr(path)} differs")
    assert not wrong, "\n".join(wrong)

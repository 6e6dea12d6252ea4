"""What a release offered still works: its names take the same calls, and its pickles give the same numbers."""

import gzip
import json
import math
import pickle
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import pytest

from survjax import AftModel, SurvjaxWarning, cli, core
from tests.release import specimens, surface

RELEASE = Path(__file__).parent / "1a7ff91"
RELEASED = json.loads((RELEASE / "surface.json").read_text())
NUMBERS = json.loads(gzip.decompress((RELEASE / "numbers.json.gz").read_bytes()))
# strata() in an interaction did not stratify. Now that it does, the main effects of its columns are aliased.
CORRECTED = {"cox-interactions"}
# The first default sets when work is saved, and no result. The second drew only one group of several.
RETUNED = {"checkpoint_every", "row"}
current_names = cache(surface.names)


def unpickled(name):
    for package in ("pandas", "formulaic"):
        if metadata.version(package).split(".")[0] != RELEASED["versions"][package].split(".")[0]:
            pytest.skip(f"pickles are promised under the same {package}, here {RELEASED['versions'][package]}")
    with jax.enable_x64(name == "core"):  # JAX rounds its own arrays on loading otherwise
        return pickle.loads(gzip.decompress((RELEASE / f"{name}.pickle.gz").read_bytes()))


def with_released_variance(name, result):
    """The AFT covariance did not cover, and has been corrected. Everything else about those results must hold."""
    old = unpickled(name)
    if isinstance(result, AftModel):
        assert list(result.se) == pytest.approx(list(old.se), rel=0.25)
        return replace(result, _estimates=result._estimates._replace(covariance=old._estimates.covariance))
    if name == "core":
        return [
            new._replace(covariance=was.covariance) if isinstance(new, core.AftFit) else new
            for new, was in zip(result, old)
        ]
    return result


def broken_calls(old, new):
    """The parameters through which a call that worked would now fail or mean something else."""
    by_name, places = {name: rest for name, *rest in new}, [name for name, *_ in new]
    broken = [name for name, kind, default in new if default is None and "VAR" not in kind]
    broken = [name for name in broken if [name, *by_name[name]] not in old]
    for place, (name, kind, default) in enumerate(old):
        new_kind, new_default = by_name.get(name, (None, None))
        moved = kind == "POSITIONAL_OR_KEYWORD" and places[place : place + 1] != [name]
        loosened = (kind, new_kind) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        if moved or (new_kind != kind and not loosened) or (default not in (None, new_default) and name not in RETUNED):
            broken.append(name)
    return broken


def assert_offers(old, new):
    assert not broken_calls(old.get("parameters", []), new.get("parameters", []))
    for name, parameters in old.get("attributes", {}).items():
        assert (new["attributes"][name] is None) == (parameters is None), name
        assert not broken_calls(parameters or [], new["attributes"][name] or []), name
    assert new.get("fields") == old.get("fields")  # one more would break unpacking
    assert new.get("module") == old.get("module")
    assert old.get("members", {}).items() <= new.get("members", {}).items()
    assert all(set(old.get(key, ())) <= set(new.get(key, ())) for key in ("holds", "is_a"))


def assert_same(found, expected, where):
    """A table may have gained columns; all else is as it was."""
    if isinstance(expected, dict):
        # A competing-risks model's limits for survival did not cover, and have been corrected.
        is_corrected = where.startswith("competing-") and expected.get("quantity") == "Survival"
        for key in set(expected) - ({"lower", "upper"} if is_corrected else set()):
            assert_same(found[key], expected[key], f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for place, pair in enumerate(zip(found, expected)):
            assert_same(*pair, f"{where}[{place}]")
    elif isinstance(expected, float) and math.isnan(expected):
        assert math.isnan(found), where
    else:
        assert found == (pytest.approx(expected, rel=1e-6, abs=1e-9) if isinstance(expected, float) else expected), (
            where
        )


@pytest.mark.parametrize(
    "changed, name",
    [
        (lambda a, b=2, *, c=3: 0, "b"),
        (lambda b, a=1, *, c=3: 0, "a"),
        (lambda a, b=1: 0, "c"),
        (lambda a, *, b=1, c=3: 0, "b"),
        (lambda a, b, *, c=3: 0, "b"),
        (lambda a, b=1, *, c=3, d: 0, "d"),
        (lambda a, d=0, b=1, *, c=3: 0, "b"),
    ],
)
def test_the_check_notices_a_broken_call(changed, name):
    released = surface.parameters(lambda a, b=1, *, c=3: 0)
    assert name in broken_calls(released, surface.parameters(changed))
    assert not broken_calls(released, surface.parameters(lambda a=0, b=1, c=3, *, d=4: 0))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_take_the_same_calls(name):
    assert_offers(RELEASED["names"][name], current_names()[name])


def test_the_command_takes_the_same_flags():
    current = surface.flags(cli._parser())
    assert all(set(flags) <= set(current[command]) for command, flags in RELEASED["flags"].items())


@pytest.mark.parametrize("name", NUMBERS)
def test_pickles_load_and_give_the_same_numbers(name):
    result = unpickled(name)
    assert_same(specimens.read(name, result), NUMBERS[name], name)
    if name != "core":
        assert_same(specimens.read(name, pickle.loads(pickle.dumps(result))), NUMBERS[name], name)
        assert str(result)


@pytest.mark.parametrize("name", RELEASED["results"])
def test_the_same_calls_give_the_same_results(name):
    with pytest.warns(SurvjaxWarning, match="aliased") if name in CORRECTED else nullcontext():
        result = specimens.SPECIMENS[name][0]()
    assert type(result) is type(unpickled(name))
    assert_offers(RELEASED["results"][name], surface.describe_class(type(result)))
    if name in CORRECTED:
        assert list(result.coef.index) == NUMBERS[name][0][0]["index"]
    else:
        assert_same(specimens.read(name, with_released_variance(name, result)), NUMBERS[name], name)


def test_pickled_functions_and_classes_load_before_survjax_is_imported():
    script = f"""
import gzip, pickle, sys
for name, item in pickle.load(gzip.open({str(RELEASE / "references.pickle.gz")!r})).items():
    module, _, attribute = name.rpartition(".")
    assert getattr(sys.modules[module], attribute) is item, name
print(name)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "survjax.datasets.load\n", done.stderr

"""What a release offered still works: its names take the same calls, and its pickles give the same numbers."""

import copyreg
import gzip
import io
import json
import math
import pickle
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import pytest

from survjax import AftModel, SurvjaxWarning, cli, core, load_model
from survjax.storage import pickles
from tests.release import specimens, surface
from tests.release.upgrades import with_released_defaults

pytestmark = pytest.mark.quick
RELEASES = ("1a7ff91", "fc80fa5", "32e1831")
FOLDERS = {release: Path(__file__).parent / release for release in RELEASES}
RELEASED = {release: json.loads((folder / "surface.json").read_text()) for release, folder in FOLDERS.items()}
NUMBERS = {
    release: json.loads(gzip.decompress((folder / "numbers.json.gz").read_bytes()))
    for release, folder in FOLDERS.items()
}
# Numbers that were wrong, as patterns of "release specimen.path". A failing test prints the path.
CORRECTED = {
    r"fc80fa5 (competing-.*|saved-aft.*)\.Survival\.(lower|upper)": "'log' limits were a rule of our own",
    r".* cox-options.*\.(Survival|Cumulative hazard)\.(se|lower|upper)": "a robust fit's bands were not robust",
    r".* cox-options\[0\]\[5\]\.(lower|upper)": "nor, so, the limits of its medians",
    r"fc80fa5 (saved-)?parametric.*\.Hazard\.(se|lower|upper)": "they were NaN",
    r"fc80fa5 frailty\.(.*\.(Survival|Cumulative hazard)\.(se|lower|upper)|median\.(lower|upper))": "they were NaN",
    r"fc80fa5 core-later\.parametric\.n_iter": "it was that from other starting values",
    r"32e1831 (file-)?flexible-relative\..*\.quantity": "relative survival was called survival",
    r".* (cox-options\[2\]|parametric-options\.tests)\..*": "a robust fit had tests that assume independent rows",
    r"32e1831 ((pooled-)?standardized.*|multistate-shared.*)\.(se|lower|upper|p_value|report)": "Breslow's influence",
    r".* cause-piecewise\[1\]\.rate": "it was a second name of rate_at_zero",
    r"fc80fa5 bootstrap-(?!cox).*\.intervals\.(lower|upper)": "they were not the percentiles",
}
# strata() in an interaction did not stratify. Now that it does, the main effects of its columns are aliased.
NOW_ANOTHER_MODEL = {("1a7ff91", "cox-interactions")}
# The first default sets when work is saved, and no result. The second drew only one group of several.
# The third is still None, but the upgrade step for few clusters has replaced it here.
RETUNED = {"checkpoint_every", "row", "correction"}
ONE_FOR_BOTH = {("kind", "'response'", "None"), ("kind", "'martingale'", "None"), ("interval", "'log'", "'standard'")}
current_names = cache(surface.names)


@pytest.fixture(autouse=True, scope="module")
def upgraded():
    with with_released_defaults():
        yield


def of_each_release(part):
    return pytest.mark.parametrize("release, name", [(release, name) for release in RELEASES for name in part(release)])


def unpickled(release, name):
    for package, version in RELEASED[release]["versions"].items():
        if package in ("pandas", "formulaic") and metadata.version(package).split(".")[0] != version.split(".")[0]:
            pytest.skip(f"pickles are promised under the same {package}, here {version}")
    with jax.enable_x64(name.startswith("core")):  # JAX rounds its own arrays on loading otherwise
        return pickle.loads(gzip.decompress((FOLDERS[release] / f"{name}.pickle.gz").read_bytes()))


@cache
def made_today(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(aliased|fewer than 15 events)", SurvjaxWarning)
        return specimens.SPECIMENS[name][0]()


def with_first_variance(name, result):
    """The first AFT covariance did not cover, and has been corrected. Everything else about those results must hold."""
    old = unpickled("1a7ff91", name)
    if isinstance(result, AftModel):
        assert list(result.se) == pytest.approx(list(old.se), rel=0.25)
        return replace(
            result,
            _model=replace(result._model, estimates=result._model.estimates._replace(covariance=old.vcov.to_numpy())),
        )
    if name == "core":
        return [
            new._replace(covariance=was.covariance) if isinstance(new, core.AftFit) else new
            for new, was in zip(result, old)
        ]
    return result


def unaddressed(default):
    """A function as a default shows its place in memory."""
    return re.sub(r" at 0x\w+", "", default)


def broken_calls(old, new):
    """The parameters through which a call that worked would now fail or mean something else."""
    by_name, places = {name: rest for name, *rest in new}, [name for name, *_ in new]
    broken = [name for name, kind, default in new if default is None and "VAR" not in kind]
    broken = [name for name in broken if [name, *by_name[name]] not in old]
    for place, (name, kind, default) in enumerate(old):
        new_kind, new_default = by_name.get(name, (None, None))
        moved = kind == "POSITIONAL_OR_KEYWORD" and places[place : place + 1] != [name]
        loosened = (kind, new_kind) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        is_kept = default is None or unaddressed(default) == unaddressed(new_default or "") or name in RETUNED
        # None stands for the same baseline wherever that was honoured.
        is_kept |= (name, default, new_default) == ("baseline", "'kalbfleisch-prentice'", "None")
        # One class now serves survreg and royston_parmar, and these defaults stand for what each had.
        is_kept |= (name, default, new_default) in ONE_FOR_BOTH
        if moved or (new_kind != kind and not loosened) or not is_kept:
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
        where += f".{expected['quantity']}" if "quantity" in expected else ""
        for key in expected:
            if not any(re.fullmatch(pattern, f"{where}.{key}") for pattern in CORRECTED):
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


@of_each_release(lambda release: RELEASED[release]["names"])
def test_names_take_the_same_calls(release, name):
    assert_offers(RELEASED[release]["names"][name], current_names()[name])


@pytest.mark.parametrize("release", RELEASES)
def test_the_command_takes_the_same_flags(release):
    current = surface.flags(cli._parser())
    assert all(
        set(flags) - {"--clear"} <= set(current[command]) for command, flags in RELEASED[release]["flags"].items()
    )


@of_each_release(NUMBERS.get)
def test_pickles_load_and_give_the_same_numbers(release, name):
    result, expected, where = unpickled(release, name), NUMBERS[release][name], f"{release} {name}"
    assert_same(specimens.read(name, result), expected, where)
    if not name.startswith("core"):
        assert_same(specimens.read(name, pickle.loads(pickle.dumps(result))), expected, where)
        assert str(result)


@of_each_release(lambda release: RELEASED[release]["results"])
def test_the_same_calls_give_the_same_results(release, name):
    result, expected = made_today(name), NUMBERS[release][name]
    assert type(result) is type(unpickled(release, name))
    assert_offers(RELEASED[release]["results"][name], surface.describe_class(type(result)))
    if (release, name) in NOW_ANOTHER_MODEL:
        assert list(result.coef.index) == expected[0][0]["index"] and result.aliased
    else:
        result = with_first_variance(name, result) if release == "1a7ff91" else result
        assert_same(specimens.read(name, result), expected, f"{release} {name}")


@pytest.mark.slow
@pytest.mark.parametrize("release, name", [("fc80fa5", "core"), ("fc80fa5", "core-later"), ("32e1831", "core-third")])
def test_the_core_gives_the_same_results(release, name):
    assert_same(specimens.read(name, made_today(name)), NUMBERS[release][name], f"{release} {name}")


@of_each_release(lambda release: sorted(path.stem for path in FOLDERS[release].glob("saved/*.json")))
def test_saved_models_load_and_give_the_same_numbers(release, name):
    folder = FOLDERS[release] / "saved"
    expected = json.loads(gzip.decompress((folder / "numbers.json.gz").read_bytes()))[name]
    model = load_model(folder / f"{name}.json")
    assert_same(specimens.read(name, model, specimens.FILES), expected, f"{release} file-{name}")
    assert str(model).startswith("Saved")


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_classes_load_before_survjax_is_imported(release):
    script = f"""
import gzip, pickle, sys
class Classes(pickle.Unpickler):
    def find_class(self, module, name):
        return super().find_class(module, name) if name[0].isupper() else None
found = Classes(gzip.open({str(FOLDERS[release] / "references.pickle.gz")!r})).load()
for name, item in found.items():
    module, _, attribute = name.rpartition(".")
    assert item is None or getattr(sys.modules[module], attribute) is item, name
print(found["survjax.CoxModel"].__name__)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "CoxModel\n", done.stderr


@pytest.mark.parametrize("name", [name for name in specimens.SPECIMENS if not name.startswith("core")])
def test_a_new_pickle_names_no_module_that_could_move(name):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    again = Watching(io.BytesIO(pickle.dumps(made_today(name)))).load()
    assert type(again) is type(made_today(name))
    ours = {own for own in named if own.startswith("survjax") and not own.startswith("survjax.sklearn")}
    assert ours == {"survjax.storage.pickles.restore"}


def test_a_pickle_from_a_later_release_says_so():
    with pytest.raises(ValueError, match="later survjax"):
        pickles.restore(pickles.VERSION + 1, "models", "CoxModel", {})


def test_no_two_pickled_classes_of_a_layer_share_a_name():
    kinds = [kind for kind in copyreg.dispatch_table if kind.__module__.startswith("survjax.")]
    assert set(kinds) == set(pickles._CLASSES.values())

"""A study's folder never mixes two studies, and never loses finished work."""

import csv
import dataclasses
import errno
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from survjax.cli import main
from survjax.studies import StudyError, store
from survjax.studies.running import replicates
from survjax.studies.running.replicates import Replicates
from tests.helpers import ROOT, close

pytestmark = pytest.mark.quick
BETA = 1.0
DESIGNS = sj.studies.grid(shift=[0.0, 5.0])


@jax.jit
def scaled(x):
    return BETA * x


def simulate(key, design):
    return {"x": design["shift"] + scaled(jax.random.uniform(key))}


def run(function=simulate, designs=DESIGNS, **options):
    return sj.studies.run(function, designs, **{"replicates": 40, "progress": False} | options)


def numbers(result):
    return np.array([result.values(design)["x"] for design in range(len(result.designs))])


@pytest.fixture
def rounds(monkeypatch):
    """Records the replicates that each round runs, and is interrupted after `stop_after` rounds."""

    class Rounds(list):
        stop_after = None

    seen, original = Rounds(), Replicates.run

    def watched(self, spans, *rest):
        if len(seen) == seen.stop_after:
            seen.stop_after = None
            raise KeyboardInterrupt
        seen.append(sum(stop - start for _, start, stop in spans))
        return original(self, spans, *rest)

    monkeypatch.setattr(Replicates, "run", watched)
    return seen


def test_a_changed_global_gives_the_new_numbers_even_through_jit(tmp_path, monkeypatch):
    first = numbers(run(out=tmp_path / "a"))
    monkeypatch.setitem(globals(), "BETA", 2.0)
    close(numbers(run())[0], 2 * first[0])
    close(numbers(run(out=tmp_path / "b"))[0], 2 * first[0])
    with pytest.raises(StudyError, match="a different function"):
        run(out=tmp_path / "a")


@dataclasses.dataclass
class Truth:
    beta: float


def captured(beta):
    truth = Truth(beta)
    return lambda key, design: {"x": truth.beta * jax.random.uniform(key)}


def by_default(beta):
    return lambda key, design, *, beta=beta: {"x": beta * jax.random.uniform(key)}


@pytest.mark.parametrize("make", [captured, by_default])
@pytest.mark.parametrize("stored_jax", [jax.__version__, "0.1"])
def test_what_a_function_captures_is_part_of_the_study(tmp_path, make, stored_jax):
    run(make(1.0), out=tmp_path)
    edit_manifest(tmp_path, lambda manifest: manifest["versions"].update(jax=stored_jax))
    with pytest.raises(StudyError, match="JAX changed" if stored_jax == "0.1" else "a different function"):
        run(make(2.0), out=tmp_path)


def edit_manifest(folder, edit):
    manifest = json.loads((folder / "study.json").read_text())
    edit(manifest)
    (folder / "study.json").write_text(json.dumps(manifest))


def test_other_source_that_computes_the_same_is_the_same_study(tmp_path, rounds):
    def rewritten(key, settings):
        draw = scaled(jax.random.uniform(key))
        return {"x": settings["shift"] + draw}

    run(out=tmp_path)
    rounds.clear()
    assert run(rewritten, out=tmp_path).n_failed == 0 and not rounds


def test_a_study_goes_on_after_an_upgrade_of_jax(tmp_path):
    run(out=tmp_path)
    edit_manifest(tmp_path, lambda manifest: manifest.update(program="as traced then", versions={"jax": "0.1"}))
    close(numbers(run(out=tmp_path, replicates=60)), numbers(run(replicates=60)), 1e-14)
    assert json.loads((tmp_path / "study.json").read_text())["earlier_versions"] == [{"jax": "0.1"}]


@pytest.mark.parametrize("version", [1, 2])
def test_released_folders_resume_and_extend(tmp_path, version):
    from tests.studies.format1_own.make import DESIGNS, sample_mean

    names = f"format{version}_own", f"format{version}"
    own, builtin = (shutil.copytree(ROOT / "tests" / "studies" / name, tmp_path / name) for name in names)
    expected = sj.studies.load(own).table
    (own / "checkpoints" / "design1-5-10.npz").unlink()
    close(run(sample_mean, DESIGNS, out=own, replicates=10).table["mean"], expected["mean"], 1e-12)
    before = sj.studies.load(builtin).values(1)
    longer = sj.studies.table2(builtin / "config.toml", replicates=8, out=builtin, progress=False)
    assert longer.result.values(1)[:5].equals(before) and len(sj.studies.load(builtin).values(1)) == 8


def test_more_replicates_extend_a_study_and_leave_it_readable_meanwhile(tmp_path, rounds):
    expected, short = numbers(run(replicates=70)), run(out=tmp_path)
    rounds.clear()
    rounds.stop_after = 2
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, replicates=70, checkpoint_every=10)
    assert sj.studies.load(tmp_path).table.equals(short.table)
    assert np.array_equal(numbers(run(out=tmp_path, replicates=70)), expected) and sum(rounds) == 60
    assert np.array_equal(numbers(sj.studies.load(tmp_path)), expected)
    assert ",70,0" in (tmp_path / "summary.csv").read_text()


@pytest.mark.parametrize("old_seed", [None, 0])
def test_the_same_command_resumes_an_interrupted_overwrite(tmp_path, rounds, old_seed):
    expected, old = numbers(run(seed=1)), old_seed is not None and run(out=tmp_path, seed=old_seed)
    rounds.clear()
    rounds.stop_after = 5
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, seed=1, overwrite=True, checkpoint_every=10)
    assert not old or sj.studies.load(tmp_path).table.equals(old.table)
    run(out=tmp_path, seed=1, overwrite=True, checkpoint_every=10)
    assert np.array_equal(numbers(sj.studies.load(tmp_path)), expected) and sum(rounds) == 80
    assert {path.name for path in tmp_path.iterdir()} <= {".lock", "checkpoints", "study.json", "summary.csv"}


@pytest.mark.parametrize("moves", range(6))
def test_a_kill_while_the_replacement_moves_in_loses_nothing(tmp_path, monkeypatch, moves):
    old, new, move, done = numbers(run(out=tmp_path)), numbers(run(seed=1)), Path.replace, []

    def fragile(path, target):
        if not path.name.endswith(".partial"):
            if len(done) == moves:
                raise KeyboardInterrupt
            done.append(path)
        return move(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", fragile)
        run(out=tmp_path, seed=1, overwrite=True)
    assert np.array_equal(numbers(sj.studies.load(tmp_path)), new if moves else old)


def test_the_users_config_is_never_touched(tmp_path, rounds):
    text = "# mine\nn = 200\nreplicates = 5\n"
    (config := tmp_path / "config.toml").write_text(text)
    command = ["study", "competing-risks", "--config", str(config), "--out", str(tmp_path), "--overwrite", "--quiet"]
    rounds.stop_after = 0
    assert [main(command), main(command), main([*command, "--seed", "4"])] == [130, 0, 0]
    assert config.read_text() == text and "seed = 4" in (tmp_path / "config.used.toml").read_text()


def test_one_writer_holds_a_folder_and_a_killed_one_lets_go(tmp_path):
    script = "import sys; from survjax.studies.store import Store\n"
    script += "with Store(sys.argv[1]).locked(): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(StudyError, match="Another run is writing"):
            run(out=tmp_path, overwrite=True)
        holder.kill()
    assert run(out=tmp_path).n_failed == 0


@pytest.mark.parametrize("setting, value", [("threefry_partitionable", False), ("default_prng_impl", "rbg")])
def test_draws_depend_on_the_seed_alone(setting, value):
    seed = 2**63 - 1
    with jax.enable_x64(True):
        expected = jax.random.uniform(jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), 0), 7))
    with getattr(jax, setting)(value):
        close(numbers(run(seed=seed))[0, 7], expected, 1e-15)


def test_checkpoints_follow_the_clock(tmp_path, monkeypatch, rounds):
    run(out=tmp_path / "quick", replicates=20_000)
    quick = len(rounds)
    monkeypatch.setattr(replicates, "CHECKPOINT_SECONDS", 0)
    run(out=tmp_path / "slow", replicates=20_000)
    assert quick <= 4 < len(rounds) - quick


def test_floats_in_a_design_stay_weakly_typed():
    def single(key, design):
        return {"x": (design["shift"] * jnp.float32(1)).dtype == jnp.float32}

    assert numbers(run(single)).all()


def test_equal_replicates_get_a_warning():
    with pytest.warns(sj.SurvjaxWarning, match=r"np\.random"):
        run(lambda key, design: {"x": np.random.default_rng(0).normal()})


def sized(key, design):
    return {"x": jax.random.normal(key, (design["n"],)).mean()}


@pytest.mark.parametrize(
    "function, designs, options, message",
    [
        (simulate, DESIGNS, {"replicates": 2**31 - 1}, "32 GB or more.*fewer"),
        (simulate, {"shift": 0.0, "link": jnp.exp}, {"out": "out"}, "'link' is a function.*name"),
        (simulate, {"shift": {0.0}}, {}, "'shift' is a set"),
        (sized, {"n": [100, 400]}, {}, r"'n' is a list.*grid\(n="),
        (sized, {"n": 100.0}, {}, r"floats of a design \(n\)"),
        (lambda key, design: {"cox": {"b": 1.0}}, {}, {}, "'cox' is a dict.*'cox.b'"),
        (simulate, DESIGNS, {"seed": 2**63}, "'seed' must be"),
    ],
)
def test_mistakes_name_the_cause_and_the_cure(tmp_path, monkeypatch, function, designs, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StudyError, match=message):
        run(function, designs, **options)
    assert not list(tmp_path.iterdir())


def test_a_full_disk(tmp_path, monkeypatch):
    def full(handle):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(StudyError, match=r"No space left.*Free some space"):
        patch.setattr(store.os, "fsync", full)
        run(out=tmp_path)
    assert run(out=tmp_path).n_failed == 0


def test_text_stays_in_its_cell(tmp_path):
    run(designs={"shift": 0.0, "label": "a\r=1+1", "other": " =2"}, out=tmp_path)
    [row] = csv.DictReader(io.StringIO((tmp_path / "summary.csv").read_bytes().decode(), newline=""))
    assert (row["label"], row["other"]) == ("a\r=1+1", "' =2")

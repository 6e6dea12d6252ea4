"""`make gpu`'s module, on the CPU."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from experiments.gpu import __main__ as command
from experiments.gpu import schedule, table, worker
from experiments.gpu.jobs import JOBS
from tests.helpers import ROOT, needs_posix

pytestmark = needs_posix


@pytest.mark.slow
def test_with_no_card_every_job_runs_small_from_a_clone_that_is_not_installed(tmp_path):
    for name in ("survjax", "experiments", "configs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(
        "import sys\nfrom importlib import metadata\nsys.modules['platformdirs'], known = None, metadata.version\n"
        "metadata.version = lambda name: known(name.replace('survjax', 'not installed'))\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "experiments.gpu", *JOBS, "scaling", "--scale", "0.25", "--minutes", "20"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "no card" in done.stdout, done.stdout + done.stderr
    [path] = (tmp_path / "results" / "gpu").glob("*.csv")
    found = pd.read_csv(path)
    assert set(found["job"]) == set(JOBS) and (found[["warm_seconds", "peak_mb"]] > 0).all(axis=None)
    assert found.query("precision == 'float32'")["difference"].between(1e-9, 1e-4).tolist() == [True, True]
    markdown = path.with_suffix(".md").read_text()
    assert markdown.count("| ok |") == len(found) and "Card: none" in markdown and "jaxlib" in markdown


def scripted(run):
    """In place of `measure`: each job goes wrong on the card in its own way."""
    yield None
    if run.card and run.job == "scan":
        raise MemoryError("the card is full")
    if run.card and run.job == "cox":
        os._exit(9)
    yield 1.0
    yield 0.5 if run.card else 2.0, 2**20, [np.array([1.0, 2.0 + 1e-3 * (run.job == "cvl" and bool(run.card))])]


def hanging(run):
    yield None
    time.sleep(600)


@pytest.fixture
def a_card(monkeypatch):
    monkeypatch.setattr(command, "find_card", lambda: {"platform": "gpu", "name": "Test card", "bytes": 2**34})
    monkeypatch.setattr(command, "cpu_count", lambda: 16)
    monkeypatch.setattr(command, "memory_bytes", lambda: 2**37)


@pytest.mark.slow
def test_with_a_card_no_failure_hides_another(a_card, monkeypatch, tmp_path):
    monkeypatch.setattr(schedule, "measure", scripted)
    monkeypatch.setattr(schedule.Schedule, "check", lambda _, workers: "FAILED")
    assert command.main(["check", "scan", "cox", "cvl", "groups", "--out", str(tmp_path)]) == 1
    found = (
        pd.read_csv(tmp_path / "gpu-check-scan-cox-cvl-groups.csv")
        .fillna({"device": "card"})
        .query("device == 'card'")
        .set_index("job")
    )
    assert found["verdict"].to_dict() == {
        "check": "FAILED",
        "scan": "FAILED: MemoryError: the card is full",
        "cox": "FAILED: its process ended with status 9",
        "cvl": "DIFFERS",
        "groups": "ok",
    }
    assert found.loc["groups", ["size", "speed_up"]].tolist() == [JOBS["groups"].full, 4]


def test_what_has_not_ended_in_time_is_stopped_and_listed(a_card, monkeypatch, tmp_path):
    monkeypatch.setattr(schedule, "measure", hanging)
    assert command.main(["check", "cox", "--minutes", "0.02", "--out", str(tmp_path)]) == 1
    assert (
        pd.read_csv(tmp_path / "gpu-check-cox.csv")["verdict"].tolist() == ["FAILED: out of time; raise --minutes"] * 3
    )


def test_a_worker_finds_no_card_here():
    assert command.find_card() is None and next(worker.describe())["platform"] == "cpu"


@pytest.mark.parametrize("count, sizes", [(1, [1]), (2, [1, 2]), (12, [1, 2, 4, 8, 12]), (16, [1, 2, 4, 8, 16])])
def test_the_cores_double_up_to_all(count, sizes, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(count)), raising=False)
    monkeypatch.setattr(command, "cpu_count", lambda: count)
    assert [len(set(cores)) for cores in command.core_sets()] == sizes


def test_a_small_answer_is_not_hidden_by_a_large_one_or_a_missing_one():
    expected = [np.array([1e6]), np.array([1e-3, 0])]
    assert table.largest_difference([np.array([1e6]), np.array([2e-3, 0])], expected) == 1
    assert np.isnan(table.largest_difference([np.array([1e6]), np.array([1e-3, np.nan])], expected))

"""Studies in plain Python: on any executor, with failures, folders and the command line."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax import cli
from survjax.studies import StudyError
from tests.helpers import close, needs_posix

DESIGNS = sj.studies.grid(mean=[0.0, 5.0])


def run(function, designs=DESIGNS, replicates=12, **options):
    return sj.studies.run(function, designs, replicates, jit=False, progress=False, **{"workers": 1} | options)


def normal(rng, design):
    return {"x": design["mean"] + rng.normal()}


def fragile():
    """A closure, which only cloudpickle can send. It warns, raises, and gives one statistic only now and then."""

    def replicate(rng, design):
        u, data = rng.random(), pd.DataFrame({"t": rng.exponential(size=30), "e": 1, "x": rng.normal(size=30)})
        if u < 0.3:
            raise ZeroDivisionError("too small")
        fit = sj.coxph("Surv(t, e) ~ x", data.assign(x=data["x"].mask(data.index < (u > 0.8))))
        return {"cox.b": fit.coef, "u": u, "seconds": time.time()} | ({"rare.b": u} if u > 0.6 else {})

    return replicate


def everything(result):
    return [result.values(k).drop(columns="seconds").to_csv() for k in (0, 1)], result.messages.to_csv()


@pytest.fixture(scope="module")
def expected():
    with pytest.warns(sj.SurvjaxWarning, match=r"replicates raised an error.*ZeroDivisionError: too small \(line"):
        return run(fragile())


def test_a_replicate_that_raises_is_counted_with_its_message_and_spoils_no_other(expected):
    for design in (0, 1):
        seeds = [np.random.SeedSequence(0, spawn_key=(design, number)) for number in range(12)]
        u, values = np.array([np.random.default_rng(seed).random() for seed in seeds]), expected.values(design)
        close(values["u"], np.where(u < 0.3, np.nan, u), 0)
        messages, table = expected.messages.query("design == @design"), expected.table.query("design == @design")
        assert list(messages.query("kind == 'error'")["replicate"]) == list(np.flatnonzero(u < 0.3)) != []
        assert list(messages[messages["message"].str.startswith("Dropped")]["replicate"]) == list(
            np.flatnonzero(u > 0.8)
        )
        counts = table.set_index("statistic")["replicates"]
        assert counts["cox.b[x]"] == np.sum(u >= 0.3) and counts["rare.b"] == np.sum(u > 0.6)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
def test_no_digit_depends_on_the_executor_or_the_chunks(expected, tmp_path):
    assert everything(run(fragile(), workers=None, out=tmp_path, checkpoint_every=5)) == everything(expected)
    assert everything(sj.studies.load(tmp_path)) == everything(expected)
    with ThreadPoolExecutor(3) as threads:
        assert everything(run(fragile(), workers=None, executor=threads, chunk_size=5)) == everything(expected)


@needs_posix
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client

    def replicate(rng, design):
        u = rng.random()
        if u > 0.8 and os.getpid() != here and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return {"u": u}

    here = os.getpid()
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        found = run(replicate, replicates=30, workers=None, executor=client.get_executor())
    assert (tmp_path / "killed").exists() and found.table.equals(run(replicate, replicates=30).table)


@needs_posix
def test_a_worker_of_our_own_that_dies_is_reported():
    with pytest.raises(StudyError, match="A worker died"):
        run(lambda rng, design: os._exit(1), workers=2)


def interruptible(rng, design):
    """The environment stops it or shifts it, as the world outside might, which no digest of its code can show."""
    x = normal(rng, design)["x"]
    if design["mean"] and "STOP" in os.environ:
        raise KeyboardInterrupt
    return {"x": x + float(os.getenv("SHIFT", 0)), "x.se": 1.0}


def test_a_stopped_study_opens_resumes_and_refuses_another_function(tmp_path, monkeypatch):
    monkeypatch.setenv("STOP", "")
    with pytest.raises(KeyboardInterrupt):
        run(interruptible, out=tmp_path)
    monkeypatch.delenv("STOP")
    with pytest.warns(sj.SurvjaxWarning, match="these are 1 of its 24"):
        partial = sj.studies.load(tmp_path)
    assert partial.n_pending == 23 and "23 replicates to go" in repr(partial) and partial.n_failed == 0
    assert list(partial.performance("x", "x.se", "mean")["replicates"]) == [1, 0] and partial.values(1).empty
    for replicates in (12, 20):
        whole = run(interruptible, replicates=replicates)
        assert run(interruptible, replicates=replicates, out=tmp_path).table.equals(whole.table)
    monkeypatch.setenv("SHIFT", "0.1")
    with pytest.raises(StudyError, match="something that it calls or reads, has changed"):
        run(interruptible, replicates=20, out=tmp_path)
    with pytest.raises(StudyError, match="a different function"):
        sj.studies.run(lambda key, design: {"x": 1}, DESIGNS, 20, out=tmp_path)


MODULE = """
import functools
import pandas as pd

TABLE = pd.DataFrame({"x": [1.0, 2.0], "g": ["a", "b"]})

@functools.cache
def limit():
    return 1e-9

class Rule:
    def __init__(self):
        self.scale = 100

    def apply(self, u):
        return [self.scale * own for own in TABLE["x"]][0] if u < limit() else u

RULES = {"usual": Rule()}

def replicate(rng, design):
    return {"u": RULES["usual"].apply(rng.random())}
"""


@pytest.mark.parametrize("old, new", [("1e-9", "1e-8"), ("100", "99"), ("scale * own", "scale + own"), ('"b"', '"c"')])
def test_a_folder_notices_a_change_that_no_replicate_shows(tmp_path, old, new):
    def function(text):
        exec(text, names := {"__name__": "notebook"})
        return names["replicate"]

    first = run(function(MODULE), out=tmp_path)
    assert run(function(f"# A comment\n{MODULE}"), out=tmp_path).table.equals(first.table)
    with pytest.raises(StudyError, match="different code or data"):
        run(function(MODULE.replace(old, new)), out=tmp_path)


def test_a_label_with_a_dot_keeps_its_methods_status():
    def replicate(rng, design):
        return {"cox.b": pd.Series({"ph.ecog": rng.random()}), "cox.status": rng.random() < 0.5, "none.b": None}

    with pytest.warns(sj.SurvjaxWarning, match="failed"):
        result = run(replicate)
    found = result.performance("b[ph.ecog]")
    assert list(found["method"]) == ["cox"] * 2 and list(found["failed"]) == list(result.table["failed"][::2]) != [0, 0]


def test_a_study_opens_while_it_runs(tmp_path):
    seen = []

    def replicate(rng, design):
        seen.append(sj.studies.load(tmp_path).n_pending)
        return normal(rng, design)

    with pytest.warns(sj.SurvjaxWarning, match="not finished"):
        run(replicate, out=tmp_path, checkpoint_every=8)
    assert sorted(set(seen)) == [8, 16, 24]


def test_a_design_in_which_all_raise_and_designs_that_hold_anything():
    designs = [{"table": pd.Series([1.0]), "f": np.sin}, {"table": None, "f": np.cos}]
    with pytest.warns(sj.SurvjaxWarning, match="12 replicates raised"):
        result = run(lambda rng, design: {"x": design["f"](design["table"].pop(0)) + rng.random()}, designs)
    assert list(result.table["failed"]) == [0, 12]
    with pytest.warns(sj.SurvjaxWarning, match="NameError"):
        assert "24 replicates raised" in repr(run(lambda rng, design: undefined))  # noqa: F821


SHARED, LOCK = np.random.default_rng(0), threading.Lock()


@pytest.mark.parametrize(
    "function, options, match",
    [
        (lambda rng, _: {"x": SHARED.random()}, {}, "Take every draw"),
        (lambda rng, _: {"x": SHARED.random() < 0.5}, {}, "Take every draw"),
        (lambda rng, _: {"x": LOCK.locked()}, {"workers": 2}, "workers=1"),
        (lambda rng, _: {"x": pd.Series(["a"])}, {}, "must be a number"),
        (normal, {"traced": "n"}, "leave it out"),
        (normal, {"executor": ThreadPoolExecutor, "workers": None}, "ThreadPoolExecutor"),
        (normal, {"workers": 0}, "whole number"),
    ],
)
def test_refusals(function, options, match):
    with pytest.raises(StudyError, match=match):
        run(function, **options)


def test_a_plain_function_that_is_traced_is_told_the_cure():
    for options in ({}, {"workers": 2}):
        with pytest.raises(StudyError, match="jit=False"):
            sj.studies.run(normal, DESIGNS, **options)


SCRIPT = """
import jax
from beside import SCALE

def plain(rng, design):
    return {"x": design["mean"] + SCALE * design["k"] * rng.normal()}

def traced(key, design):
    return {"x": design["mean"] + SCALE * design["k"] * jax.random.normal(key)}

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""
CONFIG = "replicates = 5\nseed = 3\n[grid]\nmean = [0, 0.5]\n[[designs]]\nk = 1\n[[designs]]\nk = 2\n"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(".")  # so that the command's own entry is taken away again
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "my-study.py").write_text(SCRIPT)
    (tmp_path / "code" / "beside.py").write_text("SCALE = 2")

    def run(function, config, *options):
        (tmp_path / "designs.toml").write_text(config)
        return cli.main(["study", f"code/my-study.py{function}", "--config", "designs.toml", *options])

    return run


def test_the_command_runs_a_users_function_either_way(command, capsys):
    assert command(":traced", CONFIG, "--out", "traced") == 0 and "summary.csv" in capsys.readouterr().out
    assert [tuple(design.values()) for design in sj.studies.load("traced").designs] == [
        (1, 0),
        (1, 0.5),
        (2, 0),
        (2, 0.5),
    ]
    assert command(":plain", f"jit = false\n{CONFIG}", "--replicates", "7") == 0
    found = sj.studies.load("results/designs")
    same = run(lambda rng, own: {"x": own["mean"] + 2 * own["k"] * rng.normal()}, found.designs, 7, seed=3)
    assert found.table.equals(same.table)


@pytest.mark.parametrize(
    "function, config, said",
    [
        ("", CONFIG, "as in study.py:simulate"),
        (":plane", CONFIG, "It defines 'plain', 'traced'"),
        (":plain", CONFIG, "jit=False"),
        (":traced", "n = [1, 2]", "under [grid]"),
        (":traced", "[grid]\nk = 1", "looks up 'mean'"),
        (":traced", "[[designs]]\nk = 1\nmean = [0.1, 0.5]", "a config's [grid]"),
        (":plain", f"jit = False\n{CONFIG}", "lower case"),
        (":plain", "jit = false\nworkers = 1\nreplicates = 2\n[grid]\nk = 1", "Every replicate failed"),
        (":traced", "seed = 1", "gives no designs"),
        (":traced", CONFIG + "replicates = 9", "above any heading"),
    ],
)
@pytest.mark.filterwarnings("ignore:2 replicates failed")
def test_the_command_names_the_cure(command, capsys, function, config, said):
    assert command(function, config) == 2 and said in capsys.readouterr().err


@needs_posix
@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_command_leaves_no_worker_and_saves_what_it_can(tmp_path, stop):
    (tmp_path / "slow.py").write_text(
        "import time\ndef f(rng, design):\n    print('running', flush=True)\n"
        "    time.sleep(0.1)\n    return {'u': rng.random()}"
    )
    (tmp_path / "slow.toml").write_text("jit = false\n[grid]")
    words = [sys.executable, "-m", "survjax", "study", "slow.py:f", "--config", "slow.toml"]
    process = subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert all(process.stdout.readline() for _ in range(20))
    process.send_signal(stop)
    said = process.communicate(timeout=30)[1]  # which waits for every worker, since they hold the pipes
    if stop == signal.SIGTERM:
        with pytest.warns(sj.SurvjaxWarning, match="not finished"):
            assert sj.studies.load(tmp_path / "results" / "slow").n_pending < 1000 and "Traceback" not in said

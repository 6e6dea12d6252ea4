"""`survjax check` passes on sound devices, and notices each way in which one can fail."""

import os

import jax
import numpy as np
import pytest

from survjax import cli
from survjax.check import jobs, running
from survjax.check.jobs import Job
from survjax.runtime import compiler
from tests.helpers import close


@pytest.fixture
def in_this_process(monkeypatch):
    """So that the check sees what a test has patched."""
    monkeypatch.setenv("SURVJAX_COMPILE", "auto")
    monkeypatch.setattr(running, "_in_new_process", lambda cache, function, *given: function(*given))


@pytest.mark.slow
@pytest.mark.parametrize("name", jobs.JOBS)
def test_every_job_has_an_answer_from_numpy_alone(name, monkeypatch):
    """Their programs are compiled in test_every_program. These must need no CPU device, which JAX may not have."""
    monkeypatch.setenv("SURVJAX_COMPILE", "never")
    monkeypatch.setattr(compiler, "compile_lowered", None)
    job = jobs.JOBS[name]
    expected = np.asarray((job.in_numpy or job.run)(jobs.table()), float)
    assert np.isfinite(expected).all()
    if job.in_numpy:
        monkeypatch.undo()
        close(job.run(jobs.table()), expected, job.tolerance, job.tolerance)


@pytest.mark.slow
def test_the_command_on_two_devices(capsys, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    assert cli.main(["check", "weibull", "--workers", "1"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("  ok") == 2 and "cpu:1" in printed and "jax[cuda13]" in printed and "survjax[" not in printed


def test_a_platform_that_cannot_start_gets_a_message(capsys, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "nothing")
    assert cli.main(["check"]) == 1 and "JAX_PLATFORMS=nothing needs" in capsys.readouterr().out


@pytest.mark.parametrize("arguments", [["Coz"], ["--workers", "0"]])
def test_wrong_arguments(arguments, capsys):
    with pytest.raises(SystemExit):
        cli.main(["check", *arguments])
    assert repr(arguments[-1]) in capsys.readouterr().err


def test_with_only_a_card_among_the_platforms(monkeypatch):
    class Card:
        platform = "gpu"

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [card]

    card = Card()
    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert running._devices() == [card]


def compiles_each_time(_):
    compiler.tally["threads"] += 1
    return 1.0


@pytest.mark.parametrize(
    "run, verdict",
    [
        (lambda _: 1.001, "DIFFERS"),
        (lambda _: np.nan, "DIFFERS"),
        (lambda _: 1 / 0, "FAILED: ZeroDivisionError"),
        (compiles_each_time, "COMPILED AGAIN"),
    ],
)
def test_a_fault_is_noticed_and_hides_no_other_job(run, verdict, in_this_process, monkeypatch, capsys):
    monkeypatch.setattr(running, "JOBS", {"Faulty": Job(run, in_numpy=lambda _: 1.0), "Sound": Job(lambda _: 1.0)})
    assert not running.check(workers=1)
    printed = capsys.readouterr().out
    assert verdict in printed and printed.count("  ok") == 1 and "1 of these" in printed


def test_a_process_that_dies_is_a_failure_of_its_job(monkeypatch):
    start = running._in_new_process
    monkeypatch.setattr(running, "_in_new_process", lambda cache, *_: start(cache, os._exit, 1))
    [(line, passed)] = running._examine("Cox").values()
    assert line.startswith("FAILED: BrokenProcessPool") and not passed

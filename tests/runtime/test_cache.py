"""Compiled programs outlive their process, and no fault of the folder costs more than compiling again."""

import errno
import functools
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from survjax.cli import main
from survjax.core.curves.baseline import kaplan_meier
from survjax.core.numerics.arrays import previous
from survjax.runtime import cache, compiler, identity, notice, programs
from tests.helpers import ROOT, close, needs_posix

quick = pytest.mark.quick


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SURVJAX_CACHE", str(tmp_path / "cache"))
    yield tmp_path / "cache"
    programs._program.cache_clear()  # so that what follows reaches the shared folder


@pytest.fixture
def compiles(folder, monkeypatch):
    """Calls a function as a new process would, and says whether that took compiling."""
    monkeypatch.setenv("SURVJAX_COMPILE", "always")
    calls, original = [], compiler.compile_lowered
    monkeypatch.setattr(
        compiler, "compile_lowered", lambda *given, **named: calls.append(1) or original(*given, **named)
    )

    def call(function=previous, values=(1.0, 2.0), expected=(0, 1)):
        programs._program.cache_clear()
        calls.clear()
        close(programs.run(function, np.array(values)), expected)
        return bool(calls)

    return call


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT, **options)


@pytest.mark.parametrize("setting", ["never", pytest.param("always", marks=[pytest.mark.slow, pytest.mark.exhaustive])])
def test_every_kind_of_program_loads_in_a_new_process(monkeypatch, setting):
    monkeypatch.setenv("SURVJAX_COMPILE", setting)
    first, second = (python("-m", "tests.runtime.every_kind", *extra) for extra in ([], ["only loading"]))
    assert first.returncode == second.returncode == 0, first.stderr + second.stderr
    assert first.stdout == second.stdout and len(first.stdout) > 10_000 and not second.stderr


@quick
def test_a_program_is_kept_in_private_and_serves_other_data(compiles, folder):
    assert compiles() and not compiles(values=(7.0, 8.0), expected=(0, 7)) and compiles(values=(1, 2))
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


@quick
@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(identity, "LOADED_SOURCE", "other code"),
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setattr(identity.jaxlib, "__version__", "9"),
        lambda patch: patch.setattr(identity, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setenv("SURVJAX_CACHE", "off"),
    ],
    ids=["survjax", "jax", "jaxlib", "cpu", "flags", "off"],
)
def test_a_foreign_program_is_not_run(compiles, monkeypatch, change):
    compiles()
    change(monkeypatch)
    assert compiles()


@quick
def test_jaxs_settings_are_in_the_key(compiles):
    compiles()
    with jax.check_tracer_leaks(True):
        assert compiles()


@quick
def test_nothing_is_kept_once_the_code_on_disk_has_changed(compiles, monkeypatch, folder):
    monkeypatch.setattr(identity, "source_digest", lambda: "upgraded")
    assert compiles() and not folder.exists()


@quick
def test_a_users_function_is_not_matched_by_its_name(compiles, monkeypatch):
    impostor = functools.wraps(previous)(lambda values: 2 * values)
    compiles()
    monkeypatch.setattr(f"{previous.__module__}.previous", impostor)
    assert compiles(impostor, expected=(2, 4)) and compiles(impostor, expected=(2, 4))
    assert identity.own_name(kaplan_meier) == "survjax.core.curves.baseline.kaplan_meier"


@quick
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-99] + bytes(99), lambda b: b[::-1]])
def test_a_damaged_file_is_replaced(compiles, folder, damage):
    compiles()
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


@quick
def test_a_whole_file_under_another_key_is_refused(folder):
    cache.write(folder, "a" * 64, b"content")
    (folder / f"{'a' * 64}.program").rename(folder / f"{'b' * 64}.program")
    assert cache.read(folder, "b" * 64) is None


@needs_posix
@quick
@pytest.mark.parametrize("part", ["folder", "file"])
def test_what_others_can_write_is_not_used(compiles, folder, part, capsys):
    compiles()
    (folder if part == "folder" else next(folder.iterdir())).chmod(0o772)
    assert compiles()
    assert main(["cache"]) == (part == "folder") and ("not used" in capsys.readouterr().out) == (part == "folder")


@quick
@pytest.mark.parametrize("step, code", [("replace", errno.ENOSPC), ("mkdir", errno.EROFS)])
def test_a_full_or_read_only_disk(compiles, folder, monkeypatch, step, code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, step, fail)
    assert compiles() and compiles() and not cache.entries(folder)


@quick
def test_the_size_is_bounded_and_other_files_are_left_alone(folder, monkeypatch, capsys):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    keys = [str(k) * 64 for k in range(4)]
    for age, key in enumerate(keys[:3]):
        cache.write(folder, key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    (folder / "notes.program").write_text("mine")
    cache.read(folder, keys[0])
    cache.write(folder, keys[3], bytes(1000))
    assert [cache.read(folder, key) is not None for key in keys] == [True, False, True, True]
    assert main(["cache"]) == main(["cache", "clear"]) == 0 and capsys.readouterr().out.count("3 files") == 2
    assert [path.name for path in folder.iterdir()] == ["notes.program"]


@quick
@pytest.mark.parametrize("setting", ["auto", "always"])
def test_processes_at_once_leave_whole_programs_and_nothing_of_the_users(folder, tmp_path, monkeypatch, setting):
    monkeypatch.setenv("SURVJAX_COMPILE", setting)
    (script := tmp_path / "private_trial.py").write_text(
        "import survjax as sj\n"
        "data = {'private_time': [1, 2, 3.14159265], 'e': [1, 1, 0], 'private_arm': ['private_a', 'b', 'b']}\n"
        "print(sj.kaplan_meier('Surv(private_time, e) ~ private_arm', data).logrank().chi2)"
    )
    running = [subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE) for _ in range(3)]
    close([float(process.communicate()[0]) for process in running], [2, 2, 2])
    contents = [cache.read(folder, path.stem) for path in folder.iterdir()]
    assert len(contents) == 2 and not any(b"private_" in c or np.float64(3.14159265).tobytes() in c for c in contents)


@quick
@pytest.mark.parametrize("quiet", [False, True])
def test_a_long_wait_gets_one_line(monkeypatch, capsys, quiet):
    monkeypatch.setattr(notice, "_wait", notice._Wait())
    monkeypatch.setattr(notice, "PATIENCE", 0.05)
    with notice.quietly(quiet):
        for _ in range(8):
            with notice.compiling(is_kept=True):
                time.sleep(0.03)
    assert capsys.readouterr().err.count("compiling") == (not quiet)

import os
import signal
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.studies import StudyError
from tests.helpers import close, needs_posix

DESIGNS = [{"n": 5, "shift": 0.0, "label": "=1+1"}, {"n": 50, "shift": 2.0, "label": "b"}]
COMMAND = [sys.executable, "-m", "survjax", "study", "competing-risks", "--quiet", "--replicates"]


def sample_mean(key, design):
    return {"mean": design["shift"] + jnp.mean(jax.random.normal(key, (design["n"],)))}


def run(simulate=sample_mean, designs=DESIGNS, **options):
    return sj.studies.run(simulate, designs, **{"replicates": 300, "progress": False} | options)


def test_the_table_holds_means_with_their_monte_carlo_errors():
    result = run()
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 1), 17)
        close(result.values(1).loc[17, "mean"], sample_mean(key, DESIGNS[1])["mean"], 1e-12)
    close(result.table["mean"], [0, 2], floor=0.08)
    close(result.table["mcse"], (300 * np.array([5, 50])) ** -0.5, 0.15)
    close(run(chunk_size=7).table["mean"], result.table["mean"], 1e-14)


def test_failed_replicates_are_counted_and_left_out():
    def fragile(key, design):
        u = jax.random.uniform(key)
        return {"root": jnp.sqrt(u - 0.25), "both": jnp.array([u, -u]), "status": u > 0.75}

    with pytest.warns(sj.SurvjaxWarning, match="replicates failed"):
        table = run(fragile, {}).table
    assert (
        list(table["statistic"]) == ["root", "both[0]", "both[1]"]
        and (table["failed"] + table["replicates"] == 300).all()
    )
    close(table["failed"], [150] * 3, floor=30)


def test_a_folder_is_resumed_and_never_mixed_or_overwritten_unasked(tmp_path):
    expected = run(out=tmp_path, checkpoint_every=100).table
    (tmp_path / "checkpoints" / "design1-100-200.npz").write_bytes(b"cut short")
    with pytest.warns(sj.SurvjaxWarning, match="damaged"):
        assert run(out=tmp_path, checkpoint_every=100).table.equals(expected)
    assert sj.studies.load(tmp_path).table.equals(expected)
    assert pd.read_csv(tmp_path / "summary.csv")["label"][0] == "'=1+1"
    for change in (
        {"seed": 1},
        {"replicates": 200},
        {"designs": DESIGNS[:1]},
        {"simulate": lambda key, design: {"mean": 1}},
    ):
        with pytest.raises(StudyError, match="holds a study with a different"):
            run(out=tmp_path, **change)
    assert not run(out=tmp_path, seed=1, overwrite=True).table.equals(expected)
    (tmp_path / "study.json").unlink()
    with pytest.raises(StudyError, match="already holds summary"):
        run(out=tmp_path)


@pytest.fixture(scope="module")
def expected():
    return sj.studies.competing_risks(replicates=4001, progress=False).result.values(1)


def start(out, *options, flags=""):
    environment = os.environ | {"XLA_FLAGS": f"{os.environ['XLA_FLAGS']} {flags}".strip(), "no_proxy": "127.0.0.1"}
    return subprocess.Popen(
        [*COMMAND, "4001", "--out", out, *options], env=environment, stdout=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        printed = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes)
    return printed


@needs_posix
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result_on_several_devices(tmp_path, expected):
    process = start(tmp_path)
    while process.poll() is None and not list(tmp_path.glob("checkpoints/*.npz")):
        time.sleep(0.02)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoints/*.npz")}
    with pytest.warns(sj.SurvjaxWarning, match="not finished"):
        assert sj.studies.load(tmp_path).n_pending
    finish(start(tmp_path, flags="--xla_force_host_platform_device_count=3"))
    close(sj.studies.load(tmp_path).values(1), expected, 1e-10)
    assert saved and all(path.stat().st_mtime_ns == stamp for path, stamp in saved.items())


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(tmp_path, expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    printed = finish(*(start(tmp_path, "--coordinator", address, "--processes", "2", "--process-id", k) for k in "01"))
    close(sj.studies.load(tmp_path).values(1), expected, 1e-10)
    assert ["Results are in" in text for text in printed] == [True, False]

import json

import jax
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.cli import main
from survjax.studies import schemper
from survjax.studies.config import load_config
from tests import literal
from tests.helpers import ROOT, close

SMALL = {"cells": [{"R": 8, "censoring": 0.4}], "n": 200, "replicates": 200}


def test_the_command_reproduces_the_published_table(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert main(["study", "table2", "--out", str(tmp_path)]) == 0
    ours, paper, shown = pd.read_csv(tmp_path / "table2.csv"), schemper.published_table2(), capsys.readouterr()
    assert list(ours.columns[: paper.shape[1]]) == list(paper.columns) and not ours["failed"].any()
    close(ours[["R", "tau"]], paper[["R", "tau"]])
    limits = dict.fromkeys(("type1_V", "type1_Vw", "n500_V", "n500_Vw"), 0.7 + 0.35 * paper["n500_sd"])
    limits |= {"n200_V": 0.7 + 0.35 * paper["n200_sd"], "pop_V": 0.7, "pop_Vw": 0.7, "n200_sd": 1.5, "n500_sd": 1.5}
    for column, limit in (limits | {"n500_V1": 3, "n500_V2": 3}).items():
        assert (abs(ours[column] - paper[column]) <= limit).all(), column
    assert "ours (published)" in shown.out and "36000/36000" in shown.err
    assert json.loads((tmp_path / "study.json").read_text())["versions"]["jax"] == jax.__version__


def test_one_replicate_equals_the_papers_sums():
    design = {"R": 64.0, "tau": 55.2, "n": 60, "staggered": 1.0, "nodes": 24}
    with jax.enable_x64(True):
        (x, time, event), found = jax.jit(lambda key: (schemper.draw(key, design), schemper.simulate(key, design)))(
            jax.random.key(0)
        )
    data = pd.DataFrame({"x": np.asarray(x), "time": np.asarray(time), "event": np.asarray(event)})
    curves = sj.coxph("Surv(time, event) ~ x", data).predict_survival(data, data["time"], "kalbfleisch-prentice")
    expected = literal.explained_variation(
        lambda t: curves.estimate[:, curves.times == t][:, 0], *map(np.asarray, (time, event)), "all"
    )
    close([found[name] for name in ("V", "Vw", "V1", "V2")], expected[2:], floor=1e-4)


def test_a_target_share_of_censoring():
    close(sj.studies.table2(SMALL, progress=False).table["pct_censored_admin"], 40, floor=1)


def test_a_config_from_a_windows_editor(tmp_path):
    text = "# étude\r\nreplicates = 200\r\nn = 200\r\ncells = [{ R = 8, censoring = 0.4 }]\r\n"
    (tmp_path / "design.toml").write_bytes(text.encode("utf-8-sig"))
    assert sj.studies.table2(tmp_path / "design.toml", progress=False).table.equals(
        sj.studies.table2(SMALL, progress=False).table
    )


@pytest.mark.parametrize(
    "study, text, message",
    [
        ("table2", "replicate = 5", "'replicate'.*Did you mean 'replicates'"),
        ("table2", "replicates = 0", "'replicates'"),
        ("table2", "n = ['many']", "'n'"),
        ("table2", "cells = [{ R = -2, tau = 1 }]", "entry 1 of 'cells', 'R'"),
        ("table2", "cells = [{ R = 2, censoring = 50 }]", "'censoring'.*0.5 for 50%"),
        ("table2", "cells = [{ R = 2 }]", "one of 'tau' and 'censoring'"),
        ("table2", "version = 2", "'version'"),
        ("table2", "seed = 1,5", "The line is: seed = 1,5"),
        ("aft-power", "study = 'table2'", "not for 'aft-power'"),
        ("aft-power", "truth = 'weibull'", "'truth' must be one of"),
        ("competing-risks", "causes = [{ intercept = 1 }]", "needs 'treatment'"),
    ],
)
def test_a_bad_config_names_the_key(tmp_path, capsys, study, text, message):
    (tmp_path / "bad.toml").write_text(text)
    assert main(["study", study, "--config", str(tmp_path / "bad.toml"), "--out", str(tmp_path / "out")]) == 2
    assert pd.Series(capsys.readouterr().err).str.contains(message).all() and not (tmp_path / "out").exists()


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_folder_opens_whole(version):
    folder = ROOT / "tests" / "studies" / f"format{version}"
    stored = pd.read_csv(folder / "summary.csv")
    close(sj.studies.load(folder).table[["mean", "sd"]], stored[["mean", "sd"]], 1e-12)
    close(
        sj.studies.table2(folder / "config.toml", progress=False).table, pd.read_csv(folder / "table2.csv"), floor=1e-5
    )


def test_with_no_effect_nothing_is_explained():
    table = sj.studies.table2("table2-null", replicates=100, progress=False).table
    close(table["pct_censored_admin"], [0, 50, 90], floor=1)
    close(table[["pop_V", "type1_V", "n500_V"]], np.zeros((3, 3)), floor=0.5)


def test_an_empty_config_gets_a_warning(tmp_path):
    (tmp_path / "empty.toml").write_text("")
    with pytest.warns(sj.SurvjaxWarning, match="sets nothing"):
        assert load_config(tmp_path / "empty.toml", "table2", "table2")["replicates"] == 1000

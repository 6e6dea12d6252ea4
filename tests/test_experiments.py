"""The scripts in experiments/ run, at small size, and reach the values that they should."""

import runpy

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from experiments import (
    closed_forms,
    collett,
    double_robustness,
    efficient_weight,
    gpu_report,
    power_bound,
    schemper,
    verweij,
)
from experiments.coverage import cells
from experiments.coverage.cells import FAMILIES
from experiments.research import (
    float32_error,
    influence,
    levels,
    neural_cox,
    own_study,
    planning,
    ridge_by_gradient,
    scan_level,
    wide_ridge,
)
from tests.helpers import close, paper_folder


def ours(table, label):
    return table.loc[table["label"] == label, "ours"]


def test_collett(capsys):
    table = collett.main(paper_folder())
    assert (abs(table["ours"] - table["published"]) <= 1.01 * 10.0 ** -table["digits"]).all()
    assert "(0.360, 2.537)" in capsys.readouterr().out


def test_verweij(tmp_path):
    table = verweij.main(paper_folder(), tmp_path / "figures.png")
    assert (tmp_path / "figures.png").exists()
    close(ours(table, "with shrinkage"), [24.0, 0.125, 0.116, 0.105], 2e-4, 5e-4)
    close(ours(table, "without shrinkage")[2:], [0.175, 0.123], floor=5e-4)
    close(ours(table, "l"), [-1414.314, -1401.328, -1389.333, -1379.045, -1374.642, -1373.112], 0, 5e-4)
    close(ours(table, "cvl, exact"), [-1679.56, -1667.55, -1660.16, -1654.44, -1654.88, -1656.29], 0, 5e-3)
    close(ours(table, "cvl, equation 4")[1:], [-1667.55, -1660.23, -1654.54, -1655.02, -1656.47], 0, 5e-3)
    close(ours(table, "c, equation 4, uncentred"), [0.948, 0.865, 0.826, 0.778, 0.745], 0, 5e-4)
    close(ours(table, "c, exact, centred"), [0.954, 0.875, 0.838, 0.789, 0.759], 0, 5e-4)


def test_forward_selection_by_cvl_stops_where_the_paper_does():
    data = pd.read_csv(paper_folder() / "ovarian_cancer.csv")
    found = sj.forward_select("Surv(time, status) ~ figo + C(karnofsky) + diameter + broders + ascites", data)
    assert set(found.terms) == {"figo", "C(karnofsky)", "diameter"}


def test_schemper():
    table = schemper.main(paper_folder())
    close(ours(table, "myeloma, breslow")[:3], [0.3363, 0.2942, 0.1252], 0, 5e-5)
    close(ours(table, "myeloma, kalbfleisch-prentice").iloc[2], 0.1400, 0, 5e-5)
    close(ours(table, "pbc, breslow")[:3], [0.3702, 0.2207, 0.4038], 0, 5e-5)


def test_schempers_figure_1_ends_at_the_population_values():
    D, _, V, Vw = schemper.figure_1().lines
    close([V.get_ydata()[-1], Vw.get_ydata()[-1]], [0.3879, 0.3321], 0, 1e-3)
    S = 1 - D.get_xdata()
    close(D.get_ydata(), (1 - 3 * S**2 + 2 * S**3) / (3 * (1 - S)))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_no_test_has_the_power_of_novaks_tab_3():
    table = power_bound.main(40_000, 4000)
    close(table["bound"], [0.28, 0.47, 0.72], floor=0.08)


@pytest.mark.slow
def test_the_efficient_weight_is_near_the_better_of_the_others():
    table = efficient_weight.main(200)
    assert table["logrank"]["extreme value"] < 1 < table["logrank"]["logistic"]
    assert (table["efficient"] < 1.15 * table[["gehan", "logrank"]].min(axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_coverage_cells_run(family):
    table = cells.simulate(family, "plain", 12)
    should_warn = table["interval"].str.startswith("Poor overlap, ATE")
    assert table["all"].mean() > 80 and list(table["warned"] >= 50) == list(should_warn)


def test_stanford_heart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_module("experiments.stanford_heart")
    assert found["fit"].n_events == 75 and found["test"].p_value > 0.05 and (tmp_path / "stanford_heart.png").exists()


def test_pbc_visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_module("experiments.pbc_visits")
    assert (
        found["fit"].n_events.to_dict() == {"transplant": 29, "death": 140} and (tmp_path / "pbc_visits.png").exists()
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_influence():
    close(*influence.main())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_max_combo_holds_its_level_and_the_jackknife_covers():
    rejected, covered = levels.main(10_000, (200,))
    close(rejected.loc[1], [5, 5, 5, 2.5, 2.5], 0, 0.7)
    close(covered, [95, 95], 0, 2.2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_interim_looks_hold_their_level_and_solve_covers():
    rejected, covered = planning.main(10_000, 40)
    close(rejected, 2.5, 0, 0.7)
    assert covered.mean(axis=None) > 89


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_saddlepoint_holds_the_level_where_the_normal_fails():
    [(_, normal, saddlepoint)] = scan_level.main(2, 25_000, [(40, 0.02)]).to_numpy()
    assert saddlepoint < 2.5 and normal > 5


@pytest.mark.slow
def test_ridge_by_gradient():
    penalties, history = ridge_by_gradient.main(steps=25)
    assert history[-1] > history[0] + 1 and min(penalties, key=penalties.get) == "karno"


@pytest.mark.slow
def test_neural_cox():
    scores = neural_cox.main(n=1000, steps=150)
    assert scores["network"] > 2 * scores["linear"] > 0


@pytest.mark.slow
def test_wide_ridge():
    path = wide_ridge.main(n=100, p=200)
    assert not path["status"].any() and 0 < path["gain"].idxmax() < 7


def test_own_study():
    coef = own_study.main(200, out=None).table.query("statistic == 'coef'")["mean"].to_numpy()
    assert abs(coef[0] + 0.5) < 0.03 and (np.diff(coef) > 0.05).all()


@pytest.mark.slow
def test_float32_error():
    assert 0 < float32_error.main((1000,)).loc[1000, "coef / se"] < 1e-3


def test_the_gpu_report_counts_work_once_for_each_turn():
    text = """
%fused (a: f32[2]) -> f32[2] {
  ROOT %s = f32[2]{0} scatter(%a, %i, %u), to_apply=%add
}
%test (a: f32[2]) -> pred[] {
  ROOT %c = pred[] fusion(%a), kind=kLoop, calls=%other
}
%body (a: f32[2]) -> f32[2] {
  %a = f32[2]{0} parameter(0)
  ROOT %f = f32[2]{0} fusion(%a), kind=kInput, calls=%fused
}
ENTRY %main (a: f32[2]) -> f32[2] {
  %w = (s32[], f32[2]{0}) while(%a), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"7"}}
  ROOT %v = f32[2]{0} while(%w), condition=%test, body=%body, metadata={op_name="loop_a_1/while/loop_b_2/while"}
}
"""
    assert gpu_report.count_work(text, {"loop_a_1": 100, "loop_b_2": 3}) == {
        "launches": 20,
        "turns": 10,
        "scatters": 10,
    }


def test_derivatives_in_closed_form_equal_jax_s():
    titles = []
    for title, ours, by_jax in closed_forms.pairs(150):
        close(ours(), by_jax(), 1e-8)
        titles.append(title)
    assert len(titles) == 4


@pytest.mark.slow
def test_a_doubly_robust_estimate_needs_only_one_side_right():
    bias = double_robustness.simulate(1, 30_000)["bias"]
    assert bias["Doubly robust"][:5].abs().max() < 2 < 6 < bias.loc["Outcome and treatment"].min()
    assert bias.loc["Outcome", "Outcome model alone"] > 6

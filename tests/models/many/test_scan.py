import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special, stats

import survjax as sj
from survjax import core
from survjax.models.many import scan
from tests.helpers import close, reference, simulated, trial

DATA, MODEL = trial(), "Surv(time, status) ~ age"
MARKERS = DATA[["karno", "diagtime", "prior"]].assign(
    rare=DATA["family"] % 15 == 0, gaps=(DATA["karno"] % 30).where(DATA["family"] % 7 != 0)
)
GENOTYPES = np.random.default_rng(0).binomial(2, 0.3, (137, 70)).astype(np.int8)


@pytest.mark.parametrize("case", reference("many")["scans"], ids=lambda case: case["formula"])
def test_whole_fits_and_score_tests_are_rs(case):
    options = {"ties": case["ties"], "weights": "w" if case["weighted"] else None, "saddlepoint": False}
    fits = sj.cox_scan(case["formula"], DATA, MARKERS, **options)
    close(fits[["coef", "se"]].T, [case["coef"], case["se"]])
    tests = sj.cox_scan(case["formula"], DATA, MARKERS, "score", **options)
    close(tests["z"] ** 2, case["score"])
    close(tests["p_value"], stats.chi2.sf(case["score"], 1), floor=0)
    assert list(fits.index) == list(MARKERS) and list(fits["n"]) == list(MARKERS.count())


@pytest.mark.quick
@pytest.mark.parametrize("formula", ["Surv(time, status) ~ age + strata(trt)", "Surv(time + o / 9, status) ~ 1"])
@pytest.mark.parametrize("test", ["wald", "score"])
def test_the_compiled_loops_over_rows_settle_every_marker_alike(formula, test, monkeypatch):
    monkeypatch.setattr(scan, "fit_marker", None)
    found = []
    for when in ("never", "always"):
        monkeypatch.setenv("SURVJAX_COMPILE", when)
        found.append(
            sj.cox_scan(formula, DATA, np.c_[MARKERS["gaps"] + 1e6, GENOTYPES], test, weights="w", missing="mean")[
                ["coef", "se", "n"]
            ]
        )
    close(*found)


def test_every_kind_of_matrix_is_read_alike_in_blocks(tmp_path, monkeypatch):
    gaps = np.random.default_rng(1).random(GENOTYPES.shape) < 0.05
    with_nan, coded = np.where(gaps, np.nan, GENOTYPES), np.where(gaps, -9, GENOTYPES).astype(np.int8)
    expected = sj.cox_scan(MODEL, DATA, with_nan, "score")[["z", "n"]]
    np.save(tmp_path / "markers.npy", np.asfortranarray(coded))
    monkeypatch.setattr(scan, "_BYTES_AT_ONCE", 1)
    monkeypatch.setattr(scan, "scan_width", lambda *_: 16)
    for markers, code in [
        (np.load(tmp_path / "markers.npy", mmap_mode="r"), -9),
        (sparse.csr_array(coded), -9),
        (coded.astype(">i2"), -9),
        (np.ma.array(GENOTYPES, mask=gaps), None),
        (pd.DataFrame(with_nan).astype("Int8"), None),
        (with_nan.astype(np.float32), None),
    ]:
        close(sj.cox_scan(MODEL, DATA, markers, "score", missing_code=code)[["z", "n"]], expected)
    with pytest.raises(ValueError, match="missing_code=-9"):
        sj.cox_scan(MODEL, DATA, coded, "score")


def test_rows_that_the_formula_drops_leave_the_markers_too_and_means_can_fill_gaps():
    data = DATA.assign(age=DATA["age"].where(DATA["family"] % 9 != 0))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped"):
        found = sj.cox_scan(MODEL, data, MARKERS["gaps"], missing="mean")
    data = data.assign(g=MARKERS["gaps"]).dropna(subset="age")
    expected = sj.coxph(f"{MODEL} + g", data.fillna({"g": data["g"].mean()})).summary()
    close(found[["coef", "se"]], expected.loc["g", ["coef", "se"]])


@pytest.mark.parametrize("test", ["wald", "score"])
def test_a_marker_that_fails_gets_its_reason_and_spoils_no_other(test):
    odd = {"same": 0.1, "copy": 2 * DATA["age"], "empty": np.nan, "huge": np.where(DATA["trt"] == 1, np.inf, 0)}
    markers = pd.DataFrame({"karno": DATA["karno"], **odd, "immortal": DATA["status"] == 0})
    with pytest.warns(sj.SurvjaxWarning, match="no p-value for"):
        found = sj.cox_scan(MODEL, DATA, markers, test)
    close(found["z"].iloc[0], sj.cox_scan(MODEL, DATA, ["karno"], test)["z"])
    starts = ["", "constant", "constant", "all", "infinite or", "infinite c" * (test == "wald")]
    assert [reason[: len(start) or None] for reason, start in zip(found["reason"], starts)] == starts
    assert found["p_value"].isna().equals(found["reason"] != "")


def test_nearly_collinear_markers_and_far_outliers():
    lung, x = sj.datasets.load("lung"), np.random.default_rng(0).normal(size=228)
    model = "Surv(time, status == 2) ~ age + sex"
    with pytest.warns(sj.SurvjaxWarning, match="no p-value for 1 marker"):
        found = sj.cox_scan(model, lung, lung["age"].to_numpy()[:, None] + np.outer(x, [1, 1e-4, 0]), "score")
    close(found["z"], [-0.169057, -0.169057, np.nan], 1e-4)
    close(
        sj.cox_scan(model, lung.assign(m=np.where(np.arange(228) == 5, 1e6, x)), "m")[["coef", "se"]],
        [-0.007885, 0.080289],
        1e-4,
    )


def rare_markers():
    data = simulated(600).eval("event = event & (time < 0.05)")
    markers = np.zeros((600, 3))
    for k, (dead, alive) in enumerate([(2, 2), (5, 12), (1, 0)]):
        markers[data.index[data["event"]][k : k + dead], k] = markers[data.index[~data["event"]][:alive], k] = 1
    return data, markers


def test_saddlepoint_p_values_are_those_of_the_papers_formulas():
    data, markers = rare_markers()
    found = sj.cox_scan("Surv(time, event) ~ x0", data, markers[:, :2], "score")
    residuals, design = sj.coxph("Surv(time, event) ~ x0", data).residuals().to_numpy(), np.c_[np.ones(600), data["x0"]]

    def tail(g, score):
        def cumulants(t):
            tilted = special.softmax(t * np.outer(g, residuals), axis=1)
            value = np.sum(special.logsumexp(t * np.outer(g, residuals), axis=1, b=1 / 600))
            return value, g @ (tilted @ residuals), g**2 @ (tilted @ residuals**2 - (tilted @ residuals) ** 2)

        t = optimize.brentq(lambda t: cumulants(t)[1] - score, 0, 1e4)
        value, _, curvature = cumulants(t)
        w = np.sqrt(2 * (t * score - value))
        return stats.norm.sf(w + np.log(t * np.sqrt(curvature) / w) / w)

    for marker, p in zip(markers.T, found["p_value"]):
        g = marker - design @ np.linalg.lstsq(design, marker)[0]
        close(p, tail(g, abs(g @ residuals)) + tail(-g, abs(g @ residuals)), 2e-3)
    assert found["saddlepoint"].all() and (found["p_value"] > 2 * stats.norm.sf(found["z"].abs())).all()


def test_the_core_gives_the_same():
    data, markers = rare_markers()
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        for test in ("wald", "score"):
            expected = sj.cox_scan("Surv(time, event) ~ x0", data, markers, test)[["coef", "se", "p_value"]]
            risk = core.risk_sets(data["time"], data["event"])
            close(core.cox_scan(data[["x0"]], markers.astype(np.int8), risk, test=test)[:3], expected.T)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((MODEL, DATA, GENOTYPES.T), {}, "Transpose it"),
        ((MODEL, DATA, DATA[["celltype"]]), {}, "'celltype' must hold numbers"),
        ((MODEL, DATA, MARKERS[::-1]), {}, "another index"),
        ((MODEL, DATA, GENOTYPES), {"missing_code": 999}, "int8 can hold"),
        ((MODEL, DATA, GENOTYPES.astype(np.uint8)), {"missing_code": -9}, "uint8 can hold"),
        ((MODEL, DATA, GENOTYPES, "score"), {"missing": "drop"}, "drops none"),
        ((MODEL, DATA, GENOTYPES), {"weights": "o"}, "whole counts"),
        ((f"{MODEL} + cluster(family)", DATA, GENOTYPES), {}, "does not take a cluster"),
    ],
)
def test_what_a_scan_refuses(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sj.cox_scan(*arguments, **options)

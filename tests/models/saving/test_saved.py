"""Saved models predict as their fits did, hold no rows, run no code, and stay readable."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.core.inference.tails import critical_value
from survjax.storage.document import read_document, write_document
from tests.helpers import close, table
from tests.models.saving.specimens import DATA, FITS, NEW, TIMES, predictions

VERSION_1 = Path(__file__).parent / "version1"


def saved(fit, folder, times=None, exact=False):
    fit.save(folder / "model.json", times, exact=exact)
    return sj.load_model(folder / "model.json")


@pytest.mark.parametrize("name", FITS)
def test_a_saved_model_predicts_and_validates_as_its_fit(name, tmp_path):
    fit = FITS[name]()
    model, expected = saved(fit, tmp_path, exact=True), predictions(fit)
    close(predictions(pickle.loads(pickle.dumps(model))), expected, 1e-9)
    assert "patient" not in (tmp_path / "model.json").read_text() and str(model).startswith("Saved")
    if name != "aft-jump":
        options = {"cause": getattr(fit, "causes", [None])[-1], "measures": ["auc", "brier"]}
        close(*(own.validate(DATA, 90, **options).table[["estimate", "se"]] for own in (model, fit)), 1e-9)
    grid = np.arange(15, 405, 15)
    exact = not name.startswith(("aft", "competing-cox"))
    if exact:
        close(predictions(saved(fit, tmp_path, TIMES)), expected, 0, 1e-4 if name == "competing-shared" else 1e-9)
    # Some of these intervals hold only a death or two, and are pooled.
    close(predictions(saved(fit, tmp_path, grid)), expected, 0, 1e-3 if exact else 0.03)
    if "time" in (baseline := read_document(tmp_path / "model.json").get("baseline", {})) and "piecewise" not in name:
        assert name.startswith("aft") or set(baseline["time"]) <= set(grid)


@pytest.mark.parametrize("name", FITS)
def test_files_of_version_1_give_the_numbers_that_they_gave(name):
    expected = json.loads((VERSION_1 / "numbers.json").read_text())[name]
    found = predictions(model := sj.load_model(VERSION_1 / f"{name}.json"))
    if name.startswith("aft"):  # the stored limits are Poisson score limits, which pin the standard errors
        curves, z = model.predict_survival(NEW, TIMES), critical_value(0.95)
        hazard, se = -np.log(curves.estimate), curves.se / curves.estimate
        half = z * se**2 / hazard / 2
        found[1:] = [np.exp(-hazard - z * half + sign * z * np.hypot(se, half)) for sign in (-1, 1)]
        found = np.nan_to_num(found, nan=-1)
    close(found, expected, 1e-9)


@pytest.mark.parametrize("name", FITS)
def test_it_refuses_what_needs_the_rows(name):
    model = sj.load_model(VERSION_1 / f"{name}.json")
    calls = {"residuals": (), "bootstrap": (), "standardize": ("age", 90), "plot_term": ("age",), "influence": ()}
    for method, arguments in calls.items():
        with pytest.raises(AttributeError, match=r"A saved model holds no rows.* Use the fit"):
            getattr(model, method)(*arguments)
    assert not any(hasattr(model, name) for name in ("loglik", "n_events", "concordance", "robust"))


def test_every_kind_of_level_and_function(tmp_path):
    data = DATA.assign(
        band=pd.cut(DATA["age"], [0, 60, np.inf]),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["prior"], "D"),
        flag=DATA["diagtime"] > 5,
        text=np.where(DATA["karno"] > 50, 'é, "1"', "01"),
    )
    terms = "band + factor(day) + C(flag, Sum) + text + poly(karno, 2) + bs(diagtime, df=4) + scale(np.sqrt(age))"
    fit = sj.coxph(f"Surv(time, status) ~ {terms} + cut(age, c(-Inf, 50, Inf)) + relevel(celltype, 'large')", data)
    model = saved(fit, tmp_path, exact=True)
    close(model.predict_linear(data, se=True), fit.predict_linear(data, se=True), 1e-12)
    close(model.predict_terms(data[5:6]), fit.predict_terms(data[5:6]), 1e-12)
    close(model.predict_median(data), fit.predict_median(data))
    model.save(tmp_path / "again.json", exact=True)
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "model.json").read_bytes()


def test_a_coarse_model_refuses_other_times_and_a_lasso_needs_only_its_terms(tmp_path):
    model = saved(FITS["cox"](), tmp_path, TIMES)
    for call in (lambda: model.predict_survival(NEW, 31), lambda: model.predict_survival(NEW, 90, after=7)):
        with pytest.raises(ValueError, match="saved for the times"):
            call()
    with pytest.raises(ValueError, match="need the whole baseline"):
        model.predict_median(NEW)
    with pytest.raises(ValueError, match="holds no rows"):
        model.validate(None, 90)
    lasso = FITS["lasso"]()
    close(saved(lasso, tmp_path).predict_linear(NEW[["karno", "celltype"]]), lasso.predict_linear(NEW))
    with pytest.warns(sj.SurvjaxWarning, match="coarse baseline moves risks"):
        sj.competing_risks("Surv(time, 1 + (time > 60)) ~ karno", DATA[:15], None).save(tmp_path / "model.json", [400])
    with pytest.raises(ValueError, match="Check their unit"):
        lasso.save(tmp_path / "model.json", [0.5])


def test_nothing_of_a_patient_slips_into_the_file(tmp_path):
    data = DATA.assign(id=DATA.index, time=DATA["time"] * (DATA["time"] > 8), pair=[(k % 2, "a") for k in range(137)])
    some = [f"patient{k}" for k in range(1, 8)]
    for fit in (
        sj.coxph(
            f"Surv(time, status) ~ karno + I(id %in% {some}) + strata(pair)",
            data.astype({"pair": "category"}),
        ),
        sj.coxnet("Surv(time, status) ~ karno + factor(id, ordered=TRUE)", data, 1, [0.3], None),
    ):
        found = [
            own.predict_survival(fit._model.rows.variables, 90, after=0) for own in (saved(fit, tmp_path, [90]), fit)
        ]
        close(found[0].estimate, found[1].estimate)
        assert "patient8" not in (tmp_path / "model.json").read_text()
    assert saved(FITS["aft"](), tmp_path, [90])._model.curves.baseline.unit == 1


def test_one_late_time_keeps_the_risk_of_a_rare_cause(tmp_path):
    data = table("mgus2")
    fit = sj.competing_risks("Surv(time + id / 1e4, cause) ~ age + sex", data)
    close(*(own.predict_incidence(data[:20], 120)[1].estimate for own in (saved(fit, tmp_path, [120]), fit)), 0.003)
    for call in (lambda: fit[1].validate(None, 120), lambda: fit[1].save(tmp_path / "model.json")):
        with pytest.raises(ValueError, match="ignore the other causes"):
            call()


@pytest.mark.parametrize(
    "code",
    ["np.load('x')", "_v2_.to_csv('x')", "np.lib.npyio.os", "__import__('os')", "I(**_v2_)", "(lambda: 1)()", "_v9_"],
)
def test_a_formula_that_could_run_code_is_refused(code, tmp_path):
    content = read_document(VERSION_1 / "cox.json")
    content["coding"]["specials"].append(["offset", [code]])
    write_document(tmp_path / "model.json", content)
    with pytest.raises(ValueError, match="may use only the functions"):
        sj.load_model(tmp_path / "model.json")


def test_what_cannot_be_saved_says_so(tmp_path):
    for terms, message in (("I(age.clip(40, 70))", "age.clip"), ("I(age - age.mean())", "cannot predict")):
        with pytest.raises(ValueError, match=message):
            sj.coxph(f"Surv(time, status) ~ {terms}", DATA).save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda text: text[:-99], "damaged or is not JSON"),
        (lambda text: text.replace("0.0", "0.1", 1), "checksum does not match"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade survjax"),
        (lambda text: "[1]", "not a saved model"),
    ],
)
def test_damaged_files(damage, message, tmp_path):
    (tmp_path / "model.json").write_text(damage((VERSION_1 / "cox.json").read_text("utf-8")), "utf-8")
    with pytest.raises(ValueError, match=message):
        sj.load_model(tmp_path / "model.json")


def test_a_file_with_parts_that_do_not_fit(tmp_path):
    content = read_document(VERSION_1 / "cox.json")
    content["baseline"]["hazard"].pop()
    write_document(tmp_path / "model.json", content)
    with pytest.raises(ValueError, match="an array has the shape"):
        sj.load_model(tmp_path / "model.json")

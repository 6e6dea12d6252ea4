"""Attempts to work out a patient's covariates from a file, which succeed with exact=True and fail otherwise."""

import json
import os
import stat

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.storage.document import read_document, write_document
from tests.helpers import close, needs_posix, table
from tests.models.saving.specimens import DATA, FITS
from tests.models.saving.test_saved import VERSION_1, saved

pytestmark = pytest.mark.filterwarnings("ignore:The coarse baseline moves")
# With values of many digits, a match is no accident.
PATIENTS = DATA.assign(
    x=np.random.default_rng(0).normal(size=137) + DATA["karno"] / 20, time=DATA["time"] + np.arange(137) / 200
)
MODEL, CAUSES = "Surv(time, status) ~ x + strata(celltype)", "Surv(time, cause) ~ x + strata(celltype)"
FAMILIES = {
    "cox": lambda: sj.coxph(MODEL, PATIENTS),
    "exact": lambda: sj.coxph(MODEL, PATIENTS, "exact"),
    "lasso": lambda: sj.coxnet(MODEL, PATIENTS, 1, [0.01], None),
    "frailty": lambda: sj.coxph(f"{MODEL} + frailty(trt)", PATIENTS),
    "gaussian frailty": lambda: sj.coxph(f"{MODEL} + frailty(trt, distribution='gaussian', theta=1e-11)", PATIENTS),
    "robust": lambda: sj.coxph(MODEL, PATIENTS, cluster=np.arange(137) // 2),
    "cause-specific": lambda: sj.competing_risks(CAUSES, PATIENTS),
    "shared-baseline": lambda: sj.competing_risks(CAUSES.replace("cause", "status"), PATIENTS, model="shared-baseline"),
    "fine-gray": lambda: sj.competing_risks(CAUSES.replace("cause", "status"), PATIENTS, model="fine-gray"),
}


def guesses(content):
    """Values of x, if a step had one patient at risk, or if one left between two steps, or a step held two failures."""
    baseline, coef = content["baseline"], content["estimates"]["coef"]
    baseline = baseline[0] if isinstance(baseline, list) else baseline
    hazard, centre = np.array(baseline["hazard"], float), np.ravel(baseline["centre"])[0]
    if "slopes" in baseline:
        hazard, means = hazard[:, 0], -np.array(baseline["slopes"])[:, 0, 0]
        variance = np.array(baseline["noise"])[:, 0, 0] ** 2
    else:
        sums = (
            hazard,
            np.array(baseline["variance"], float),
            np.append(baseline["mean"], np.zeros(len(hazard)))[: len(hazard)],
        )
        is_first = np.diff(baseline["stratum"], prepend=-1) != 0
        hazard, variance, mean = (np.where(is_first, values, np.diff(values, prepend=0)) for values in sums)
        means = mean / hazard + centre
    totals, means, gap = 1 / hazard[hazard > 0], means[hazard > 0], np.sqrt(2 * variance - hazard**2)
    masses = np.concatenate([totals, -np.diff(totals), 2 / (hazard - gap) - 2 / (hazard + gap)])
    return np.concatenate([means, np.diff(totals * means) / np.diff(totals), centre + np.log(masses) / coef[0]])


def exposed(path):
    with np.errstate(all="ignore"):
        found = guesses(json.loads(path.read_text()))
    return int((np.abs(found[:, None] - PATIENTS["x"].to_numpy()) < 1e-8).any(axis=0).sum())


@pytest.mark.parametrize("name", FAMILIES)
def test_steps_give_no_patient_away(name, tmp_path):
    fit, path = FAMILIES[name](), tmp_path / "model.json"
    fit.save(path, exact=True)
    assert exposed(path) > 20
    for times in (None, [90, 180, 365, 730], np.arange(1, 1000), np.arange(10, 1000, 10)):
        fit.save(path, times)
        assert not exposed(path)


def test_recurrent_events_with_one_dropout(tmp_path):
    rows = PATIENTS[["x"]].assign(event=np.arange(137) % 4 == 1)
    periods = pd.concat([rows.assign(start=0, stop=1), rows[1:].assign(start=1, stop=2)])
    fit, path = sj.coxph("Surv(start, stop, event) ~ x", periods, "breslow"), tmp_path / "model.json"
    for times, exact in ((None, True), (None, False), ([1, 2], False)):
        fit.save(path, times, exact=exact)
        assert bool(exposed(path)) == exact


def test_two_means_do_not_give_the_one_censored_patient(tmp_path):
    sj.coxph(MODEL, PATIENTS.assign(status=np.arange(137) > 0)).save(tmp_path / "model.json", [90])
    content = read_document(tmp_path / "model.json")
    assert content["reference"] == content["baseline"]["centre"]


def test_an_aft_baseline_does_not_place_the_last_death(tmp_path):
    def gap(baseline):
        """From the last death's x to what its places in two curves say."""
        last = [np.log(time[np.argmax(hazard == hazard.max())]) for time, hazard in zip(baseline.time, baseline.hazard)]
        return abs(baseline.centre[0] - (last[1] - last[2]) / np.diff(baseline.coefs[:0:-1, 0])[0] - 9)

    data = PATIENTS.copy()
    data.iloc[0, [data.columns.get_loc(name) for name in ("x", "time")]] = 9, 10**6
    fit = sj.rank_aft("Surv(time, status) ~ x", data)
    assert gap(saved(fit, tmp_path, exact=True)._model.curves.baseline) < 1e-6
    assert min(gap(saved(fit, tmp_path, times)._model.curves.baseline) for times in (None, [90])) > 1


def test_models_without_steps_need_no_pooling(tmp_path):
    for fit in (FITS["parametric"](), FITS["competing-piecewise"]()):
        fit.save(tmp_path / "whole.json"), fit.save(tmp_path / "coarse.json", [90])
        assert (tmp_path / "whole.json").read_text() == (tmp_path / "coarse.json").read_text()


def test_merged_causes_lean_to_no_side(tmp_path):
    data = table("mgus2")
    fit = sj.competing_risks("Surv(time, cause) ~ age + sex", data)
    found, true = (own.predict_incidence(data[::7], [60, 120]) for own in (saved(fit, tmp_path, [60, 120]), fit))
    for cause in fit.causes:
        errors = found[cause].estimate / true[cause].estimate - 1
        assert np.abs(errors).max() < 0.01 and abs(errors.mean()) < 0.001


@needs_posix
def test_saving_keeps_the_mode_and_follows_a_link(tmp_path):
    target, link = tmp_path / "model.json", tmp_path / "latest.json"
    target.touch(0o600)
    os.symlink(target, link)
    FITS["cox"]().save(link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600 and sj.load_model(target).n == 137


@pytest.mark.parametrize("name", FITS)
def test_impossible_numbers_are_refused_whatever_the_checksum(name, tmp_path):
    def refused(change):
        change(content := read_document(VERSION_1 / f"{name}.json"))
        write_document(tmp_path / "model.json", content)
        with pytest.raises(ValueError, match="cannot be read as a model"):
            sj.load_model(tmp_path / "model.json")

    def reverse_times(content):
        baseline = content["baseline"][0] if isinstance(content["baseline"], list) else content["baseline"]
        baseline["time"] = np.flip(baseline["time"], -1)

    for value in ("nan", "inf"):
        refused(lambda content, value=value: content["estimates"]["coef"].__setitem__(-1, value))
    if name != "parametric":
        refused(reverse_times)


def test_crowded_times_stay_exact(tmp_path):
    fit, times = sj.coxph("Surv(time, status) ~ age + karno + diagtime + strata(trt)", DATA), [30, 90, 180]
    found, true = (own.predict_survival(DATA, times) for own in (saved(fit, tmp_path, times), fit))
    close([found.estimate, found.se], [true.estimate, true.se], 1e-9)


@pytest.mark.parametrize("model", ["cox", "fine-gray"])
def test_a_cause_with_no_event_by_the_last_time_and_no_covariates(model, tmp_path):
    data = DATA.assign(cause=DATA["status"] * (1 + (DATA["time"] > 100)), start=DATA["time"] // 9)
    fit = sj.competing_risks("Surv(start, time, cause) ~ 1", data, model=model, id=np.arange(137))
    found, true = (own.predict_incidence(DATA[:1], 90) for own in (saved(fit, tmp_path, [90]), fit))
    close([found[1].estimate, found[2].estimate], [true[1].estimate, [[0]]], 1e-3)  # a product of merged steps

"""Attempts to read patients out of the default file of every family. They succeed with exact=True."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.storage.loading import READERS
from tests.helpers import close, table
from tests.models.families import DATA, FAMILIES, NEW
from tests.models.multistate.rows import OPTIONS, simulated
from tests.models.test_capabilities import SMOOTH, curve

HISTORIES = simulated(150).assign(time=lambda rows: rows["stop"])
FITS = {name: (fit, DATA) for name, fit in FAMILIES.items() if name != "tt()"}
FITS |= {
    "Strata and clusters": (lambda: FAMILIES["Cox"](terms="x + z + strata(s)", cluster="family", weights="w"), DATA),
    "Delayed entry": (lambda: FAMILIES["Cox"](start="entry, "), DATA),
    "Several states": (lambda: sj.multistate("Surv(start, stop, to) ~ x", HISTORIES, **OPTIONS), HISTORIES),
    "A clock that resets": (
        lambda: sj.multistate("Surv(start, stop, to) ~ x", HISTORIES, clock="reset", **OPTIONS),
        HISTORIES.assign(time=HISTORIES["stop"] - HISTORIES["start"]),
    ),
}
# These hold no mean of those at risk as it is. tests/models/saving/test_privacy.py reads x from their hazards.
WITHOUT_MEANS = ("Frailty", "Gaussian frailty", "Lasso", "Shared baseline", "Strata and clusters")


def arrays(content, key=""):
    """Every array of numbers in a file, whatever its layout. Knots are quantiles of the data, as the manual says."""
    if isinstance(content, dict):
        for name, value in content.items():
            yield from () if "knots" in name else arrays(value, name)
    elif isinstance(content, list | float):
        try:
            yield key, np.atleast_1d(np.array(content, float))
        except (TypeError, ValueError):
            for value in content:
                yield from arrays(value, key)


def guesses(content):
    """Of times and covariates: each number, and what the steps of any two columns give as a hazard and a mean."""
    found = list(arrays(content))
    columns = [own for _, part in found if len(part) > 20 and part.size for own in part.reshape(len(part), -1).T]
    steps = [np.diff(own, prepend=0) for own in columns] + columns
    means = []
    for hazard, product in itertools.product(steps, steps):
        if len(hazard) == len(product) and (hazard >= 0).all():
            for mean in (product[hazard > 0], (product / hazard)[hazard > 0]):
                total = 1 / hazard[hazard > 0]
                means += [mean, np.diff(total * mean) / np.diff(total)]  # of one at risk, and of one who left
    means = np.unique(np.concatenate([[0], *means]))
    centres = np.unique(np.concatenate([[0], *(part.ravel() for key, part in found if key == "centre")]))
    shifted = [sign * means + centre for sign in (1, -1) for centre in centres]
    return np.concatenate([*shifted, *(part.ravel() for _, part in found)])


def exposed(path, patients):
    """How many patients' x, and how many times, the file gives to eleven places."""
    with np.errstate(all="ignore"):
        found = np.sort(guesses(json.loads(path.read_text())))
    return [
        np.count_nonzero(np.searchsorted(found, own + 1e-11) > np.searchsorted(found, own - 1e-11))
        for own in (patients[name].unique() for name in ("x", "time"))
    ]


@pytest.mark.parametrize("name", FITS)
def test_no_patient_can_be_read_from_a_default_file(name, tmp_path):
    make, patients = FITS[name]
    fit, path = make(), tmp_path / "model.json"
    fit.save(path)
    assert exposed(path, patients) == [0, 0]
    model = sj.load_model(path)
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()
    if patients is DATA:
        found, true = (curve(own, NEW, np.linspace(0.1, 2, 20)) for own in (model, fit))
    else:
        how = {"histories": 20_000} if fit.clock == "reset" else {}
        found, true = (own.predict_states(NEW, np.linspace(0.2, 2, 10), **how)["ill"] for own in (model, fit))
    assert (np.abs(found.estimate - true.estimate) < np.nan_to_num(true.se, nan=0.04)).all()
    close(np.nan_to_num(found.se).mean(), np.nan_to_num(true.se).mean(), 0.1)
    if name not in (*SMOOTH, "Rank AFT"):  # the baseline of the last is on another scale, and has its own test
        fit.save(path, exact=True)
        values, times = exposed(path, patients)
        assert times > 20 and (values > 20 or name in WITHOUT_MEANS)
        with pytest.raises(ValueError, match="may hold patients' values"):
            sj.load_model(path).save(path)


def test_every_kind_of_saved_model_takes_part(tmp_path):
    kinds = set()
    for make, _ in FITS.values():
        make().save(tmp_path / "model.json")
        kinds.add(json.loads((tmp_path / "model.json").read_text())["model"])
    assert kinds == set(READERS)


def test_five_covariates_and_the_time_of_each_event(tmp_path):
    data, names = table("gbsg"), ["age", "size", "nodes", "pgr", "hormon"]
    fit, path = sj.coxph(f"Surv(rfstime, status) ~ {' + '.join(names)}", data), tmp_path / "model.json"
    for exact in (True, False):
        fit.save(path, exact=exact)
        baseline = json.loads(path.read_text())["baseline"]
        hazard, mean = (np.diff(baseline[key], axis=0, prepend=0) for key in ("hazard", "mean"))
        total = 1 / hazard[:, None]
        with np.errstate(all="ignore"):
            left = np.diff(total**2 * mean, axis=0) / np.diff(total, axis=0) + baseline["centre"]
        read = (np.abs(left[:, None] - data[names].to_numpy()).max(axis=2) < 0.01).any(axis=0).sum()
        assert read >= 115 if exact else read == 0


VETERAN = table("veteran").assign(name=[f"p{k // 2}" for k in range(137)], rare=np.arange(137) == 5)
VETERAN = VETERAN.assign(
    kind=VETERAN["celltype"].astype(str).where(~VETERAN["rare"], "other"),
    cause=np.where(np.arange(137) < 3, 2, VETERAN["status"]),
)
PBC = table("pbc").dropna(subset="trt")  # one patient of stage 1 dies
PIECES = sj.split_intervals(VETERAN, [1, 2, 3, 4, 5, 6], stop="time")
SMALL_CELLS = {
    "a stratum of name": lambda: sj.coxph("Surv(time, status) ~ karno + strata(name)", VETERAN),
    "a level of kind": lambda: sj.survreg("Surv(time, status) ~ kind", VETERAN),
    "a value of rare": lambda: sj.coxph("Surv(start, time, status) ~ karno + rare", PIECES),
    "the events of 2": lambda: sj.competing_risks("Surv(time, cause) ~ karno", VETERAN),
    "the events": lambda: sj.coxph("Surv(time, time < 4) ~ age", VETERAN),
    "the events in a stratum": lambda: sj.coxph("Surv(time, status == 2) ~ age * strata(stage)", PBC),
    "the events behind a slope": lambda: sj.coxph("Surv(time, status == 2) ~ age * factor(stage)", PBC),
    "a combination in": lambda: sj.coxph("Surv(time, status) ~ celltype * I(prior > 0 & trt == 1)", VETERAN),
    "one of the periods": lambda: sj.competing_risks(
        "Surv(time, status) ~ age", VETERAN, model="piecewise", cuts=[995]
    ),
}


@pytest.mark.parametrize("cell", SMALL_CELLS)
def test_what_rests_on_under_five_patients_is_refused(cell, tmp_path):
    fit, path = SMALL_CELLS[cell](), tmp_path / "model.json"
    for times in (None, [90]):
        with pytest.raises(ValueError, match=f"Fewer than 5 patients make up .*{cell}.*exact=True"):
            fit.save(path, times)
    assert not path.exists()
    fit.save(path, exact=True)
    pd.testing.assert_series_equal(sj.load_model(path).coef, fit.coef)


def test_a_patient_with_five_like_rows_is_not_five_patients(tmp_path):
    fit, path = FAMILIES["Cox"](DATA.loc[DATA.index.repeat(5)].reset_index(), cluster="index"), tmp_path / "model.json"
    fit.save(path)
    assert exposed(path, DATA) == [0, 0]


def test_early_events_stay_early_or_the_model_is_refused(tmp_path):
    path, rng = tmp_path / "model.json", np.random.default_rng(0)
    early = {"time": np.append([1, 2, 3, 4, 900], np.arange(1000, 1015)), "status": np.arange(20) < 15}
    sj.coxph("Surv(time, status) ~ 1", early).save(path)
    close(sj.load_model(path).predict_survival({}, 100).estimate, 0.8, 0, 0.1)
    start = np.append([0, 0, 0], rng.uniform(10, 11, 100))
    thin = {"start": start, "stop": np.append([1, 2, 12], 11 + rng.exponential(size=100))}
    with pytest.raises(ValueError, match=r"outside the fit's 95% interval.*times=.*exact=True"):
        sj.coxph("Surv(start, stop, stop > 0) ~ 1", thin).save(path)

"""On every bundled data set, in days, in years and on the scale of age, no model ends below one that it contains."""

import numpy as np
import pytest

import survjax as sj
from survjax.models.parametric import solving
from tests.helpers import close, table

pytestmark = pytest.mark.filterwarnings("ignore:.*(no maximum|follow-up is too short|so coarse|is infinite)")
SETS = {
    "veteran": ("time", "status", "karno"),
    "pbc": ("time", "status == 2", "sex"),
    "pbcseq": ("futime", "status == 2", "sex"),
    "mgus2": ("futime * 30.4375", "death", "sex"),
    "jasa": ("futime + 0.5", "fustat", "surgery"),
    "lung": ("time", "status == 2", "sex"),
    "rotterdam": ("dtime", "death", "hormon"),
    "gbsg": ("rfstime", "status", "hormon"),
    "rats": ("time", "status", "rx"),
    "colon": ("time", "status", "rx"),
    "cgd": ("tstop - tstart", "status", "treat"),
}
OWN = sj.Distribution(lambda t, rate, shape: (rate * t) ** shape, rate="log", shape="log")
MODELS = {name: {"dist": name} for name in ("exponential", "weibull", "gompertz", "lognormal", "gamma", "gengamma")}
MODELS |= {"own": {"dist": OWN}, "cure": {"cure": "~ 1"}}
CONTAINS = {
    "gengamma": ["weibull", "lognormal", "gamma"],
    "cure": ["weibull"],
    "own": ["weibull"],
    "scales": ["weibull"],
}
CONTAINS |= dict.fromkeys(["weibull", "gompertz", "gamma"], ("exponential",))


def logliks(name, response):
    term, data = SETS[name][2], table(name)
    data = data.drop_duplicates("id") if name == "pbcseq" else data
    models = MODELS | {"scales": {"covariates": {"scale": f"~ {term}"}}}
    fits = {key: sj.survreg(f"Surv({response}) ~ {term}", data, id=False, **own) for key, own in models.items()}
    found = {key: fit.loglik for key, fit in fits.items()}
    assert not [(a, b) for a, inner in CONTAINS.items() for b in inner if not found[a] > found[b] - 1e-5]
    assert max(found.values()) < found["weibull"] + 100  # so no rounding error was climbed
    return np.array(list(found.values())), fits["weibull"].n_events


def test_these_are_all_the_data_sets():
    assert set(SETS) == set(sj.datasets.NAMES) - {"survexp.us"}


@pytest.mark.parametrize("name", SETS)
def test_in_days_and_in_years(name):
    time, status, _ = SETS[name]
    (days, events), (years, _) = logliks(name, f"{time}, {status}"), logliks(name, f"({time}) / 365.25, {status}")
    close(days + events * np.log(365.25), years, 0, floor=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SETS if name != "rats"])
def test_on_the_scale_of_age(name):
    time, status, _ = SETS[name]
    logliks(name, f"age, age + ({time}) / 365.25, {status}")


def test_a_large_table_is_searched_in_a_subsample(monkeypatch):
    formula, data = "Surv(rfstime, status) ~ hormon", table("gbsg")
    whole = sj.survreg(formula, data, "gengamma")
    monkeypatch.setattr("survjax.models.parametric.solving._SEARCHED_ROWS", 300)
    close(sj.survreg(formula, data, "gengamma").full_coef, whole.full_coef)


@pytest.mark.parametrize(("lead", "is_searched"), [(np.inf, False), (49, True)])
def test_a_subsample_with_a_close_rival_does_not_choose_the_maximum(monkeypatch, lead, is_searched):
    calls, run = [], solving.run

    def spy(function, rows, form, init, max_iter):
        calls.append((rows.XT.shape[1] >= 686, init is None))
        return run(function, rows, form, init, max_iter)._replace(lead=lead)

    monkeypatch.setattr(solving, "_SEARCHED_ROWS", 300)
    monkeypatch.setattr(solving, "run", spy)
    sj.survreg("Surv(rfstime, status) ~ hormon", table("gbsg"), "gamma")
    assert calls == [(False, True), (True, is_searched)]

"""A user's `Distribution`."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import survjax as sj
from tests.helpers import close, trial

DATA, FORMULA = trial(), "Surv(time, status) ~ karno + trt"


def weibull(t, location, scale):
    return (t / jnp.exp(location)) ** (1 / scale)


OWN = sj.Distribution(weibull, scale="log", location="identity")


@pytest.mark.parametrize("response", ["start, time, status", "left, right, type='interval2'"])
def test_one_line_of_weibull_is_the_built_in_family(response):
    formula, new = f"Surv({response}) ~ karno + strata(trt)", DATA[::60]
    own, usual = (sj.survreg(formula, DATA, dist, "w", "family") for dist in (OWN, "weibull"))
    close(own.full_vcov, usual.full_vcov)
    for job in (
        lambda fit: fit.predict_hazard(new, [0, 30]).se,
        lambda fit: fit.predict_mean(new),
        lambda fit: fit.predict_median(new, after=20),
        lambda fit: fit.standardize({"karno": [40, 80]}, 90).table["se"],
    ):
        close(job(own), job(usual), 1e-5)


def test_it_resamples_validates_and_ranks():
    own, usual = (sj.survreg(FORMULA, DATA, dist) for dist in (OWN, "weibull"))
    close(own.concordance, usual.concordance)
    close(*(fit.bootstrap(5).validate(90, measures="brier").table["corrected"] for fit in (own, usual)))


def test_a_file_holds_no_code_and_knows_its_family_again(tmp_path):
    fit, path = sj.survreg(FORMULA, DATA, OWN), tmp_path / "model.json"
    fit.save(path)
    assert "jnp" not in path.read_text()
    for model in sj.load_model(path, dist=OWN), pickle.loads(pickle.dumps(fit)):
        close(model.predict_mean(DATA[:2]), fit.predict_mean(DATA[:2]))
    with pytest.raises(ValueError, match=r"dist=sj.Distribution\(weibull, location='identity', scale='log'\)"):
        sj.load_model(path)
    other = sj.Distribution(lambda t, location, scale: jnp.log1p(weibull(t, location, scale)), **OWN.links)
    with pytest.raises(ValueError, match="another function"):
        sj.load_model(path, dist=other)
    sj.survreg(FORMULA, DATA).save(path)
    with pytest.raises(ValueError, match="leave dist= out"):
        sj.load_model(path, dist=OWN)


def test_what_the_function_reads_is_fixed_when_the_family_is_made():
    fits = []
    for power in 1, 2:
        fits.append(sj.survreg(FORMULA, DATA, sj.Distribution(lambda t, rate: rate * t**power, rate="log")))  # noqa: B023
    for fit, scale in zip(fits, (1, 0.5)):
        close(fit.predict_median(DATA[:2]), sj.survreg(FORMULA, DATA, scale=scale).predict_median(DATA[:2]), 1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, a: np.exp(a * t) - 1,
        lambda t, a: math.exp(a * t) - 1,
        lambda t, a: a * t if t < 1 else a * t**2,
        lambda t, a: -jnp.log(special.gammaincc(a, t)),
        lambda t, a: jnp.array([t, a]),
    ],
)
def test_a_function_that_jax_cannot_take_is_refused(function):
    with pytest.raises(ValueError, match="JAX cannot trace and differentiate"):
        sj.Distribution(function, a="log")


def test_what_is_no_cumulative_hazard_is_refused_or_reported():
    with pytest.raises(ValueError, match="hazard is negative or zero"):
        sj.survreg(FORMULA, DATA, sj.Distribution(lambda t, rate: jnp.exp(-rate * t), rate="log"))
    with pytest.raises(ValueError, match="is 0 at time 0"):
        sj.survreg(FORMULA, DATA, sj.Distribution(lambda t, rate: rate * (t + 1), rate="log"))
    bent = sj.Distribution(lambda t, rate, bend: rate * (t + bend * t**2), rate="log", bend="identity")
    with pytest.warns(sj.SurvjaxWarning, match="negative at some times"):
        fit = sj.survreg("Surv(time, status) ~ 1", DATA, bent)
    with pytest.warns(sj.SurvjaxWarning, match="negative at times"):
        assert np.diff(fit.predict_survival(times=[2000, 3000]).estimate) > 0
    with pytest.raises(ValueError, match="Give each its link"):
        sj.Distribution(weibull, location="identity")
    with pytest.raises(TypeError, match="links too"):
        sj.survreg(FORMULA, DATA, weibull)

"""Royston-Parmar models, against flexsurv."""

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close, reference, trial

R, DATA, TIMES = reference("flexible"), trial().eval("karno = karno / 100"), [30, 100, 300]
NEW = pd.DataFrame({"karno": [0.4, 0.6, 0.8], "trt": [1, 2, 1]})
FORMULA = "Surv(time, status) ~ karno + trt"
CASES = {
    "hazard": (FORMULA, {}),
    "odds": ("Surv(start, time, status) ~ karno + trt", {"df": 2, "scale": "odds"}),
    "varying": (FORMULA, {"df": 2, "varying": "trt"}),
    "linear": (FORMULA, {"varying": ["trt"], "varying_df": 1}),
}


def same_estimates(fit, r):
    table = pd.concat([fit.spline, fit.summary()[["coef", "se"]]])
    close((table["coef"] - list(r["coef"].values())) / table["se"], np.zeros(len(table)), floor=1e-4)
    close(table["se"], list(r["se"].values()), 1e-3)  # flexsurv's are by differences
    close(fit.loglik, r["loglik"], 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_fits_and_curves_equal_flexsurv(name, tmp_path):
    fit, r = sj.royston_parmar(CASES[name][0], DATA, **CASES[name][1]), R["flexible"][name]
    same_estimates(fit, r)
    fit.save(tmp_path / "model.json")
    for model in (fit, sj.load_model(tmp_path / "model.json")):
        close(model.predict_survival(NEW, TIMES).estimate, r["survival"], 1e-4)
        close(model.predict_hazard(NEW, TIMES).estimate, r["hazard"], 1e-4)
    hazards = fit.predict_hazard({"karno": 0.5, "trt": [1, 2]}, 100).estimate
    close(fit.hazard_ratio({"trt": 2}, {"trt": 1, "karno": 0.5}, time=100).estimate, hazards[1] / hazards[0])


def test_relative_survival_equals_flexsurv():
    fit = sj.royston_parmar(FORMULA, DATA, 2, background=DATA["age"] / 1e5)
    same_estimates(fit, R["relative"])
    with pytest.raises(ValueError, match="other causes"):
        fit.validate(times=100)


@pytest.mark.parametrize(("scale", "dist"), [("hazard", "weibull"), ("odds", "loglogistic")])
def test_a_straight_line_is_survreg_s_model_with_its_errors(scale, dist):
    options = {"weights": "w", "cluster": "family"}
    fit, usual = sj.royston_parmar(FORMULA, DATA, 1, scale, **options), sj.survreg(FORMULA, DATA, dist, **options)
    close([fit.aic, fit.concordance], [usual.aic, usual.concordance])
    for job in ("predict_survival", "predict_hazard"):
        ours, theirs = (getattr(model, job)(NEW, TIMES) for model in (fit, usual))
        close([ours.estimate, ours.se], [theirs.estimate, theirs.se])
    close(fit.predict_mean(NEW, 400), usual.predict_mean(NEW, 400))
    close(fit.predict_median(NEW), usual.predict_median(NEW), 1e-5)


def test_the_unit_of_time_and_the_origin_of_a_column_do_not_matter():
    fit = sj.royston_parmar(FORMULA, DATA, varying="trt")
    other = sj.royston_parmar(FORMULA, DATA.eval("time = time * 86400\ntrt = trt + 2000")[::-1], varying="trt")
    close(other.hazard_ratio("karno"), fit.hazard_ratio("karno"))
    close(other.test_terms(), fit.test_terms(), 1e-4)
    close(fit.hazard_ratio("karno", time=50), fit.hazard_ratio("karno"))
    assert "changes with time" in fit.report().to_markdown()
    assert "not estimable" not in [text.get_text() for text in fit.plot().texts]
    with pytest.raises(ValueError, match="Give time="):
        fit.hazard_ratio("trt")


def test_a_negative_hazard_is_reported():
    data = DATA.assign(time=DATA["time"] % 10 + 1 + 1000 * (DATA["time"] > 100))
    with pytest.warns(sj.SurvjaxWarning, match="negative at some times"):
        fit = sj.royston_parmar(FORMULA, data, knots=[5, 10, 500])
    with pytest.warns(sj.SurvjaxWarning, match="negative at times"):
        assert (np.diff(fit.predict_survival(NEW).estimate) > 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": 0}, "df"),
        ({"df": 2, "knots": [50]}, "either df or knots"),
        ({"knots": [5000]}, "between the first and last"),
        ({"varying": "age"}, "terms are"),
        ({"background": -DATA["age"]}, "negative"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sj.royston_parmar(FORMULA, DATA, **options)

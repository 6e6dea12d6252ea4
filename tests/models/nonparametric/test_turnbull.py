"""Turnbull's and Fleming and Harrington's curves."""

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close, reference, trial

R, DATA, FORMULA = reference("flexible"), trial(), "Surv(left, right, type='interval2') ~ 1"


@pytest.mark.parametrize(("method", "r"), list(zip(["fleming-harrington", "fh2"], R["fleming"])))
def test_fleming_harrington_curves_equal_r(method, r):
    fit = sj.kaplan_meier("Surv(month, status) ~ trt", DATA, "w", method=method, interval="log")
    curves = fit.predict_survival([1, 4, 9])
    close([part.ravel() for part in (curves.estimate, curves.se, curves.lower)], list(r.values()))
    with pytest.raises(ValueError, match="Leave method= out"):
        fit.restricted_mean(5)


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_meets_the_conditions_for_a_maximum(seed):
    rng = np.random.default_rng(seed)
    time, visits = rng.exponential(size=400), np.cumsum(rng.random((400, 3)), axis=1).round(seed + 1)
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    right, w = np.where(visits >= time[:, None], visits, np.inf).min(axis=1), rng.uniform(0.5, 2, 400)
    left[: 20 * seed] = right[: 20 * seed] = (time[: 20 * seed] + 0.01).round(2)
    fit = sj.kaplan_meier(FORMULA, pd.DataFrame({"left": left, "right": right, "w": w}), "w")

    def holds(points):
        return (points <= right[:, None]) & ((points > left[:, None]) | (points == right[:, None]))

    table = fit.to_frame()
    chances = holds(table["right"].to_numpy()) @ table["probability"].to_numpy()
    assert (w / chances @ holds(np.unique([left, right, left + 1e-6])) / w.sum()).max() < 1 + 1e-8
    close(w / chances @ holds(table["right"].to_numpy()) / w.sum(), np.ones(len(table)), 1e-8)
    close(fit.loglik, w @ np.log(chances))


def test_it_is_near_r_s_which_stops_early():
    close(sj.kaplan_meier(FORMULA, DATA).predict_survival([90, 180, 360]).estimate, R["turnbull"], 1e-3)


def test_right_censored_times_give_kaplan_meier():
    data, times = DATA.assign(left=DATA["time"], right=DATA["time"].where(DATA["status"] == 1)), [0, 8, 100, 231, 2000]
    fit, usual = (sj.kaplan_meier(f"{y} ~ trt", data) for y in (FORMULA[:-4], "Surv(time, status)"))
    close(fit.predict_survival(times).estimate, usual.predict_survival(times).estimate, 1e-7, 1e-9)
    close(fit.median()["estimate"], usual.median()["estimate"])


def test_the_plot_boxes_what_is_not_unique():
    fit = sj.kaplan_meier(FORMULA, {"left": [1, 1, 4, 7], "right": [3, 2, 6, None]})
    close(fit.to_frame().iloc[:, 1:], [[1, 2, 0.5, 0.5], [4, 6, 0.25, 0.25], [7, np.inf, 0.25, 0]])
    boxes = [path.get_extents().bounds for path in fit.plot().collections[0].get_paths()]
    close(boxes, [[1, 0.5, 1, 0.5], [4, 0.25, 2, 0.25]])
    with pytest.raises(ValueError, match="no variance"):
        sj.kaplan_meier(FORMULA, DATA, cluster="family")

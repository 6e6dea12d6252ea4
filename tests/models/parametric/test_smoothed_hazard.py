"""Kaplan-Meier's smoothed hazard."""

import numpy as np
import pandas as pd

import survjax as sj
from tests.helpers import close, trial

DATA, TIMES = trial(), [0, 20, 100, 200]


def smoothed(data, bandwidth=50, **options):
    return sj.kaplan_meier("Surv(start, time, status) ~ trt", data, **options).smoothed_hazard(TIMES, bandwidth)


def test_inside_it_is_the_kernel_s_sum_over_the_steps():
    steps = sj.kaplan_meier("Surv(start, time, status) ~ trt", DATA).to_frame().query("group == 'trt=2'")
    one = 0.75 * np.maximum(1 - ((steps["time"] - 100) / 50) ** 2, 0) / 50 / steps["n_at_risk"]
    found = smoothed(DATA)
    close([found.estimate[1, 2], found.se[1, 2] ** 2], [one @ steps["n_events"], one**2 @ steps["n_events"]], floor=0)


def test_a_straight_hazard_has_no_bias_at_the_ends():
    life = np.sqrt(1 - 2 * np.log(np.linspace(0, 1, 20_001)[1:-1])) - 1  # its hazard is 1 + t
    km = sj.kaplan_meier("Surv(t, e) ~ 1", pd.DataFrame({"t": np.minimum(life, 1), "e": life < 1}))
    close(km.smoothed_hazard([0, 0.1, 0.5, 1, 1.1], 0.3).estimate, [1, 1.1, 1.5, 2, np.nan], 2e-3)


def test_counts_are_repeated_rows_and_robust_errors_are_the_derivative():
    counted, repeated = smoothed(DATA, None, weights="w"), smoothed(DATA.loc[DATA.index.repeat(DATA["w"])], None)
    close([counted.estimate, counted.se], [repeated.estimate, repeated.se], floor=0)
    options = {"weights": "w", "robust": True, "id": False}
    moved = [smoothed(DATA.assign(w=DATA["w"] * (1 + 1e-6 * (DATA["family"] == k))), **options) for k in range(46)]
    found = smoothed(DATA, weights="w", cluster="family", robust=True, correction="none")
    close(found.se, np.linalg.norm([own.estimate - found.estimate for own in moved], axis=0) * 1e6, 1e-4, floor=0)


def test_neither_a_gap_in_follow_up_nor_coarse_times_bend_a_constant_hazard():
    life, entry = np.tile(-10 * np.log(np.linspace(0, 1, 10_001)[1:-1]), 2), np.repeat([0, 10], 9999)
    km = sj.kaplan_meier("Surv(a, t, e) ~ 1", {"a": entry, "t": entry + np.minimum(life, 5), "e": life < 5})
    close(km.smoothed_hazard([2, 4.9, 7.5, 10.1]).estimate, [0.1, 0.1, np.nan, 0.1], 0.01)
    for rounded in np.ceil(life), np.floor(life):
        km = sj.kaplan_meier("Surv(t, e) ~ 1", {"t": np.minimum(rounded, 20), "e": rounded <= 20})
        for bandwidth in None, 0.8, 4:
            close(km.smoothed_hazard([0.5, 10, 20], bandwidth).estimate, [1 - np.exp(-0.1)] * 3, 0.02)


def test_nor_do_units_far_below_the_bandwidth_or_above_the_default_one():
    life = -np.log(np.linspace(0, 1, 200_001)[1:-1]) / 0.3
    for unit, bandwidth in (0.1, 2.01), (0.1, 5), (1, None):
        km = sj.kaplan_meier("Surv(t, e) ~ 1", {"t": np.minimum(np.ceil(life / unit), 6 / unit) * unit, "e": life < 6})
        close(km.smoothed_hazard([0, 0.25, 2.5, 6], bandwidth).estimate, [-np.expm1(-0.3 * unit) / unit] * 4, 2e-3)

import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, simulated, table


def resampled(data, boot, replicate):
    return data.loc[data.index.repeat(boot.weights(replicate).astype(int))]


@pytest.mark.parametrize(
    "formula, options",
    [
        ("Surv(time, event) ~ x + g", {"ties": "breslow"}),
        ("Surv(time, event) ~ x + g", {}),
        ("Surv(start, time, event) ~ x + g + strata(s)", {"cluster": "id", "weights": "w"}),
    ],
)
def test_replicates_equal_really_resampling(formula, options):
    data = table("random")
    boot = sj.coxph(formula, data, **options).bootstrap(20, seed=3)
    for replicate in range(20):
        assert boot.weights(replicate).sum() == len(data)
        close(boot.coef.loc[replicate], sj.coxph(formula, resampled(data, boot, replicate), **options).coef)
    assert (boot.weights(0).groupby(data["id"]).nunique().max() == 1) == ("cluster" in options)


@pytest.mark.parametrize("ties, digits", [("efron", 1), ("efron", None), ("breslow", 1)])
def test_larger_samples_equal_really_resampling(ties, digits):
    data, formula = simulated(450, digits=digits), "Surv(time, event) ~ x0 + x1"
    boot = sj.coxph(formula, data, ties).bootstrap(40)
    for replicate in range(0, 40, 3):
        close(boot.coef.loc[replicate], sj.coxph(formula, resampled(data, boot, replicate), ties).coef)


@pytest.mark.parametrize("method", ["resample", "multiplier"])
def test_wide_blocks_of_untied_weighted_intervals_equal_real_refits(method):
    data, formula = simulated(450, digits=None), "Surv(start, time, event) ~ x0 + x1 + strata(s)"
    data = data.assign(start=data["time"] * (data.index % 3) / 4, s=data.index % 2, w=0.5 + data.index % 4)
    boot = sj.coxph(formula, data, weights="w").bootstrap(130, method=method)
    for replicate in range(0, 130, 16):
        rows = (
            resampled(data, boot, replicate)
            if method == "resample"
            else data.assign(w=data["w"] * boot.weights(replicate))
        )
        close(boot.coef.loc[replicate], sj.coxph(formula, rows, weights="w", robust=False).coef)


def test_multipliers_are_case_weights_and_agree_with_the_sandwich():
    data, formula = simulated(300), "Surv(time, event) ~ x0 + x1"
    fit = sj.coxph(formula, data, robust=True)
    boot = fit.bootstrap(1000, method="multiplier")
    close(boot.coef.loc[5], sj.coxph(formula, data, weights=boot.weights(5)).coef)
    close(boot.se, fit.se, 0.1)
    close(fit.bootstrap(7, method="multiplier").coef, boot.coef[:7], 1e-12)


@pytest.mark.parametrize("n", [60, 450])
def test_failed_replicates_are_counted_and_left_out(n):
    data = simulated(n, 1)
    row = data[data["event"]].sort_values("time").index[n // 3]
    with pytest.warns(sj.SurvjaxWarning, match="replicates failed.*lost a level"):
        boot = sj.coxph("Surv(time, event) ~ x0 + rare", data.assign(rare=data.index == row)).bootstrap(30)
    assert list(boot.failed.index) == [k for k in range(30) if boot.weights(k)[row] == 0]
    assert boot.coef.isna().all(axis=1).sum() == boot.n_failed and np.isfinite(boot.intervals()).all(axis=None)


@pytest.mark.parametrize("terms, baseline", [("karno", "kalbfleisch-prentice"), ("karno + strata(trt)", "efron")])
def test_optimism_equals_a_loop_of_refits(terms, baseline):
    data, formula = table("veteran"), f"Surv(time, status) ~ {terms}"
    boot = sj.coxph(formula, data).bootstrap(4)
    refits = [sj.coxph(formula, resampled(data, boot, replicate)) for replicate in range(4)]
    own, original = (
        np.array([fit.explained_variation(300, baseline, data=rows).V for fit in refits]) for rows in (None, data)
    )
    found = boot.explained_variation(300, baseline).loc["V"]
    optimism = np.mean(own - original)
    close(found[["se", "upper", "optimism"]], [own.std(ddof=1), np.quantile(own, 0.975) - 2 * optimism, optimism])
    close(found["corrected"], found["estimate"] - found["optimism"])

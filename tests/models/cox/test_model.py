"""What `coxph` offers beyond R's numbers. Expected values for the small table are from R survival 3.5-3."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close, simulated, small, table

ZERO = {"x": 0}


def fit(terms="x", data=None, **options):
    return sj.coxph(f"Surv(t, e) ~ {terms}", small() if data is None else data, **options)


def hazard(model, times, new=ZERO):
    return model.predict_cumulative_hazard(new, times).estimate


def test_small_table():
    efron, breslow = fit(), fit(ties="breslow")
    close([efron.coef["x"], efron.se["x"], efron.loglik], [0.67390888, 0.48059748, -14.67113581], 1e-7)
    close([breslow.coef["x"], breslow.se["x"]], [0.64186141, 0.47721824], 1e-7)
    close(hazard(efron, [1, 3, 4, 5, 14]), [0, 0.228865, 0.228865, 0.440754, 2.022440], floor=1e-6)
    close(hazard(breslow, 5), 0.417176, floor=1e-6)
    close(hazard(fit("x + strata(s)"), 5, {"x": [0, 0], "s": [0, 1]}), [0.372821, 0.251289], floor=1e-6)
    close(fit(cluster=np.arange(12), correction="none").se, 0.334910, floor=1e-6)


def test_delayed_entry_and_split_rows():
    entered = sj.coxph("Surv(entry, t, e) ~ x", small())
    close([*entered.coef, *hazard(entered, [5, 9])[0]], [0.647514, 0.801119, 1.306125], floor=1e-6)
    split = sj.coxph("Surv(start, t, e) ~ x", sj.split_intervals(small(), [3, 6], stop="t", status="e"))
    close([*split.coef, *split.se, split.loglik], [*fit().coef, *fit().se, fit().loglik], 1e-10)


@pytest.mark.parametrize("ties, weighted, repeated", [("breslow", 0.529121, 0.529121), ("efron", 0.565802, 0.586566)])
def test_weights_against_repeated_rows(ties, weighted, repeated):
    close(fit(weights="w", ties=ties).coef, weighted, floor=1e-6)
    close(fit(data=small().loc[small().index.repeat(small()["w"])], ties=ties).coef, repeated, floor=1e-6)


def test_aliased_columns_are_named():
    with pytest.warns(sj.SurvjaxWarning, match="'twice', 'one': aliased"):
        model = fit("x + twice + one", small().assign(twice=2 * small()["x"], one=0.1))
    close(model.coef, [0.673909, np.nan, np.nan], floor=1e-6)
    assert model.aliased == ["twice", "one"] and model.df == 1


def test_an_infinite_coefficient_gives_no_small_p_value():
    with pytest.warns(sj.SurvjaxWarning, match="'x' is infinite"):
        model = fit(data={"t": range(1, 7), "e": [1] * 6, "x": [1, 1, 1, 0, 0, 0]})
    assert model.summary()["p_value"].iloc[0] > 0.9
    for job in (model.cross_validate, model.bootstrap):
        with pytest.raises(ValueError, match="'x' is infinite"):
            job()


def test_running_out_of_iterations_is_reported():
    with pytest.warns(sj.SurvjaxWarning, match="did not converge"):
        fit(max_iter=1)


def test_predictions_keep_the_rows_and_times_as_given():
    curves = fit().predict_survival(pd.DataFrame({"x": [0, np.nan, 1]}, ["a", "b", "c"]), [9, 3])
    assert list(curves.labels) == ["a", "b", "c"] and np.isnan(curves.estimate).all(axis=1).tolist() == [
        False,
        True,
        False,
    ]
    close(curves.estimate[2], curves.estimate[0] ** np.exp(fit().coef["x"]), 1e-12)
    assert curves.estimate[0, 0] < curves.estimate[0, 1] and len(curves.to_frame()) == 6


def test_the_step_hazard_is_colletts_3_14():
    model = fit(ties="breslow")
    baseline = model.baseline("kalbfleisch-prentice")
    xi = baseline["survival"] / baseline["survival"].shift(fill_value=1)
    close(baseline["hazard"], (1 - xi) / -baseline["time"].diff(-1), 1e-10)
    found = model.predict_hazard({"x": 1}, [1, 3, 4.9], "kalbfleisch-prentice", proportional=True).estimate
    close(found, np.array([0, 1, 1]) * baseline["hazard"][1] * np.exp(model.coef["x"]), 1e-10)
    shifted = fit(data=small().assign(x=small()["x"] + 2000), ties="breslow")
    close(shifted.predict_hazard({"x": 2000}, 3, "kalbfleisch-prentice").estimate, baseline["hazard"][1])


@pytest.mark.parametrize(
    "factor", ["C(celltype, Treatment('adeno'))", "C(celltype, Sum)", "relevel(celltype, 'large')"]
)
def test_hazard_ratios_do_not_depend_on_the_coding(factor):
    plain, coded = (sj.coxph(f"Surv(time, status) ~ {term} * karno", table("veteran")) for term in ("celltype", factor))
    profiles = {"celltype": "adeno", "karno": 50}, {"celltype": "large", "karno": 70}
    close(coded.hazard_ratio(*profiles), plain.hazard_ratio(*profiles))
    close(*(model.hazard_ratio_table("celltype", {"karno": 60}) for model in (coded, plain)))
    with pytest.raises(ValueError, match="depends on the value of 'karno'"):
        coded.hazard_ratio({"celltype": "adeno"}, versus={"celltype": "large"})


def test_ratios_and_contrasts_equal_hand_arithmetic():
    model = fit("x + g")
    b, se = model.coef["x"], model.se["x"]
    close(model.hazard_ratio("x", per=5)[:3], np.exp(5 * (b + np.array([0, -1, 1]) * 1.959964 * se)))
    difference = model.contrast({"g[T.c]": 1, "g[T.b]": -1})
    close(np.exp(difference.estimate), model.hazard_ratio({"g": "c"}, versus={"g": "b"}).estimate)
    close(model.contrast(np.eye(3)).chi2, model.coef @ np.linalg.solve(model.vcov, model.coef))


def test_anova_checks_what_it_compares():
    close(sj.anova(fit(), fit("x + g"))["chi2"].iloc[1], 2 * (fit("x + g").loglik - fit().loglik))
    with pytest.raises(ValueError, match="same rows"):
        sj.anova(fit(data=small()[1:]), fit("x + g"))
    with pytest.raises(ValueError, match="not nested"):
        sj.anova(fit(), fit("g"))
    with pytest.raises(ValueError, match="robust"):
        sj.anova(fit(cluster="g"))


def test_results_are_immutable_and_survive_pickling():
    data = small()
    model = fit("ns(x, 2) + C(s)", data)
    expected = model.predict_survival(small(), 5).estimate
    data.loc[:, "x"] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.robust = True
    for copy in (model, pickle.loads(pickle.dumps(model))):
        close(copy.predict_survival(small(), 5).estimate, expected, 1e-14)


def test_html_keeps_text_as_text():
    html = fit("g", small().replace({"b": "b<script>&"}))._repr_html_()
    assert "b&lt;script&gt;&amp;" in html and "<script>" not in html


def test_a_model_without_covariates():
    model = fit("1")
    close(
        model.predict_survival({"x": 0}, [3, 9], "kalbfleisch-prentice").estimate,
        sj.kaplan_meier("Surv(t, e) ~ 1", small()).predict_survival([3, 9]).estimate,
    )
    assert "Log-likelihood" in repr(model)


def test_many_times_and_many_strata_need_no_square_matrix():
    data = simulated(200_000, 1).assign(pair=np.arange(200_000) // 2)
    model = sj.coxph("Surv(time, event) ~ x0", data)
    close(
        model.predict_survival(data, [0.1, 0.5, 1]).estimate.mean(axis=0),
        np.exp(-np.outer(np.exp(data["x0"] / 2), [0.1, 0.5, 1])).mean(axis=0),
        0.01,
    )
    paired = sj.coxph("Surv(time, event) ~ x0 + strata(pair)", data)
    close(paired.coef, 0.5, 0.05)
    assert paired.predict_survival(data, [0.1, 0.5, 1], extend=True).estimate.shape == (200_000, 3)
    with pytest.raises(ValueError, match="past the limit"):
        model.predict_survival(data)

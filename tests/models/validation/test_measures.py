"""The measures of predicted risks: against R, the published example, and slow literal versions."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close, reference, simulated, table

R, RESPONSE = reference("validation"), "Surv(time, status) ~ 1"
TIMES = [12, 30.5, 60]


def risks(index, times):
    return -np.expm1(-np.outer(np.exp(index), times))


def column(found, measure, name="estimate"):
    found = getattr(found, "table", found)
    return found[found["measure"] == measure][name].to_numpy()


def months():
    data = table("gbsg").assign(time=lambda d: np.ceil(d["rfstime"] / 30), w=lambda d: 1 + d["pid"] % 3)
    return data, risks(-5.2 + 0.5 * np.log(data["nodes"]), TIMES)


def blood():
    data = table("mgus2").assign(status=lambda d: d["cause"])
    return data, risks(-9.5 + 0.06 * data["age"], [24, 120])


@cache
def both_models(name):
    if name == "gbsg":
        (data, first), times, cause = months(), TIMES, None
        second = risks(-5.5 + 0.4 * data["grade"], times)
    else:
        (data, first), times, cause = blood(), [24, 120], 2
        second = risks(-5.5 + 0.3 * (data["sex"] == "M"), times)
    own = sj.validate(RESPONSE, data, first, times, cause=cause)
    return own, sj.validate(
        RESPONSE, data, second, times, cause=cause, measures=["auc", "brier", "ipa", "observed_expected"]
    )


@pytest.mark.parametrize("name", ["gbsg", "mgus2"])
def test_auc_brier_and_their_contrasts_equal_score(name):
    first, second = both_models(name)
    gains = second.compare(first)
    for measure, label in (("auc", "AUC"), ("brier", "Brier")):
        own, gain = R[name][measure], R[name][f"{measure}_gain"]
        for ours, theirs in (("estimate", label), ("se", "se"), ("lower", "lower"), ("upper", "upper")):
            close(column(first, measure, ours), own[theirs])
        for ours, theirs in (("estimate", f"delta.{label}"), ("se", "se"), ("p_value", "p")):
            close(column(gains, measure, ours), gain[theirs])
    close(column(first, "ipa"), R[name]["brier"]["IPA"])


def test_concordance_and_calibration_equal_survival():
    data, risk = months()
    weighted = sj.validate(RESPONSE, data, risk[:, 2], 60, weights="w", robust=True)
    for found, cases in ((both_models("gbsg")[0], R["gbsg_times"]), (weighted, [R["gbsg_weighted"]])):
        for name in ("concordance", "uno_concordance", "slope"):
            close([column(found, name), column(found, name, "se")], np.transpose([case[name] for case in cases]))
        for name in ("ici", "observed_expected"):
            close(column(found, name), [case[name] for case in cases])
    competing = both_models("mgus2")[0]
    close([column(competing, "slope")[1], column(competing, "slope", "se")[1]], R["mgus2_slope"])


def test_the_published_example():
    """McLernon and others (2023), from the authors' public code."""

    def prepared(data, days, event, size):
        years = days / 365.25
        return data.assign(
            time=years.clip(upper=5), status=event & (years <= 5), size=size, nodes=data["nodes"].clip(upper=19)
        )

    old, new = table("rotterdam"), table("gbsg")
    old = prepared(
        old,
        old["dtime"].where((old["recur"] == 0) & (old["death"] == 1), old["rtime"]),
        (old["recur"] | old["death"]) > 0,
        old["size"],
    )
    sizes = pd.cut(new["size"], [0, 20, 50, np.inf], labels=["<=20", "20-50", ">50"])
    new = prepared(new, new["rfstime"], new["status"] > 0, sizes)
    fit = sj.coxph("Surv(time, status) ~ size + rcs(nodes, c(0, 1, 9)) + I(grade == 3)", old)
    assert (fit.n, fit.n_events) == (2982, 1275)
    close(fit.coef, [0.34184, 0.57355, 0.30397, -0.81117, 0.36171], 0, 6e-6)
    names = ["concordance", "uno_concordance", "auc", "brier", "ipa"]
    # The published C is to 5 years, and AUC and Brier are at 4.99.
    for rows, expected in ((None, [0.682, 0.682, 0.721, 0.207, 0.155]), (new, [0.652, 0.635, 0.677, 0.225, 0.101])):
        found = fit.validate(rows, [4.99, 4.9999])
        close([column(found, name)[int("concordance" in name)] for name in names], expected, 0, 6e-4)
    close([column(found, name)[1] for name in ("observed_expected", "slope")], [1.01739, 1.05620], 0, 6e-6)
    close(column(found, "ici")[1], 0.0302, 0, 1e-4)  # that is from rms; survival gives 0.03013, as we do
    close(found.net_benefit(0.23)["estimate"][1], 0.36150, 0, 6e-6)


def literal_concordance(time, status, risk, w, horizon, uno):
    lost = np.unique(time[status == 0])
    factors = [1 - w @ ((time == u) & (status == 0)) / (w @ ((time > u) | ((time == u) & (status == 0)))) for u in lost]
    G = np.array([np.prod(factors, where=lost < t) if uno else 1 for t in time])
    later = (time[None] > time[:, None]) | ((time[None] == time[:, None]) & (status != 1))
    weight = np.where(later, 1 / G[:, None] ** 2, (status == 2) / np.outer(G, G))
    weight = weight * np.outer(w * (status == 1) * (time <= horizon), w)
    score = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    estimate = (weight * score).sum() / weight.sum()
    parts = weight * (score - estimate) / weight.sum()
    return estimate, np.linalg.norm(parts.sum(axis=0) + parts.sum(axis=1))


def test_competing_risks_with_weights_against_literal_versions():
    data, risk = blood()
    data, risk = data.assign(w=1 + data["id"] % 3), risk[:, 1]
    found = sj.validate(RESPONSE, data, risk, 120, cause=2, weights="w", robust=True)
    arrays = data["time"].to_numpy(), np.array([0, 2, 1])[data["status"]], risk, data["w"].to_numpy()
    for name, uno in (("concordance", False), ("uno_concordance", True)):
        close([column(found, name), column(found, name, "se")], literal_concordance(*arrays, 120, uno))
    curves = sj.aalen_johansen("Surv(time, status) ~ high", data.assign(high=risk > 0.45), weights="w")
    treated, share = curves.predict_incidence(120)[2].estimate[1, 0], np.average(risk > 0.45, weights=data["w"])
    close(found.net_benefit(0.45)["estimate"], share * (treated - (1 - treated) * 0.45 / 0.55))
    copies = data.index.repeat(data["w"])
    repeated = sj.validate(RESPONSE, data.loc[copies], risk[copies], 120, cause=2, measures=found.table["measure"][2:6])
    close(repeated.table["estimate"], found.table["estimate"][2:6])


def test_influences_are_derivatives_in_the_weights():
    data, rng = simulated(150), np.random.default_rng(1)
    predicted, weights, step = risks(0.4 * data["x0"], [0.7])[:, 0], rng.uniform(0.5, 2, 150), rng.normal(size=150)
    with jax.enable_x64(True):
        risk = core.risk_sets(data["time"], data["event"])

        def measures(w):
            return [*core.prediction_scores(predicted, risk, 0.7, w), core.net_benefit(predicted, risk, 0.7, 0.5, w)]

        for found, up, down in zip(*(measures(weights * (1 + k * 1e-6 * step)) for k in (0, 1, -1))):
            # The influence on G is Nelson-Aalen's, which is 1 / n from that of the product.
            close(found.influence @ step, (up.estimate - down.estimate) / 2e-6, 0, 0.02 * float(found.se))
        assert np.isnan(core.prediction_scores(predicted, risk, 99.0, weights).auc.estimate)
        assert np.isnan(core.prediction_scores(3 * predicted, risk, 0.7, weights).brier.estimate)


def test_row_order_time_scale_and_clusters():
    (data, risk), expected = months(), both_models("gbsg")[0].table
    order = np.random.default_rng(0).permutation(len(data))
    moved = data.assign(time=data["time"] * 7).iloc[order]
    close(sj.validate(RESPONSE, moved, risk[order], np.multiply(TIMES, 7)).table.iloc[:, 2:], expected.iloc[:, 2:])
    half = data[:340]
    once = sj.validate(
        RESPONSE, half.loc[half.index.repeat(2)], risk[:340, 1].repeat(2), 30.5, cluster="pid", measures="brier"
    )
    alone = sj.validate(RESPONSE, half, risk[:340, 1], 30.5, measures="brier")
    close(once.table["se"], alone.table["se"], 0.01)


def test_the_integral_and_the_curves():
    found = both_models("gbsg")[0]
    close(found.integrated_brier()["estimate"], np.trapezoid(column(found, "brier"), TIMES) / 48)
    assert 0 < found.integrated_brier()["se"] < column(found, "brier", "se").max()
    data, risk = months()
    values, places = np.unique(risk[:, 2], return_inverse=True)
    curve = found.calibration_curve(60, values)
    close(np.abs(curve["observed"].to_numpy()[places] - risk[:, 2]).mean(), R["gbsg_times"][2]["ici"])
    groups = found.calibration_groups(30.5, 2)
    km = sj.kaplan_meier("Surv(time, status) ~ high", data.assign(high=risk[:, 1] > np.median(risk[:, 1])))
    close(groups["observed"], 1 - km.predict_survival(30.5).estimate)
    close(groups["se"], km.predict_survival(30.5).se, 0.03)


@pytest.mark.parametrize("model", ["aft", "cox", "piecewise", "fine-gray"])
def test_a_fit_validates_its_own_predictions(model):
    data, options = table("pbc").dropna(subset="protime"), {"measures": ["auc", "brier", "ipa", "observed_expected"]}
    if model == "aft":
        response = "Surv(time, status == 2) ~ 1"
        fit = sj.rank_aft("Surv(time, status == 2) ~ age + log(bili)", data[:300])
        curves, found = fit.predict_survival(data, [900, 2000], extend=True), fit.validate(data, [900, 2000], **options)
    else:
        causes = {1: "transplant", 2: "death"}
        fit = sj.competing_risks("Surv(time, status) ~ age + log(bili)", data[:300], 0, model, causes=causes)
        curves, response = fit.predict_incidence(data, [900, 2000])["death"], RESPONSE
        found, options["cause"] = fit.validate(data, [900, 2000], cause="death", **options), 2
        with pytest.raises(ValueError, match="another index"):
            sj.validate(response, data[::-1], curves, **options)
        with pytest.raises(ValueError, match="'status' holds 7, which the fit never saw"):
            fit.validate(data.replace({"status": {1: 7}}), 900, cause="death")
    close(found.table.iloc[:, 1:], sj.validate(response, data, curves, **options).table.iloc[:, 1:])


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda risk: {"times": [12, 30.5, 99]}, "Nobody is followed past the time 99"),
        (lambda risk: {"times": [0.1, 30.5, 60]}, "no events by the time 0.1"),
        (lambda risk: {"risk": 100 * risk}, r"outside \[0, 1\] in 686 rows"),
        (lambda risk: {"risk": np.where(risk > 0.9, np.nan, risk)}, "missing or outside"),
        (lambda risk: {"risk": risk.T}, "Transpose it"),
        (lambda risk: {"risk": risk[:, 0]}, "686 rows and 3 times"),
        (lambda risk: {"risk": pd.DataFrame(risk)[::-1]}, "another index"),
        (lambda risk: {"measures": ["AUC"]}, "measures='AUC' is not known"),
        (lambda risk: {"cause": 2}, "one of the causes in these rows, 1"),
        (lambda risk: {"formula": "Surv(0 * time, time, status) ~ 1"}, "no start times"),
    ],
)
def test_bad_input(change, message):
    data, risk = months()
    with pytest.raises(ValueError, match=message):
        sj.validate(**{"formula": RESPONSE, "data": data, "risk": risk, "times": TIMES} | change(risk))


def test_warnings_and_unpaired_comparisons():
    data, risk = months()
    with pytest.warns(sj.SurvjaxWarning, match="give 1 minus them"):
        sj.validate(RESPONSE, data, 1 - risk[:, 1], TIMES[1])
    with pytest.warns(sj.SurvjaxWarning, match="'slope' cannot be estimated"):
        flat = sj.validate(RESPONSE, data, np.full(len(data), 0.3), 30)
    assert column(flat, "auc") == pytest.approx(0.5)
    with pytest.warns(sj.SurvjaxWarning, match="fewer than 15 events"):
        sj.validate(RESPONSE, data, risk[:, 0], 5)
    with pytest.raises(ValueError, match="differ in their rows"):
        flat.compare(sj.validate(RESPONSE, data[1:], risk[1:, 0], 30))


@pytest.mark.parametrize(
    "terms, method",
    [("strata(meno)", "resample"), pytest.param("cluster(pid %/% 20)", "multiplier", marks=pytest.mark.slow)],
)
def test_optimism_equals_a_loop_of_refits(terms, method):
    data, formula = months()[0], f"Surv(time, status) ~ age + log(nodes) + {terms}"
    boot, gaps = sj.coxph(formula, data).bootstrap(3, method=method), []
    for replicate in range(3):
        counts = boot.weights(replicate)
        rows, weights = (data.loc[data.index.repeat(counts)], None) if method == "resample" else (data, counts)
        fit = sj.coxph(formula, rows, weights=weights)
        gaps.append(fit.validate(None, [24, 48]).table["estimate"] - fit.validate(data, [24, 48]).table["estimate"])
    found = boot.validate([24, 48]).table
    close(found["optimism"], np.mean(gaps, axis=0), floor=1e-7)
    close(found["corrected"], sj.coxph(formula, data).validate(None, [24, 48]).table["estimate"] - found["optimism"])

"""Influences, robust variances and residuals, against differences in the weights and against R."""

import numpy as np
import pytest

import survjax as sj
from survjax.frames.rows import sampling
from tests.helpers import close, reference, trial
from tests.models.families import DATA, FAMILIES, NEW, PATH, TIMES, by_time, cause_of, table

R, VETERAN, STEP = reference("residuals"), trial(), 1e-5


def jackknife(statistic):
    """The derivatives of a statistic of the table in the weights of each of its 30 clusters."""
    moved = [statistic(DATA.assign(w=DATA["w"] * (1 + STEP * (DATA["family"] == k)))) for k in range(30)]
    return (np.array(moved) - statistic(DATA)) / STEP


def predictions(fit):
    """Estimates and standard errors of every kind."""
    cause = {"cause": 1} if hasattr(fit, "causes") else {}
    found = [fit.predict_cumulative_hazard(NEW, TIMES, **cause), fit.predict_mean(NEW, 1.2, **cause)]
    found += [fit.predict_survival(NEW, TIMES, after="since"), fit.predict_survival(PATH, TIMES, path="day", after=0.1)]
    found += [fit.predict_mean(PATH, 1.2, path="day", after=0.3)]
    return [np.concatenate([np.ravel(getattr(own, part)) for own in found]) for part in ("estimate", "se")]


@pytest.mark.parametrize(
    "name, options",
    [
        ("Cox", {"terms": "x + z + strata(s) + offset(z / 2)", "start": "entry, "}),
        ("tt()", {"terms": "x + z + strata(s)"}),
        ("Parametric", {"terms": "x + z + strata(s)", "start": "entry, ", "dist": "loglogistic"}),
        ("Cause-specific", {}),
        ("Piecewise", {}),
        ("Shared baseline", {"cuts": [0.6]}),
    ],
)
def test_robust_errors_are_the_infinitesimal_jackknifes(name, options):
    def numbers(data):
        fit = FAMILIES[name](data, weights="w", cluster="family", **options)
        return np.append(fit.coef, predictions(fit)[0])

    fit, slopes = FAMILIES[name](weights="w", cluster="family", **options), jackknife(numbers)
    close(fit.influence().groupby(DATA["family"]).sum(), slopes[:, : len(fit.coef)], 1e-3, 1e-5)
    close(np.append(fit.se, predictions(fit)[1]), np.linalg.norm(slopes, axis=0), 1e-3)


@pytest.mark.parametrize("name", ["Cox", "tt()", "Rank AFT", "Cause-specific", "Shared baseline", "Fine-Gray"])
def test_the_scale_of_sampling_weights_changes_no_band(name):
    fits = [FAMILIES[name](weights=DATA["w"] / total) for total in (1, DATA["w"].sum())]
    cause = {"cause": 1} if hasattr(fits[0], "causes") else {}
    close(*(fit.predict_cumulative_hazard(NEW, TIMES, **cause).upper for fit in fits))
    close(*(fit.predict_mean(NEW, 1, **cause) for fit in fits))


def test_robust_bands_are_those_of_risk_regression():
    data = VETERAN.assign(time=VETERAN["time"] + np.arange(1, 138) / 1000)
    fit = sj.coxph("Surv(time, status) ~ karno + age", data, "breslow", robust=True)
    close(fit.predict_survival(data.iloc[[0, 89]], [30, 120]).se, R["robust_se"])
    close(fit.predict_mean(data.iloc[[0, 89]], 200)["estimate"], R["means"])


@pytest.mark.parametrize("options", [{"cluster": "family"}, {"weights": "w", "terms": "x + jump(z)"}])
def test_an_aft_fits_errors_at_several_times_agree_with_those_at_one(options):
    fit = FAMILIES["Rank AFT"](**options)
    close(fit.predict_survival(NEW, TIMES, after=0).se, fit.predict_survival(NEW, TIMES).se, 0.01)


def test_whole_weights_of_an_aft_fit_are_repeated_rows():
    counts = 1 + DATA.index % 2
    repeated = FAMILIES["Rank AFT"](DATA.loc[DATA.index.repeat(counts)].rename_axis("row").reset_index(), cluster="row")
    weighted = FAMILIES["Rank AFT"](weights=counts, robust=True)
    close(weighted.coef, repeated.coef, 1e-4)
    close(weighted.se, repeated.se, 0.02)


def test_the_robust_test_of_proportional_hazards_is_a_robust_score_test():
    fit = FAMILIES["Cox"](terms="x", weights="w", cluster="family")

    def score(data):
        own = FAMILIES["Cox"](data, terms="x", weights="w").residuals("schoenfeld")["x"]
        return own @ (own.index * data["w"][data["event"] == 1].to_numpy()[data["time"][data["event"] == 1].argsort()])

    expected = score(DATA) ** 2 / np.sum(jackknife(score) ** 2)
    close(fit.test_proportional_hazards("identity", robust=True)["chi2"], [expected] * 2, 1e-3)
    scaled = FAMILIES["Cox"](terms="x", weights=DATA["w"] / 1000, cluster="family")
    close(*(own.test_proportional_hazards(robust=True) for own in (scaled, fit)))


@pytest.mark.parametrize("case", R["survreg"], ids=lambda case: f"{case['dist']} {case['formula']}")
def test_parametric_residuals_are_those_of_r(case):
    fit = sj.survreg(case["formula"], VETERAN, case["dist"])
    for kind, expected in case["residuals"].items():
        close(fit.residuals(kind).iloc[R["rows"]], expected, floor=1e-7)
    if case["concordance"]:
        close([fit.concordance, fit.concordance_se], case["concordance"])


def test_the_special_cox_fits_have_the_residuals_and_concordance_of_r():
    frail = sj.coxph("Surv(time, status) ~ karno + age + frailty(celltype)", VETERAN)
    for kind, expected in (R["frailty"]["residuals"] | {key: R["frailty"][key] for key in ("dfbeta", "score")}).items():
        close(frail.residuals(kind).iloc[R["rows"]], expected, 1e-4, 1e-6)
    close([frail.concordance, frail.concordance_se], R["frailty"]["concordance"])
    exact = sj.coxph("Surv(month, status) ~ karno + age", VETERAN, "exact")
    for kind, expected in R["exact"].items():
        close(exact.residuals(kind).iloc[R["rows"]], expected)
    changing = sj.coxph("Surv(time, status) ~ karno + tt(karno)", VETERAN, tt=lambda x, t: by_time(x, t + 19))
    close(changing.concordance, R["tt_concordance"])


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "Frailty"])
def test_martingale_residuals_sum_to_zero(name):
    residuals = FAMILIES[name]().residuals("martingale")
    close(residuals.sum(), 0 * residuals.sum(), floor=1e-6)
    assert (residuals.std() > 0.3).all()


def test_subjects_are_kept_together_and_make_a_fit_robust_only_if_they_have_several_events():
    rows = sj.split_intervals(DATA.assign(subject=DATA.index), [0.5], stop="time", status="event")
    for name in ("Cox", "Parametric", "Rank AFT"):
        fit, whole = FAMILIES[name](rows, start="start, ", id="subject"), FAMILIES[name]()
        assert not fit.robust and "150 subjects" in str(fit)
        close(fit.bootstrap(2).coef, whole.bootstrap(2).coef, 0.02 if name == "Rank AFT" else 1e-6)
    assert FAMILIES["Cox"](rows.assign(event=1), start="start, ", id="subject").robust
    with pytest.raises(ValueError, match="overlapping"):
        FAMILIES["Cox"](id="family")


def test_many_columns_do_not_inflate_a_cluster_variance():
    X = np.random.default_rng(0).normal(size=(600, 26))
    data = sj.datasets.load("mgus2")[:600].assign(**{f"v{k}": own for k, own in enumerate(X.T)}, g=np.arange(600) % 30)
    formula = f"Surv(futime, death + pstat) ~ {' + '.join(f'v{k}' for k in range(26))}"
    plain, clustered = (sj.competing_risks(formula, data, 0, "fine-gray", cluster=own)[1].se for own in (None, "g"))
    assert 0.85 < (clustered / plain).mean() < 1.1


def test_a_test_of_equal_effects_is_that_contrast():
    fit = FAMILIES["Cause-specific"](cluster="family")
    close(fit.test_equal_effects()["p_value"]["x"], fit.contrast({"1: x": 1, "2: x": -1}).p_value)


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}])
@pytest.mark.parametrize("name", ["Parametric", "Piecewise", "Cox"])
def test_a_huge_shift_changes_no_standard_error(name, options, tmp_path):
    near, far = FAMILIES[name](**options), FAMILIES[name](DATA.assign(x=DATA["x"] + 1e8), **options)
    far.save(tmp_path / "far.json", exact=True)
    for model in (far, sj.load_model(tmp_path / "far.json")):
        close(
            model.predict_survival(NEW.assign(x=NEW["x"] + 1e8), TIMES).se, near.predict_survival(NEW, TIMES).se, 1e-5
        )


@pytest.mark.parametrize("name", ["Cox", "tt()", "Rank AFT", "Cause-specific", "Fine-Gray"])
def test_merged_units_of_a_sorted_table_give_nearly_the_same_errors(name, monkeypatch):
    data = table(1200).sort_values("time")
    fit = FAMILIES[name](data, weights="w")
    exact = fit.predict_mean(NEW, 1, **cause_of(fit))["se"]
    monkeypatch.setattr(sampling, "_CELLS", 1)
    merged = fit.predict_mean(NEW, 1, **cause_of(fit))["se"]
    assert (merged != exact).all()
    close(merged, exact, 0.15)


def test_robust_incidences_have_the_same_errors_at_few_times_and_at_many(tmp_path):
    for name, terms in (("Cause-specific", "x + strata(s)"), ("Shared baseline", "x"), ("Cause-specific", "1")):
        fit = FAMILIES[name](terms=terms, cluster="family")
        fit.save(tmp_path / "model.json", exact=True)
        many = fit.predict_incidence(NEW, np.arange(1, 101) / 100)[2].se[:, [49, 99]]
        for model in (fit, sj.load_model(tmp_path / "model.json")):
            close(model.predict_incidence(NEW, TIMES)[2].se, many)

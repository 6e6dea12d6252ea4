import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close, reference, table
from tests.models.families import DATA, FAMILIES, TIMES, cause_of

ROTTERDAM = table("rotterdam").assign(years=lambda d: d["dtime"] / 365.25)
UNTIED = ROTTERDAM.assign(years=ROTTERDAM["years"] + ROTTERDAM["pid"] / 1e6)
ADJUSTED = "Surv(years, death) ~ factor(hormon) + age + size + grade + log1p(nodes) + log1p(pgr) + chemo"
VALUES = {"z": [0.2, 0.9]}
WEIGHTED = [name for name in FAMILIES if name not in ("Exact ties", "Frailty", "Gaussian frailty", "Firth", "Lasso")]


def equals_ate(std, name):
    expected, compared = reference("reporting")[name], std.compare()
    close(std.table["estimate"], expected["estimate"])
    close(compared.loc["difference", "estimate"], expected["difference"])
    close(compared.loc["ratio", "estimate"], expected["ratio"])
    close(std.table[["se", "lower"]].T, [expected["se"], expected["lower"]])
    close(compared.loc["difference", "se"], expected["difference_se"])
    close(compared.loc["ratio", "se"] * expected["ratio"], expected["ratio_se"])


@pytest.mark.quick
def test_cox_equals_ate():
    equals_ate(sj.coxph(ADJUSTED, UNTIED).standardize("hormon", [5, 10], interval="plain"), "ate")


def test_breaking_ties_hardly_moves_the_errors():
    """ate's own move by 5%: see make_reporting.R."""
    found, expected = sj.coxph(ADJUSTED, ROTTERDAM).standardize("hormon", [5, 10]).table, reference("reporting")
    close(found["estimate"], expected["ate_tied"]["estimate"])
    close(found["se"], expected["ate"]["se"], 1e-3)


def test_a_treatment_with_its_own_baseline_equals_ate():
    fit = sj.coxph("Surv(years, death) ~ strata(hormon) + age + log1p(nodes)", UNTIED)
    equals_ate(fit.standardize("hormon", [5, 10], interval="plain"), "ate_strata")


def test_incidence_is_close_to_ate():
    """riskRegression takes S(t-) times a jump of the hazard, where we take the step's own probability."""
    data = table("mgus2").assign(time=lambda d: d["time"] + d["id"] / 1e4)
    std = sj.competing_risks("Surv(time, cause) ~ sex + age", data).standardize("sex", [60, 120], cause=1)
    expected = reference("reporting")["ate_causes"]
    close(std.table[["estimate", "se"]].T, [expected["estimate"], expected["se"]], 2e-3)
    close(std.compare().loc["difference", "se"], expected["difference_se"], 2e-3)


def predicted(fit, data, quantity, weights=None):
    """The mean of the rows' own predictions: values x times."""

    def rows(new):
        if quantity == "risk":
            curves = fit.predict_incidence(new, TIMES)[1].estimate if cause_of(fit) else None
            return 1 - fit.predict_survival(new, TIMES).estimate if curves is None else curves
        return fit.predict_mean(new, TIMES[1], **cause_of(fit))[["estimate"]]

    return np.ravel([np.average(rows(data.assign(z=z)), 0, weights) for z in VALUES["z"]])


def standardized(fit, quantity, **options):
    times = TIMES if quantity == "risk" else TIMES[1]
    return fit.standardize(VALUES, times, quantity=quantity, **cause_of(fit), **options)


@pytest.mark.parametrize("name", FAMILIES)
def test_it_is_the_mean_of_the_predictions(name):
    fit = FAMILIES[name]()
    for quantity in ("risk", "restricted_mean"):
        close(standardized(fit, quantity).table["estimate"], predicted(fit, DATA, quantity), 1e-9)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "Lasso"])
def test_one_new_row_has_the_errors_of_its_own_prediction(name):
    fit = FAMILIES[name](**{"robust": True} if name in WEIGHTED else {})
    new = pd.DataFrame({"x": 0.3, "w": 1.0, **VALUES})
    curves = fit.predict_incidence(new, TIMES)[1] if cause_of(fit) else fit.predict_survival(new, TIMES)
    close(standardized(fit, "risk", data=new[:1]).table["se"], curves.se.ravel())
    means = fit.predict_mean(new, TIMES[1], **cause_of(fit))
    close(standardized(fit, "restricted_mean", data=new[:1]).table["se"], means["se"])


@pytest.mark.parametrize(
    ("name", "terms", "start"),
    [
        ("Cox", "x * z + strata(s)", "entry, "),
        ("tt()", "x + z", ""),
        ("Parametric", "x + z + strata(s)", ""),
        ("Cause-specific", "x + z + strata(s)", ""),
        ("Piecewise", "x + z", ""),
        ("Shared baseline", "x + z", ""),
        ("Fine-Gray", "x + z", ""),
    ],
)
def test_errors_are_the_derivatives_in_the_clusters_weights(name, terms, start):
    data = DATA.assign(group=np.arange(len(DATA)) % 3)
    if name == "Cox":
        data["time"] = data["time"].round(1) + 0.1
    if name == "Fine-Gray":  # its baseline takes the curve of censoring as known
        data = data[data["event"] == 1]
    options = {"terms": terms, "start": start, "robust": True, "correction": "none"} | {
        "Fine-Gray": {"censored": None},
    }.get(name, {})

    def fit(group=0, step=0.0):
        return FAMILIES[name](
            data, weights=data["w"] * (1 + step * (data["group"] == group)), cluster="group", **options
        )

    moved = [[fit(group, step) for step in (1e-4, -1e-4)] for group in range(3)]
    for quantity in ("risk", "restricted_mean"):
        ends = np.array([[standardized(own, quantity).table["estimate"] for own in pair] for pair in moved])
        slopes, std = (ends[:, 0] - ends[:, 1]) / 2e-4, standardized(fit(), quantity)
        close(std.table["se"], np.linalg.norm(slopes, axis=0), 1e-4)
        gaps = np.subtract(*np.split(slopes, 2, axis=1))
        close(std.compare().loc["difference", "se"], np.linalg.norm(gaps, axis=0), 1e-4)


def test_any_failure_is_the_sum_of_the_causes():
    fit = FAMILIES["Cause-specific"]()
    each = [fit.standardize(VALUES, TIMES, cause=cause).table["estimate"] for cause in (1, 2)]
    close(fit.standardize(VALUES, TIMES).table["estimate"], sum(each), 1e-10)
    alone = FAMILIES["Cause-specific"](DATA.assign(cause=DATA["event"]), step="exponential").standardize(
        VALUES, TIMES, quantity="survival"
    )
    close(alone.table, FAMILIES["Cox"]().standardize(VALUES, TIMES, quantity="survival").table)


def test_counts_are_repeated_rows_and_sampling_weights_have_no_scale():
    counts = 1 + np.arange(len(DATA)) % 3
    fit = FAMILIES["Cox"]
    repeated = fit(DATA.loc[DATA.index.repeat(counts)], ties="breslow")
    close(standardized(fit(weights=counts, ties="breslow"), "risk").table, standardized(repeated, "risk").table)
    close(*(standardized(fit(weights=scale * DATA["w"]), "risk").table for scale in (1, 70)))


def test_row_order_time_scale_and_shifts_do_not_matter():
    other = DATA.assign(time=DATA["time"] * 365, x=DATA["x"] + 1e4).sample(frac=1, random_state=0)
    moved = FAMILIES["Cox"](other).standardize(VALUES, 365, quantity="restricted_mean").table
    close(moved.iloc[:, 1:] / 365, standardized(FAMILIES["Cox"](), "restricted_mean").table.iloc[:, 1:])


def test_a_subject_counts_once_however_its_time_is_split():
    data = DATA.assign(id=range(len(DATA)))
    pieces = sj.split_intervals(data, [0.2, 0.6], stop="time", status="event")
    split = FAMILIES["Cox"](pieces, start="start, ", id="id")
    close(standardized(split, "risk").table, standardized(FAMILIES["Cox"](), "risk").table)
    with pytest.raises(ValueError, match="several for each subject"):
        standardized(FAMILIES["Cox"](pieces, start="start, "), "risk")
    with pytest.raises(ValueError, match="'x' changes within subjects"):
        standardized(FAMILIES["Cox"](pieces.assign(x=pieces["x"] + pieces["start"]), start="start, ", id="id"), "risk")


def test_the_treated_and_a_new_table():
    fit = FAMILIES["Cox"](terms="x + z + s")
    expected = predicted(fit, DATA[DATA["s"] == 1], "risk")
    for options in ({"among": {"s": 1}}, {"among": DATA["s"] == 1}, {"data": DATA, "weights": "s"}):
        close(standardized(fit, "risk", **options).table["estimate"], expected, 1e-10)
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 77 rows"):
        found = standardized(fit, "risk", data=DATA.assign(x=DATA["x"].where(DATA["s"] == 1)).drop(columns="z"))
    close(found.table["estimate"], expected, 1e-10)


def test_a_new_table_adds_its_own_sampling_variance():
    fit, new = FAMILIES["Cox"](), DATA[:40]
    few, many = (standardized(fit, "risk", data=pd.concat([new] * copies)).table["se"] for copies in (1, 4))
    spread = [fit.predict_survival(new.assign(z=z), TIMES).estimate.var(axis=0) for z in VALUES["z"]]
    close(few**2 - many**2, np.ravel(spread) / 40 * 3 / 4)


def test_a_whole_curve_is_the_same_in_blocks(monkeypatch):
    fit = FAMILIES["Cox"](terms="x + z + s")
    whole = fit.standardize(["s"])
    assert len(whole.plot().lines) == 2 and "More times" in repr(whole)
    monkeypatch.setattr("survjax.models.results.standardizing._BLOCK_CELLS", 20_000)
    monkeypatch.setattr("survjax.models.prediction.averages._BLOCK_CELLS", 500)
    close(fit.standardize("s").table, whole.table, 1e-10)
    close(whole.compare(versus=1).loc["difference", "estimate"], -whole.compare().loc["difference", "estimate"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": "x"}, "'x' has 150 values"),
        ({"values": "y"}, "not a variable of the model"),
        ({"values": {"z": [1, 1.0]}}, "must be distinct"),
        ({"values": {"z": [1, np.nan]}}, "none missing"),
        ({"times": -1}, "not negative"),
        ({"times": None, "quantity": "restricted_mean"}, "needs a time"),
        ({"weights": "w"}, "go with data="),
        ({"among": {"z": 7}}, "No row has 7"),
        ({"among": [True]}, "each of the 150 rows"),
        ({"cause": 1}, "one kind of event"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        FAMILIES["Cox"]().standardize(**{"values": VALUES, "times": 1} | arguments)


def test_an_aliased_effect_is_refused_and_late_times_are_noted():
    with pytest.warns(sj.SurvjaxWarning, match="aliased"):
        fit = FAMILIES["Cox"](DATA.assign(z=DATA["x"]))
    with pytest.raises(ValueError, match="aliased"):
        fit.standardize(VALUES, 1)
    with pytest.warns(sj.SurvjaxWarning, match="later values are NaN"):
        FAMILIES["Cox"]().standardize(VALUES, 100)
    with pytest.raises(ValueError, match="ignore the other causes"):
        FAMILIES["Cause-specific"]()[1].standardize(VALUES, 1)

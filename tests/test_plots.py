"""Each plot draws its result's own numbers, takes the usual options, and does not mislead."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import survjax as sj
from survjax.plots.ratios import ratio_ticks
from tests.helpers import close, small, trial

DATA = trial().assign(cause=lambda d: d["status"] * (1 + d.index % 2))


@pytest.fixture(scope="module")
def fit():
    return sj.coxph("Surv(time, status) ~ age + karno", DATA)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()
    pyplot.close("all")


def drawn(ax, line):
    return ax.lines[line].get_ydata()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_chosen_times_are_points_named_by_their_covariates(fit, ax):
    curves = fit.predict_survival({"age": 60, "karno": [40, 80]}, [200, 30])
    assert curves.plot(ax) is ax and legend(ax) == ["karno=40", "karno=80"]
    close(drawn(ax, 1), curves.estimate[1, ::-1])
    assert ax.lines[0].get_drawstyle() == "default" and ax.lines[0].get_marker() == "o"


def test_curves_end_with_their_stratum_and_many_get_no_bands(ax):
    rows = DATA.drop_duplicates(["celltype", "trt"])
    sj.coxph("Surv(time, status) ~ age + strata(celltype)", DATA).predict_survival(rows).plot(ax)
    ends = DATA.groupby("celltype", observed=True)["time"].max()[rows["celltype"]]
    assert [line.get_xdata()[-1] for line in ax.lines] == list(ends) and not ax.collections


def test_kaplan_meier(ax):
    km = sj.kaplan_meier("Surv(t, e) ~ g", small().replace({"a": r"$\oops$"}))
    km.plot(ax, False, at_risk=[0, 5, 10], medians=True, p_value=True)
    assert [line.get_xdata()[-1] for line in ax.lines] == [11, 12, 14]
    assert len({line.get_linestyle() for line in ax.lines}) == 3
    counts = [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()]
    assert counts == list(km.summary([0, 5, 10])["n_at_risk"]) and list(ax.get_xticks()) == [0, 5, 10]
    assert list(ax.collections[1].get_offsets()[:, 0]) == [5, 8, 12]
    assert f"Log-rank p = {km.logrank().p_value:.3f}" in [text.get_text() for text in ax.texts]


def test_labels_by_value_and_mistaken_options(ax):
    km = sj.kaplan_meier("Surv(time, status) ~ trt", DATA)
    assert legend(km.plot(ax, labels={2: "Test", "trt=1": "Standard"})) == ["Standard", "Test"]
    sj.kaplan_meier("Surv(time, status) ~ 1", DATA).plot(ax)
    assert len({text.xyann[1] for text in ax.texts}) == 4  # a heading, and a row of its own for each curve
    for labels in ({"trt=3": "Other"}, ["a", "b", "c"]):
        with pytest.raises(ValueError, match="do not match the lines"):
            km.plot(labels=labels)
    with pytest.raises(TypeError, match="no option 'ci'"):
        km.plot(ci=False)


def test_incidences_of_all_groups_or_stacked(ax):
    sj.aalen_johansen("Surv(time, cause) ~ trt", DATA).plot(ax, p_value=True)
    assert legend(ax) == ["cause 1: trt=1", "cause 1: trt=2", "cause 2: trt=1", "cause 2: trt=2"]
    found = sj.aalen_johansen("Surv(t, cause) ~ 1", small()[:11])
    top = found.plot().collections[-1].get_paths()[0].vertices[:, 1].max()
    close(top, 1 - found.predict_survival(99).estimate)


def test_forest(ax):
    fit = sj.competing_risks("Surv(time, cause) ~ karno + relevel(factor(trt), 2)", DATA)
    close(fit.plot(ax, labels={"karno": "Score"}).lines[1].get_xdata(), np.exp(fit.coef))
    assert [label.get_text().strip() for label in ax.get_yticklabels()][:5] == ["Cause 1", "Score", "trt", "1", "2"]
    assert [text.get_text() for text in ax.texts].count("reference") == 2


@pytest.mark.parametrize("low, high", [(1.2, 1.9), (0.96, 0.98), (2, 300), (1e-6, 0.5), (0.4, 1), (1, 1.001)])
def test_ratios_have_ticks_on_both_sides_of_one(low, high):
    ticks = ratio_ticks(low, high)
    assert 0 < ticks[0] < 1 < ticks[-1] and ticks[0] <= low and ticks[-1] >= high and len(ticks) < 10


def test_schoenfeld(fit, ax):
    close(drawn(fit.plot_schoenfeld("karno", ax), 0), fit.residuals("scaled_schoenfeld")["karno"])
    assert ax.get_title().endswith(f"p = {fit.test_proportional_hazards()['p_value']['karno']:.1e}")
    assert all(len(label.get_text().rstrip("0")) <= 2 for label in ax.get_xticklabels())
    assert [own.get_title().split()[0] for own in fit.plot_schoenfeld()] == ["age", "karno"]


def test_risk_groups_with_their_observed_curves(fit, ax):
    fit.plot_risk_groups(2, ax)
    high = DATA[fit.predict_linear() > fit.predict_linear().median()]
    times = ax.lines[3].get_xdata()
    close(drawn(ax, 3), sj.kaplan_meier("Surv(time, status) ~ 1", high).predict_survival(times).estimate)
    assert drawn(ax, 1)[40] < drawn(ax, 0)[40] and times[-1] <= high["time"].max()


def test_shrunken_curves_lie_closer_together(fit, ax):
    fit.cross_validate().plot_survival(ax=ax)
    assert 0 < drawn(ax, 3)[40] - drawn(ax, 5)[40] < drawn(ax, 0)[40] - drawn(ax, 2)[40]


def validated(fit):
    return fit.validate(None, [30, 90], measures=["auc", "brier", "ipa", "observed_expected"])


def path():
    return sj.coxnet("Surv(time, status) ~ age + karno", DATA, folds=3)


def residual_process(fit, **options):
    test = sj.rank_aft("Surv(time, status) ~ age + karno", DATA).goodness_of_fit()
    return np.abs(drawn(test.plot(**options), -1)).max(), test.table.loc[test.covariate, "statistic"]


def parametric(fit, **options):
    own = sj.survreg("Surv(time, status) ~ trt", DATA)
    line = own.plot_fit("trt", **options).lines[2]
    return line.get_ydata(), own.predict_survival({"trt": 1}, line.get_xdata()).estimate


PLOTS = {
    "variation": lambda fit, **o: (drawn(fit.explained_variation().plot(**o), 2)[-1], fit.explained_variation().V),
    "shrinkage": lambda fit, **o: (drawn(fit.cross_validate().plot(**o), 0).max(), fit.loglik),
    "term": lambda fit, **o: (
        drawn(fit.plot_term("age", versus=81, **o), 0)[0],
        np.exp(fit.coef["age"] * (34.68 - 81)),
    ),
    "auc": lambda fit, **o: (drawn(validated(fit).plot("auc", **o), 0), validated(fit).table["estimate"][:2]),
    "calibration": lambda fit, **o: (
        drawn(validated(fit).plot_calibration(90, **o), 0),
        validated(fit).calibration_curve(90)["observed"],
    ),
    "decision": lambda fit, **o: (
        drawn(validated(fit).plot_decision_curve(30, thresholds=[0.1, 0.3], **o), 0),
        validated(fit).net_benefit([0.1, 0.3])["estimate"][:2],
    ),
    "path": lambda fit, **o: (drawn(path().plot(**o), 0), path().coef_path["karno"] * DATA["karno"].std(ddof=0)),
    "cvl": lambda fit, **o: (drawn(path().plot_cvl(**o), 0), path().table["cvl"]),
    "process": residual_process,
    "parametric": parametric,
}


@pytest.mark.parametrize("name", PLOTS)
def test_the_numbers_and_the_options(name, fit, ax):
    close(*PLOTS[name](fit, ax=ax, color="purple", lw=3, title="Mine", xlabel="Days"))
    assert (ax.get_title(), ax.get_xlabel()) == ("Mine", "Days")
    assert any((line.get_color(), line.get_linewidth()) == ("purple", 3) for line in ax.lines)

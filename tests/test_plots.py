"""Each plot draws its result's own numbers, takes the usual options, and does not mislead."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import survjax as sj
from survjax.plots.diagnostics import _round_ticks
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


def cells(ax):
    return [text.get_text() for text in ax.texts if text.get_text()[:1].isdigit()]


def test_events_and_censorings_so_far(ax):
    times, groups = [0, 100, 231], [rows for _, rows in DATA.groupby("trt")]

    def expected(*kinds):
        so_far = [(g, t, [str(((g["time"] <= t) & kind(g)).sum()) for kind in kinds]) for g in groups for t in times]
        return [f"{(g['time'] >= t).sum()} ({'; '.join(counts)})" for g, t, counts in so_far]

    km = sj.kaplan_meier("Surv(time, status) ~ trt", DATA)
    both = km.plot(at_risk=times, counts=["events", "censored"], xlim=(0, 300))
    assert cells(both) == expected(lambda g: g["status"] == 1, lambda g: g["status"] == 0)
    assert "(events; censored)" in [text.get_text() for text in both.texts]
    assert_legible(*km.plot(both, at_risk=times, xlim=(0, 300)).texts)
    assert_legible(*km.plot(counts=["events", "censored"], figsize=(4, 4)).texts)
    incidence = sj.aalen_johansen("Surv(time, cause) ~ trt", DATA)
    assert cells(incidence.plot(ax, cause=2, at_risk=times, counts="events")) == expected(lambda g: g["cause"] == 2)
    assert ax.get_ylabel() == "Cumulative incidence of cause 2"
    for wrong, message in ({"counts": True}, "'events', 'censored'"), ({"counts": "events", "at_risk": False}, "table"):
        with pytest.raises(ValueError, match=message):
            km.plot(**wrong)


def test_a_subject_in_several_rows_is_censored_once(ax):
    rows = {"start": [0, 2, 0, 2], "stop": [2, 5, 2, 4], "e": [0, 0, 0, 1], "who": [1, 1, 2, 3]}
    km = sj.kaplan_meier("Surv(start, stop, e) ~ 1", rows, cluster="who")
    assert cells(km.plot(ax, at_risk=[3, 5], counts="censored")) == ["2 (1)", "1 (2)"]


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
    close(top, 1 - found.predict_survival(12).estimate)


def test_incidences_are_renamed_by_parts_and_differ_in_grey(ax):
    found = sj.aalen_johansen("Surv(time, cause) ~ trt", DATA)
    found.plot(ax, labels={1: "Old", "cause 2": "Death", "cause 1: trt=2": "Whole"})
    assert legend(ax) == ["cause 1: Old", "Whole", "Death: Old", "Death: trt=2"]
    assert "Old" in [text.get_text() for text in ax.texts]
    lines = sj.aalen_johansen("Surv(time, cause) ~ celltype", DATA).plot().lines
    assert len({(line.get_linestyle(), line.get_linewidth()) for line in lines}) == 8


def test_one_minus_survival(ax):
    km = sj.kaplan_meier("Surv(t, e) ~ 1", small()[:11])
    curves, band = km.predict_survival(), km.plot(ax, incidence=True).collections[0].get_paths()[0].vertices
    close(drawn(ax, 0)[: len(curves.times)], 1 - curves.estimate[0])
    close(band[:, 1].max(), 1 - np.nanmin(curves.lower))
    assert ax.get_ylabel() == "Cumulative incidence"


LONG = DATA.assign(kind=DATA["celltype"].astype(str) + " carcinoma, confirmed by central review")


def assert_legible(*artists):
    """All are on the page, and none is on another."""
    figure = artists[0].figure
    figure.draw_without_rendering()
    boxes = [artist.get_window_extent() for artist in artists]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.parametrize("font", [10, 16])
def test_tables_and_forests_fit_a_plain_grid(fit, font):
    with pyplot.rc_context({"font.size": font}):
        top, bottom = Figure((0.7 * font, 0.8 * font)).subplots(2)
        sj.kaplan_meier("Surv(time, status) ~ celltype", DATA).plot(top)
        fit.plot(bottom)
        assert_legible(top, top.xaxis.label, *top.texts, bottom, *bottom.texts)
        top.figure.tight_layout()
        assert_legible(top, top.xaxis.label, *top.texts, bottom, *bottom.texts)


def test_chosen_margins_are_kept(fit):
    own = Figure().subplots(gridspec_kw={"left": 0.4})
    other = Figure().subplots()
    other.figure.subplots_adjust(left=0.4)
    close([fit.plot(axes).get_position().x0 for axes in (own, other)], [0.4, 0.4])


def test_long_names_leave_the_curves_their_room(ax):
    km = sj.kaplan_meier("Surv(time, status) ~ kind", LONG)
    for own in km.plot(), sj.coxph("Surv(time, status) ~ kind", LONG).plot():
        assert_legible(own, *own.texts)
        assert own.bbox.width > 2.7 * own.figure.dpi
    narrow = km.plot(figsize=(6, 4))
    assert narrow.figure.get_figwidth() == 6 and not narrow.get_legend().get_visible() and len(narrow.artists) == 4
    assert km.plot(figsize=(6, 4), legend=True).get_legend().get_visible()
    causes = sj.aalen_johansen("Surv(time, cause) ~ kind", LONG).plot()
    assert_legible(causes, causes.get_legend())


def test_wide_counts_get_fewer_ticks(ax):
    km = sj.kaplan_meier("Surv(time, status) ~ 1", DATA, np.full(len(DATA), 10**6))
    assert_legible(*km.plot(figsize=(4, 3), xlim=(0, 8)).texts)


def test_the_p_value_keeps_off_the_curves_and_the_title(ax):
    sj.kaplan_meier("Surv(time, status) ~ celltype", DATA).plot(ax, p_value=True, title="A long title " * 4)
    assert_legible(ax, ax.title, next(text for text in ax.texts if text.get_text() == "Log-rank p < 0.001"))


def test_an_overlay_respects_the_legend_option(fit, ax):
    assert fit.plot_risk_groups(2, ax, legend=False).get_legend() is None
    own = fit.plot_risk_groups(2, legend="outside")
    assert_legible(own, own.get_legend())


def test_a_cut_interval_ends_in_an_arrow(fit, ax):
    arrows = {line.get_marker(): line.get_xydata().tolist() for line in fit.plot(ax, xlim=(0.97, 1.005)).lines[3:]}
    assert arrows == {"<": [[0.97, -1]], ">": [[1.005, 0]]}
    assert len(fit.plot().lines) == 3


def test_schoenfeld_panels_with_long_names_and_a_sparse_tail(ax):
    assert_legible(*(own.title for own in sj.coxph("Surv(time, status) ~ kind", LONG).plot_schoenfeld()))
    ticks, _ = _round_ticks(np.array([0, 10, 15.7, 15.8, 15.9, 17]), np.array([0, 0.75, 0.8, 0.9, 0.99, 1]))
    assert len(ticks) == 4 and ticks.max() < 10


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
    panel = fit.plot_schoenfeld()
    assert [own.get_title().split()[0] for own in panel] == ["age", "karno"]
    assert panel[0].figure.get_suptitle().endswith(f"{fit.test_proportional_hazards()['p_value']['GLOBAL']:.1e}")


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

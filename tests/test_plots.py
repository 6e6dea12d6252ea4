"""Each plot draws its result's own numbers on the axes that it is given."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import survjax as sj
from tests.helpers import close, small, table


@pytest.fixture(scope="module")
def fit():
    return sj.coxph("Surv(time, status) ~ age + karno", table("veteran"))


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def drawn(ax, line):
    return ax.lines[line].get_ydata()


def test_curves(fit, ax):
    curves = fit.predict_survival(table("veteran")[:2], [200, 30])
    assert curves.plot(ax) is ax and len(ax.collections) == 2
    close(drawn(ax, 1), curves.estimate[1, ::-1])


def test_kaplan_meier_takes_labels_as_text(ax):
    sj.kaplan_meier("Surv(t, e) ~ g", small().replace({"a": r"$\oops$"})).plot(ax)
    assert [line.get_xdata()[-1] for line in ax.lines] == [11, 12, 14]


def test_forest(fit, ax):
    close(fit.plot(ax).lines[1].get_xdata(), np.exp(fit.coef))


def test_schoenfeld(fit, ax):
    close(drawn(fit.plot_schoenfeld("karno", ax), 0), fit.residuals("scaled_schoenfeld")["karno"])


def test_variation(fit, ax):
    close(drawn(fit.explained_variation().plot(ax), 2)[-1], fit.explained_variation().V)


def test_risk_groups(fit, ax):
    assert (np.diff([line.get_ydata()[40] for line in fit.plot_risk_groups(ax=ax).lines]) < 0).tolist() == [True] * 4


def test_shrinkage(fit, ax):
    close(drawn(fit.cross_validate().plot(ax), 0).max(), fit.loglik)


def test_shrunken_curves_lie_closer_together(fit, ax):
    fit.cross_validate().plot_survival(ax=ax)
    assert 0 < drawn(ax, 3)[40] - drawn(ax, 5)[40] < drawn(ax, 0)[40] - drawn(ax, 2)[40]


def test_residual_process(ax):
    test = sj.rank_aft("Surv(time, status) ~ age + karno", table("veteran")).goodness_of_fit()
    close(np.abs(drawn(test.plot(ax), -1)).max(), test.table.loc[test.covariate, "statistic"])


def test_stacked_incidence(ax):
    found = sj.aalen_johansen("Surv(t, cause) ~ 1", small()[:11])
    top = found.plot(ax).collections[-1].get_paths()[0].vertices[:, 1].max()
    close(top, 1 - found.predict_survival(99).estimate)

"""Paired differences, plots of means, and designs that share a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import survjax as sj
from survjax import core
from survjax.studies import StudyError, grid
from survjax.studies.performance import MEASURES
from tests.helpers import close


def two_means(key, design):
    x = design["mu"] + jax.random.normal(key, (20,))
    found = {"all.b": x.mean(), "all.se": x.std(ddof=1) / 20**0.5, "all.status": 0}
    return found | {
        "most.b": x[:14].mean() + 0.1,
        "most.se": x[:14].std(ddof=1) / 4,
        "most.status": x[19] > design["top"],
    }


def run(function, designs, replicates, **options):
    return sj.studies.run(function, designs, replicates, progress=False, **options)


@pytest.fixture(scope="module")
def repeated():
    return run(two_means, grid(mu=[0.3] * 300, top=99.0), 400)


@pytest.fixture(scope="module")
def result():
    with pytest.warns(sj.SurvjaxWarning, match="replicates failed"):
        yield run(two_means, grid(mu=[0, 0.3, 1], top=[1.5, 99.0], lower=["a", "$b$"]), 50)
    pyplot.close("all")


def test_a_difference_of_means_is_a_paired_t_tests_among_replicates_in_which_neither_failed(result):
    row, values = result.compare("all.b", "most.b").iloc[8], result.values(8).query("not failed")
    test = stats.ttest_rel(values["all.b"], values["most.b"])
    close(row[["first", "second"]], values[["all.b", "most.b"]].mean())
    close(row["difference"] / row["mcse"], test.statistic)
    assert row["failed"] == 50 - len(values) > 0 and row["design_lower"] == "a"


@pytest.mark.parametrize("measure", MEASURES)
def test_a_measures_difference_varies_as_its_monte_carlo_error_says(repeated, measure):
    found = repeated.compare("all.b", "most.b", measure, se="se", truth="mu")
    each = repeated.performance("b", "se", "mu")[measure].to_numpy().reshape(-1, 2)
    close(found[["first", "second"]], each)
    close(found["mcse"].mean(), found["difference"].std(), 0.12)
    assert (
        0.91
        < found["difference"].pipe(lambda d: (found["lower"] < d.mean()) & (d.mean() < found["upper"])).mean()
        < 0.99
    )


def test_what_compare_refuses(result):
    for arguments, options, message in [
        (("all.b", "b"), {}, "no statistic 'b'"),
        (("all.b", "most.b", "coverage"), {}, "needs standard errors"),
        (("all.b", "most.b", "mse"), {}, "needs the true value"),
        (("all.b", "most.b", "rmse"), {}, "measure must be"),
        (("all.b", "most.b"), {"truth": "mu"}, "Means use no"),
    ]:
        with pytest.raises(StudyError, match=message):
            result.compare(*arguments, **options)


def test_means_in_panels(result):
    axes = result.plot("b", "mu", panels=["top", "lower"], title="Means")
    assert axes.shape == (2, 2) and axes[1, 1].get_title() == r"top = 99, lower = \$b\$"
    expected = result.table.query("top == 99 and lower == 'a' and statistic == 'most.b'")
    line, _, (bars,) = axes[1, 0].containers[1]
    close(line.get_ydata(), expected["mean"])
    close(np.diff(np.array(bars.get_segments())[:, :, 1]), 3.92 * expected["mcse"])
    assert [text.get_text() for text in axes[0, 1].get_legend().get_texts()] == ["all", "most"]
    assert axes[0, 0].get_legend() is None and axes[0, 0].get_ylim() == axes[1, 1].get_ylim()
    assert len(result.plot(["all.b", "all.se"], "mu").containers) == 8
    assert result.plot_performance("bias", "mu", "b", truth="mu", panels="method").shape == (2,)
    for options, message in (({"panels": "mu"}, "other than 'mu'"), ({"panels": "n"}, "panels must be one of")):
        with pytest.raises(StudyError, match=message):
            result.plot("b", "mu", **options)


def test_traced_sizes_share_one_program_and_give_the_numbers_of_separate_ones(tmp_path):
    sizes = []

    def simulate(key, design):
        sizes.append(size := design.get("n_max", design["n"]))
        time, present = jax.random.exponential(key, (size,)), jnp.arange(size) < design["n"]
        seen = core.cut_trial(jnp.zeros(size), time, jnp.ones(size), present, events=design["events"])
        return {"date": seen.date, "size": seen.weights.sum() + design["shift"]}

    designs = grid(n=[10, 30], events=[2, 5], shift=0.5)
    shared = run(simulate, designs, 20, traced=["n", "events"], out=tmp_path)
    assert sizes == [30, 30] and sj.studies.load(tmp_path).designs == tuple(designs)
    close(shared.table["mean"], run(simulate, designs, 20).table["mean"], 1e-12)


def test_what_cannot_be_traced():
    def simulate(key, design):
        return {"x": jax.random.normal(key, (design["n"],)).mean()}

    for designs, message in [
        ({"m": 1}, "not every design"),
        ({"n": "a"}, "is for integers"),
        ({"n": 2, "n_max": 3}, "Rename"),
        ({"n": 2}, r"use design\['n_max'\]"),
    ]:
        with pytest.raises(StudyError, match=message):
            run(simulate, designs, 2, traced="n")

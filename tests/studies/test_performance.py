import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import survjax as sj
from survjax import core, studies
from survjax.studies import StudyError
from tests.helpers import close


def two_methods(key, design):
    x = design["mu"] + jax.random.normal(key, (design["n"],))
    se, fails = x.std(ddof=1) / design["n"] ** 0.5, x[0] > design["mu"] + 1
    first = {"first.b": jnp.where(fails, jnp.nan, x[0]), "first.se": 1.0, "first.status": x[0] < design["mu"] - 1}
    return {"mean.b": x.mean() + 0.1, "mean.se": se, "mean.status": 0, **first}


@pytest.fixture(scope="module")
def result():
    with pytest.warns(sj.SurvjaxWarning, match="replicates failed"):
        return sj.studies.run(two_methods, sj.studies.grid(n=25, mu=[0] + [0.3] * 200), 400, progress=False)


def test_a_grid():
    assert sj.studies.grid(n=np.array([1, 2]), law="ab", b=(0, 0.5))[1:3] == [
        {"n": 1, "law": "ab", "b": 0.5},
        {"n": 2, "law": "ab", "b": 0.0},
    ]
    with pytest.raises(StudyError, match="'n' has no values"):
        sj.studies.grid(n=[])


def test_the_measures_have_their_known_values_and_their_stated_errors(result):
    table = result.performance("mean.b", "mean.se", "mu")[1:]
    covers = stats.nct(24, 0.5).cdf([-1.96, 1.96]) @ [-1, 1]
    known = {"bias": 0.1, "empirical_se": 0.2, "model_se": 0.2, "se_error": 0, "mse": 0.05, "coverage": covers}
    for name, value in (known | {"power": stats.nct(24, 2).sf(1.96)}).items():
        assert abs(table[name].mean() - value) < 0.3 * table[f"{name}_mcse"].mean(), name
        close(table[name].std(), table[f"{name}_mcse"].mean(), 0.15)


def test_one_methods_failure_discards_no_other(result):
    table = result.performance("b", "se", truth={"mean": "mu", "first": lambda design: design["mu"]}).set_index(
        "method"
    )
    assert not table.loc["mean", "failed"].any()
    close(table.loc["first", "failed"].mean() / 400, 2 * stats.norm.sf(1), 0.02)
    failed = result.table.groupby("statistic")["failed"].sum()
    assert failed["mean.b"] == 0 and failed["first.se"] == table.loc["first", "failed"].sum() == result.n_failed
    assert result.performance(["mean.b", "first.b"], truth=0)["coverage"].isna().all()


@pytest.mark.parametrize(
    "arguments, message",
    [(("c",), "no statistic 'c'"), (("b", "se", "beta"), "truth='beta'"), ((["mean.b"], []), "one se")],
)
def test_mistakes(result, arguments, message):
    with pytest.raises(StudyError, match=message):
        result.performance(*arguments)


def test_the_figures(result):
    ax = result.plot_performance("coverage", "mu", "b", "se", "mu")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["mean", "first"]
    covers, misses = (len(lines.get_segments()) for lines in result.plot_zip(0, "mean.b", "mean.se", 0).collections)
    close(covers / (covers + misses), result.performance("mean.b", "mean.se", 0)["coverage"][0])
    pyplot.close("all")


def test_a_baseline_is_one_value_of_a_grid():
    law = core.Weibull(2.0, 3.0)
    assert studies.grid(law=law, n=[1, 2]) == [{"law": law, "n": 1}, {"law": law, "n": 2}]


def test_a_design_is_named_by_its_number_and_a_study_by_its_folder(tmp_path):
    result = studies.run(lambda key, design: {"b": jax.random.normal(key)}, {"n": 1}, 3)
    with pytest.raises(TypeError, match="design's number"):
        result.values({"n": 1})
    with pytest.raises(studies.StudyError, match="There is no study in"):
        studies.load(tmp_path / "absent")

import pickle

import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, reference, simulated, trial

DATA, MODEL = trial(), "Surv(start, time, status) ~ karno + age + strata(trt)"


def test_groups_are_rs_with_weights_strata_late_entry_and_clusters():
    expected = np.array([found for _, found in sorted(reference("many")["by_group"].items())])
    plain = sj.coxph_by(MODEL, DATA, "celltype", weights="w")
    robust = sj.coxph_by(MODEL, DATA, "celltype", weights="w", cluster="family", correction="none")
    order = np.argsort(plain.groups.astype(str))
    close(np.stack([plain.coef, plain.se, robust.se], axis=1)[order], expected)


@pytest.mark.parametrize("options", [{}, {"ties": "breslow", "ridge": 3.0}, {"cluster": "c", "correction": "cr1p"}])
def test_each_group_is_a_whole_fit_of_its_own_rows(options):
    data, model = simulated(700, digits=1), "Surv(time, event) ~ x0 + offset(x1) + strata(s)"
    data = data.assign(g=np.resize(list("abbbccccccccccc"), 700), c=np.arange(700) // 2)
    data["s"] = data["c"] % 2 + (data["g"] == "b")  # so that no group has every stratum
    fits = pickle.loads(pickle.dumps(sj.coxph_by(model, data, "g", **options)))
    assert list(fits) == ["a", "b", "c"] and not len(fits.failed) and "3 groups, 0 with faults" in repr(fits)
    for group, rows in data.groupby("g"):
        own, alone = fits[group], sj.coxph(model, rows, **options)
        close(fits.summary().loc[group], alone.summary())
        close(fits.table.loc[group, ["n", "events", "loglik"]], [alone.n, alone.n_events, alone.loglik])
        close(own.tests(), alone.tests())
        close(own.predict_survival(rows[:3], [0.5]).upper, alone.predict_survival(rows[:3], [0.5]).upper)
        assert own.residuals().index.equals(rows.index) and repr(own) == repr(alone)


def test_a_group_that_fails_gets_its_reason_and_spoils_no_other():
    data = simulated(300).assign(g=np.arange(300) // 50, level=np.resize(list("abc"), 300))
    data.loc[data["g"] == 1, "event"] = False
    data.loc[data["g"] == 2, "x0"] = np.nan
    data.loc[(data["g"] == 3) & (data["level"] == "a"), "level"] = "b"
    data.loc[(data["g"] == 4) & (data["level"] == "c"), "event"] = False
    model = "Surv(time, event) ~ x0 + level"
    with pytest.warns(sj.SurvjaxWarning, match="Dropped|.failed says why"):
        fits = sj.coxph_by(model, data, "g")
    b, c = map(repr, fits.coef.columns[1:])
    assert fits.failed.to_dict() == {
        1: "no events",
        2: "no rows",
        3: f"{b}, {c} cannot be estimated",
        4: f"infinite coefficient of {c}",
    }
    close(fits.coef.loc[[0, 5]], [sj.coxph(model, data[data["g"] == g]).coef for g in (0, 5)])
    close(fits.se.loc[3], [sj.coxph(model, data[data["g"] == 3]).se["x0"], np.nan, np.nan])
    assert fits.coef.loc[[1, 2]].isna().all(axis=None) and np.isinf(fits.se.iloc[4, 2])
    assert repr(fits[3]) == repr(sj.coxph(model, data[data["g"] == 3]))
    with pytest.raises(ValueError, match="never saw"):
        fits[3].predict_survival(data[:1], 0.5)
    with pytest.raises(ValueError, match="has no fit: no events"):
        fits[1]
    with pytest.raises(KeyError, match="no group 9"):
        fits[9]


def test_groups_by_several_columns_or_by_labels_with_gaps():
    model = "Surv(time, status) ~ karno"
    fits = sj.coxph_by(model, DATA, ["trt", "prior"])
    close(fits[2, 10].coef, sj.coxph(model, DATA.query("trt == 2 and prior == 10")).coef)
    assert fits.summary().index.names == ["trt", "prior", "term"]
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 68 rows"):
        one = sj.coxph_by(model, DATA, np.where(DATA["trt"] == 1, 1, np.nan))
    close(one.coef, sj.coxph(model, DATA[DATA["trt"] == 1]).coef)
    for call, message in [
        (lambda: sj.coxph_by(model, DATA, "centre"), "no column 'centre'"),
        (lambda: sj.coxph_by(model, DATA, "trt", "exact"), "no exact ties"),
        (lambda: sj.coxph_by(f"{model} + frailty(family)", DATA, "trt"), "does not take a frailty"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

"""What a user of R is likely to write: it works as there, or the message says what to write."""

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.frames.frame import build_frame
from tests.helpers import small

DATA = small()
VETERAN = sj.datasets.load("veteran")


def test_pmin_and_pmax_skip_missing_values_only_if_told_to():
    table = pd.DataFrame({"a": [1, np.nan, 5, np.nan], "b": [2, 3, 4, np.nan], "e": 1})
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 1 row"):
        frame = build_frame("Surv(pmin(a, b, na.rm=TRUE), e) ~ pmax(a, b, na.rm=T)", table)
    assert frame.time.tolist() == [1, 3, 4]
    assert frame.X[:, 0].tolist() == [2, 3, 5]
    for call in "pmin(a, b)", "pmin(a, b, na.rm=FALSE)":
        with pytest.warns(sj.SurvjaxWarning, match="Dropped 2 rows"):
            assert build_frame(f"Surv({call}, e) ~ 1", table).time.tolist() == [1, 4]


@pytest.mark.parametrize(
    "term, cure",
    [
        ("survival::strata(s)", "names no package. Take out each ::"),
        ("(1 | s)", r"frailty\(g"),
        ("interaction(s, e)", r"Write factor\(a\)"),
        ("rcs(s, 3)", "too few distinct values"),
        ("rcs(ifelse(s == 1, 'a', 'b'), 3)", "needs numbers"),
    ],
)
def test_a_term_that_cannot_be_read_names_its_cure(term, cure):
    with pytest.raises(ValueError, match=cure):
        sj.coxph(f"Surv(t, e) ~ x + {term}", DATA)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_blank_outcomes_are_not_taken_for_censored_in_silence():
    table = DATA.assign(cause=pd.Series(np.where(DATA["s"], "a", "b")).where(DATA["e"] == 1))
    with pytest.raises(ValueError, match="censored=None does not make those censored"):
        sj.aalen_johansen("Surv(t, cause) ~ 1", table, censored=None)
    with pytest.raises(ValueError, match="is empty are dropped"):
        sj.aalen_johansen("Surv(t, cause) ~ 1", table.fillna({"cause": ""}), censored="")
    with pytest.raises(ValueError, match="censored=None does not make those censored"):
        sj.multistate("Surv(t, cause) ~ 1", table.reset_index(), "index", censored=None)


def test_recurrent_rows_are_not_standardised_as_subjects():
    rng = np.random.default_rng(0)
    edges = np.cumsum(rng.exponential(size=(30, 4)), axis=1) * [0, 1, 1, 1]
    rows = pd.DataFrame({"start": edges[:, :-1].ravel(), "stop": edges[:, 1:].ravel(), "e": np.tile([1, 1, 0], 30)})
    fit = sj.coxph("Surv(start, stop, e) ~ arm", rows.assign(arm=rows.index // 3 % 2))
    with pytest.raises(ValueError, match="several for each subject"):
        fit.standardize("arm", [1.0])


def test_a_ratio_under_an_interaction_asks_for_the_other_variable_alone():
    fit = sj.coxph("Surv(time, status) ~ trt * karno", VETERAN)
    with pytest.raises(ValueError, match="depends on the value of 'karno', through"):
        fit.hazard_ratio("trt")


def test_messages_about_several_subjects_are_grammatical():
    subjects = pd.DataFrame({"id": [1, 2], "end": [-1, -2]})
    with pytest.raises(ValueError, match="Each of the subjects 1, 2 has its 'end' before"):
        sj.merge_timeline(subjects, "id", "end")

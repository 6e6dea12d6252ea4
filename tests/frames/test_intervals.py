import numpy as np
import pandas as pd
import pytest

import survjax as sj


def visits(**changes):
    columns = {"id": list("baab"), "day": [0, 4, 0, 2], "end": [3, 9, 9, 3], "fate": ["alive", "died", "died", "alive"]}
    return pd.DataFrame(columns | {"level": [np.nan, np.nan, 1.5, 2.5]} | changes)


def intervals(table, **options):
    return sj.visits_to_intervals(table, "id", "day", "end", "fate", **{"censored": "alive"} | options)


def test_values_are_carried_forward_within_a_subject_and_split_at_cuts():
    found = intervals(visits(), cuts=[4, 6]).fillna(-1)
    assert found[["id", "start", "stop", "fate", "level"]].to_numpy().tolist() == [
        ["a", 0, 4, "alive", 1.5],
        ["a", 4, 6, "alive", 1.5],
        ["a", 6, 9, "died", 1.5],
        ["b", 0, 2, "alive", -1],
        ["b", 2, 3, "alive", 2.5],
    ]


def test_the_outcome_may_be_given_once():
    once = visits(end=[3, None, 9, None], fate=["alive", None, "died", None])
    assert intervals(once)[["stop", "fate"]].equals(intervals(visits())[["stop", "fate"]])


@pytest.mark.parametrize(
    "table, options, message",
    [
        (visits(fate=["alive", "died", "left", "alive"]), {}, "Subject 'a' has conflicting values of 'fate'"),
        (visits(end=[3, 9, 9, 4]), {}, "Subject 'b' has conflicting values of 'end'"),
        (visits(day=[0, 0, 0, 2]), {}, "Subject 'a' has two visits"),
        (visits(start=0), {}, "already has a column 'start'"),
        (visits(), {"censored": 0}, "censored="),
    ],
)
def test_faults_name_the_subject(table, options, message):
    with pytest.raises(ValueError, match=message):
        intervals(table, **options)


def test_a_visit_after_the_end_is_dropped_with_a_warning():
    with pytest.warns(sj.SurvjaxWarning, match="1 visit at or after the end.*subject 'a'"):
        found = intervals(visits(day=[0, 12, 0, 2]))
    assert found.loc[0, ["start", "stop", "fate"]].tolist() == [0, 9, "died"]


def test_a_status_coded_1_and_2_is_refused():
    with pytest.raises(ValueError, match="never 0"):
        intervals(visits(fate=[1, 2, 2, 1]), censored=0)

import numpy as np
import pandas as pd
import polars as pl
import pytest

import survjax as sj
from tests.helpers import close, reference, table

SUBJECTS = pd.DataFrame({"id": ["b", "a"], "entry": [2, 0], "end": [10, 6], "dead": [1, 0], "x": [5.0, 7.0]})
LABS = pd.DataFrame({"id": list("bbbbbaaz"), "day": [0, 1, 4, 4, 10, 3, 9, 1], "x": [1, 2, 3, 4, 8, 9, 6, 0]})
LOST = "ignore:Some records are left out"


@pytest.mark.filterwarnings(LOST)
def test_equals_tmerge():
    visits, expected = table("pbcseq"), reference("states")["tmerge"]
    labs, subjects = (
        visits.assign(day=visits["day"] - 100),
        visits.drop_duplicates("id").rename(columns={"status": "dead"}),
    )
    ascites = labs.query("ascites == 1"), "day"
    found = sj.merge_timeline(
        subjects[["id", "age", "futime", "dead"]],
        "id",
        "futime",
        "dead",
        measurements=(labs[["id", "day", "chol", "platelet"]].sample(frac=1, random_state=0), "day"),
        counts={"before": ascites},
        events={"ascites": ascites},
    ).rename(columns={"start": "tstart", "stop": "tstop"})[list(expected["some"])]
    assert len(found) == expected["rows"]
    close(found.query("id < 25"), pd.DataFrame(expected["some"]))
    close(found.mul(found["tstop"], axis=0).sum(), expected["sums"], 1e-10)


def test_every_record_is_accounted_for():
    with pytest.warns(sj.SurvjaxWarning, match="of 'x', 1 of no known subject, 1 after the end, 1 that a later one"):
        rows = sj.merge_timeline(SUBJECTS, "id", "end", "dead", entry="entry", measurements=(LABS, "day"))
    assert rows[["id", "start", "stop", "dead", "x"]].to_numpy().tolist() == [
        ["b", 2, 4, 0, 2],
        ["b", 4, 10, 1, 4],
        ["a", 0, 3, 0, 7],
        ["a", 3, 6, 0, 9],
    ]
    counts = {"before_entry": 2, "within": 3, "at_end": 1, "after_end": 1, "no_subject": 1, "same_time": 1}
    assert {key: count for key, count in rows.attrs["records"]["x"].items() if count} == counts


@pytest.mark.filterwarnings(LOST)
def test_dates_and_other_tables_give_the_same_rows():
    def merged(subjects, labs, **options):
        parts = {"measurements": [(labs, "day")], "counts": {"k": (labs, "day")}, "events": {"e": (labs, "day")}}
        return sj.merge_timeline(subjects, "id", "end", "dead", entry="entry", **parts, **options)[
            ["start", "stop", "x", "k", "e"]
        ]

    def dated(data, *names):
        return data.assign(**{name: pd.Timestamp("2020-02-25") + pd.to_timedelta(data[name], "D") for name in names})

    expected, tables = merged(SUBJECTS, LABS), (dated(SUBJECTS, "entry", "end"), dated(LABS, "day"))
    assert expected["k"].tolist() == [2, 4, 0, 1] and expected["e"].tolist() == [1, 1, 1, 0]
    close(merged(*map(pl.from_pandas, tables), origin=pd.Timestamp("2020-02-25")), expected)
    close(merged(*tables)["stop"], [2, 8, 3, 6])
    with pytest.raises(ValueError, match="'day' must hold dates"):
        merged(tables[0], LABS)
    with pytest.raises(ValueError, match="time zone"):
        merged(tables[0], tables[1].assign(day=tables[1]["day"].dt.tz_localize("Asia/Tokyo")))


def test_levels_and_first_states_are_kept():
    subjects = SUBJECTS.assign(grade=pd.Categorical(["low", "high"], ["low", "high"]), s=[7, 8])
    labs = {"id": ["a"], "day": [1], "grade": ["extreme"]}
    rows = sj.merge_timeline(subjects, "id", "end", "dead", measurements=(labs, "day"), first_state="s")
    assert rows["grade"].cat.categories.tolist() == ["low", "high", "extreme"] and rows["from"].tolist() == [7, 8, 8]


@pytest.mark.filterwarnings(LOST)
def test_no_record_adds_time_at_risk():
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(50), "entry": rng.integers(0, 5, 50), "end": rng.integers(5, 9, 50)})
    labs = pd.DataFrame({"id": rng.integers(0, 50, 400), "day": rng.integers(-2, 12, 400) * 0.1 * 10, "x": range(400)})
    rows = sj.merge_timeline(subjects, "id", "end", entry="entry", measurements=(labs, "day"))
    close((rows["stop"] - rows["start"]).groupby(rows["id"]).sum(), subjects["end"] - subjects["entry"])
    for row in rows.itertuples():
        known = labs[(labs["id"] == row.id) & (labs["day"] < row.start + 1e-9)].sort_values("day", kind="stable")
        close(row.x, known["x"].iloc[-1] if len(known) else np.nan)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subjects": SUBJECTS.assign(id="a")}, "several rows"),
        ({"entry": 7}, "Subject 'a' has its 'end' before its entry"),
        ({"counts": {"x": (LABS, "day")}}, "two columns named 'x'"),
        ({"measurements": (LABS.assign(end=1), "day")}, "two columns named 'end'"),
        ({"events": {"dead": (LABS[5:6], "day")}, "censored": 1}, "written as 1"),
        ({"measurements": (LABS.assign(id=1), "day")}, "the same type"),
        ({"events": {"dead": (LABS[4:5], "day", "x")}}, "Subject 'b' has two kinds of 'dead' at one time"),
        ({"events": {"kind": (LABS[5:6], "day", "id")}}, "mix text and numbers"),
        ({"subjects": SUBJECTS.assign(dead=[1, None])}, "Subject 'a' has no value of 'dead'"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        sj.merge_timeline(**{"subjects": SUBJECTS, "id": "id", "end": "end", "status": "dead"} | change)

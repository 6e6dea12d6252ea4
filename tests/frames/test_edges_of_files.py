"""Columns as other programs' files bring them, and visits from before a study."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import survjax as sj
from tests.helpers import close

VETERAN = sj.datasets.load("veteran")


def fit(terms, data):
    return sj.coxph(f"Surv(time, status) ~ {terms}", data).coef


def test_an_arrow_dictionary_keeps_its_order():
    table = pa.Table.from_pandas(VETERAN)
    for data in (table, pa.concat_tables([table[:9], table[9:]]), table.to_pandas(types_mapper=pd.ArrowDtype)):
        pd.testing.assert_series_equal(fit("celltype", data), fit("celltype", VETERAN))


def test_nested_columns_are_ignored_unless_they_are_used():
    data = pl.from_pandas(VETERAN).with_columns(both=pl.struct("age", "trt"), many=pl.concat_list("age", "trt"))
    close(fit("karno", data), fit("karno", VETERAN))
    for name in ("both", "many"):
        with pytest.raises(ValueError, match=f"'{name}' holds lists or records"):
            fit(name, data)


def test_statas_missing_values(tmp_path):
    data = VETERAN[["time", "status"]].assign(karno=VETERAN["karno"].where(VETERAN.index > 2))
    data.to_stata(tmp_path / "trial.dta")
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 3 rows"):
        close(fit("karno", pd.read_stata(tmp_path / "trial.dta", convert_missing=True)), fit("karno", VETERAN[3:]))


def test_a_number_with_one_value_label():
    data = VETERAN.assign(karno=pd.Categorical(["unknown" if k > 80 else float(max(k, 20)) for k in VETERAN["karno"]]))
    with pytest.warns(sj.SurvjaxWarning, match="looks numeric apart from 'unknown'"):
        fit("karno", data)
    fit("C(karno)", data)


@pytest.mark.parametrize("level", ["large.", "\uff4c\uff41\uff52\uff47\uff45"])
def test_levels_that_look_alike(level):
    data = VETERAN.assign(celltype=VETERAN["celltype"].astype(str).mask(VETERAN.index == 5, level))
    with pytest.warns(sj.SurvjaxWarning, match="look alike"):
        fit("celltype", data)


def test_a_visit_from_before_the_study():
    visits = {"id": [1, 1, 1, 2, 2], "day": [-400, -9, 30, 0, 5], "x": [1, np.nan, 3, 4, 5], "end": 50, "dead": 1}
    for entry, second in ((None, [[0, 5, 4], [5, 50, 5]]), ("begins", [[7, 50, 5]])):
        found = sj.visits_to_intervals(visits | {"begins": [0, 0, 0, None, 7]}, "id", "day", "end", "dead", entry=entry)
        close(found[["start", "stop", "x"]], [[0, 30, 1], [30, 50, 3], *second])

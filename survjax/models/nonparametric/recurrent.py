"""`mean_cumulative_function`."""

from dataclasses import replace
from typing import Any

from survjax.frames.formula.parser import parse
from survjax.frames.table import as_table
from survjax.models.nonparametric.kaplan_meier import kaplan_meier
from survjax.models.prediction.curves import Curves


def mean_cumulative_function(
    formula: str,
    data: Any,
    id: Any,
    times: Any = None,
    *,
    weights: Any = None,
    cluster: Any = None,
    level: float = 0.95,
    extend: bool = False,
    merge_times: bool = True,
) -> Curves:
    """The mean number of recurrent events by each time, in each group: Nelson-Aalen, with errors by subject.

    If death ends the follow-up, this is the mean among subjects who would have lived on at the survivors' rate.

    Args:
        formula: such as "Surv(start, stop, event) ~ arm".
        id: the subjects.
        times: by default, every event's.
        extend: hold the mean level past a group's follow-up. By default it is NaN there.

    Source: Lawless and Nadeau (1995).

    >>> import survjax as sj
    >>> rows = sj.datasets.load("cgd")
    >>> sj.mean_cumulative_function("Surv(tstart, tstop, status) ~ treat", rows, "id", 300).estimate.round(2).tolist()
    [[0.89], [0.28]]
    """
    if id is None:
        raise ValueError("A subject's events are not independent. Name the column of subjects with id=.")
    if len(parse(formula, tuple(map(str, as_table(data).columns))).response) < 3:
        raise ValueError(
            "Recurrent events need each row's start: Surv(start, stop, event). merge_timeline makes such rows."
        )
    fit: Any = kaplan_meier(formula, data, weights, cluster, id=id, robust=True, level=level, merge_times=merge_times)
    return replace(fit.predict_cumulative_hazard(times, extend=extend), quantity="Mean number of events")

"""`mean_cumulative_function`."""

from dataclasses import replace

from survjax.frames.formula.parser import parse
from survjax.frames.frame import build_frame
from survjax.frames.inputs import Numbers, PerRow, Subjects, Table, Weights
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.table import as_table
from survjax.models.nonparametric.groups import warn_of_lone_groups
from survjax.models.nonparametric.kaplan_meier import fit_curves
from survjax.models.prediction.curves import Curves


def mean_cumulative_function(
    formula: str,
    data: Table,
    id: Subjects,
    times: Numbers | None = None,
    *,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    level: float = 0.95,
    extend: bool = False,
    merge_times: bool = True,
) -> Curves:
    """The mean number of recurrent events by each time, in each group: Nelson-Aalen, with errors by subject.

    If death ends the follow-up, this is the mean among subjects who would have lived on at the survivors' rate.

    Args:
        formula: such as "Surv(start, stop, event) ~ arm".
        id: the subjects.
        robust, correction: as in `aalen_johansen`.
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
    frame = build_frame(
        formula,
        data,
        weights,
        cluster,
        merge_times=merge_times,
        specials=("strata", "cluster"),
        groups=True,
        robust=robust,
    )
    frame = read_variance(with_subjects(frame, data, id), robust, correction, is_sandwich=True)[0]
    warn_of_lone_groups(frame)
    fit = fit_curves(frame, True, level, "log-log", "kaplan-meier")
    return replace(fit.predict_cumulative_hazard(times, extend=extend), quantity="Mean number of events")

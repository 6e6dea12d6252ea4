"""`pseudo_values`."""

import numpy as np
import pandas as pd

from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import check_option
from survjax.frames.causes import read_causes
from survjax.frames.frame import build_frame
from survjax.frames.inputs import Label, Numbers, Subjects, Table, Weights
from survjax.frames.response import read_requested_times
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import steps_of
from survjax.frames.rows.subjects import require_subjects, with_subjects
from survjax.messages import show
from survjax.models.nonparametric.influence import row_influence
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.sample import padded_risk_sets


def pseudo_values(
    formula: str,
    data: Table,
    times: Numbers,
    quantity: str | None = None,
    *,
    cause: Label | None = None,
    censored: Label = 0,
    weights: Weights | None = None,
    id: Subjects | None = None,
    extend: bool = False,
    delayed_entry: bool = False,
    merge_times: bool = True,
) -> pd.DataFrame:
    """Each row's pseudo-value at each time, as R's pseudo: the estimate, plus n times the row's influence on it.

    They stand in for outcomes that censoring hides, in any regression with a robust variance.

    Args:
        formula: "Surv(time, status) ~ 1". Any terms make groups, each with its own curve and n, for censoring that
            differs between them.
        quantity: "survival", "risk" or "restricted_mean". By default the first, or with a `cause` the second.
        cause, censored: under competing risks, whose incidence it is, and the value that means no failure. The
            restricted mean is then the time that is lost to the cause.
        weights: the weighted mean of the pseudo-values is the estimate. Give the regression the same weights.
        id: the subjects of (start, stop] rows. The result then has a row for each subject.
        extend: take times past a group's follow-up, where its curve is held level. By default they are refused.
        delayed_entry: compute them although subjects enter at different times, as R does. They then do not stand in for
            each subject's outcome, and can bias a regression.

    Source: Parner, Andersen and Overgaard (2023).

    >>> import survjax as sj
    >>> values = sj.pseudo_values("Surv(time, status) ~ 1", sj.datasets.load("veteran"), [100, 200])
    >>> values.mean().round(2).to_dict()
    {100.0: 0.42, 200.0: 0.21}
    """
    quantity = quantity or ("survival" if cause is None else "risk")
    check_option("quantity", quantity, ("survival", "risk", "restricted_mean"))
    check_option("delayed_entry", delayed_entry, (False, True))
    if cause is None and censored != 0:
        raise ValueError("censored= goes with cause=. For one kind of event, write Surv(time, status != censored).")
    if cause is not None and quantity == "survival":
        raise ValueError("A cause has an incidence, and no survival. Use quantity='risk', or leave cause= out.")
    reading: dict = {"specials": ("strata",), "causes": cause is not None, "groups": True, "censored": (censored,)}
    frame = build_frame(formula, data, weights, merge_times=merge_times, **reading)
    counted = None
    if cause is not None:
        frame, causes = read_causes(frame, data, censored, None)
        if cause not in causes:
            raise ValueError(f"Give cause= as one of {show(causes, 20)}, not {cause!r}.")
        counted = frame.status == causes.index(cause) + 1
    cure = "Keep each subject's rows up to its first event, with no overlap."
    frame = with_subjects(frame, data, id, recurrent=False, cure=cure)
    require_subjects(frame)
    risk = padded_risk_sets(len(frame), frame.time, frame.status > 0, None, frame.strata)
    times, ends = read_requested_times(times), steps_of(risk, len(frame))[0].last_seen
    is_censored_last = (frame.status == 0) & (frame.time == ends[frame.stratum_codes])
    FollowUp.of(frame.group_labels, ends, extend, np.bincount(frame.stratum_codes, is_censored_last) == 0).require(
        times, "the curve"
    )
    if not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"The times must be finite and not negative, but are {show(times)}.")
    estimate, slopes = row_influence(frame, counted, times, quantity == "restricted_mean")

    first = np.unique(frame.units, return_index=True)[1]
    groups, sizes = frame.stratum_codes[first], frame.case_weights[first]
    if (groups[frame.units] != frame.stratum_codes).any() or (sizes[frame.units] != frame.case_weights).any():
        raise ValueError("A subject of id= changes its group or its weight. Give each subject one of each.")
    if frame.start is not None and np.ptp(pd.Series(frame.start).groupby(frame.units).min()) and not delayed_entry:
        raise ValueError(
            "With delayed entry, pseudo-values do not stand in for each subject's outcome, and can bias a regression. "
            "Start from a landmark by which all have entered; or for R's values, give delayed_entry=True."
        )
    values = estimate[first] + np.bincount(groups, sizes)[groups, None] * sum_by(frame.cluster, slopes)
    if cause is None and quantity != "risk":
        values = (1 if quantity == "survival" else times) - values
    return pd.DataFrame(values, Sampling(frame).labels, pd.Index(times, name="time"))

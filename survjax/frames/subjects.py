"""Checks that the rows of each subject make one history."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.table import as_table, read_argument
from survjax.messages import show, warn


def history_faults(subject: Any, labels: Any, frame: ModelFrame) -> str:
    """What is wrong with the subjects' rows, or nothing: they may not overlap, nor go on after a failure."""
    start = np.zeros(len(frame)) if frame.start is None else frame.start
    order = np.lexsort((start, subject))
    earlier, later = order[:-1], order[1:]
    faults = {
        "overlapping intervals": start[later] < frame.time[earlier],
        "conflicting outcomes: rows after a failure": frame.status[earlier] > 0,
    }
    for fault, marked in faults.items():
        if (found := np.unique(subject[later][marked & (subject[later] == subject[earlier])])).size:
            return f"Subject {show(labels[found])} has {fault}."
    return ""


def check_subjects(frame: ModelFrame, data: Any, id: Any) -> np.ndarray | None:
    """Refuse subjects whose rows cannot be one history, and return their codes if `id` names them.

    Clusters may be groups of subjects, so they only get a warning.
    """
    if id is None:
        has_histories = frame.cluster is not None and frame.start is not None
        if has_histories and (fault := history_faults(frame.cluster, frame.cluster_labels, frame)):
            warn(f"{fault} If the clusters are groups of subjects, name the subjects with id=.")
        return None
    subject, labels = pd.factorize(read_argument(as_table(data), "id", id)[1][frame.kept])
    if (subject < 0).any():
        raise ValueError("id is missing in some rows. Name every row's subject.")
    if fault := history_faults(subject, np.asarray(labels), frame):
        raise ValueError(f"{fault} Mend those rows.")
    return subject

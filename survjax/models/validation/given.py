"""`validate`: the measures of anyone's predicted risks."""

import numpy as np
import pandas as pd

from survjax.frames.arguments import warn_of_no_effect
from survjax.frames.causes import against_others, read_causes
from survjax.frames.frame import build_frame
from survjax.frames.inputs import Label, Names, Numbers, PerRow, Table, Weights
from survjax.frames.risks import read_risks, without_terms
from survjax.frames.rows.horizons import read_horizons
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.table import as_table
from survjax.messages import show, warn
from survjax.models.prediction.curves import Curves
from survjax.models.validation.result import Validation, validation
from survjax.models.weights.censored import fit_censoring


def validate(
    formula: str,
    data: Table,
    risk: Numbers | Curves,
    times: Numbers | None = None,
    *,
    cause: Label | None = None,
    censored: Label = 0,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    measures: Names | None = None,
    level: float = 0.95,
    censoring: str | None = None,
) -> Validation:
    """Judge any model's predicted risks: their discrimination, calibration and overall error.

    The measures are those of McLernon and others (2023), with standard errors as in R's riskRegression and survival.

    Args:
        formula: the response, as in "Surv(time, status) ~ 1". It may hold a cluster() term.
        data: a table with a row for each subject.
        risk: rows x times, the probability of the event by each time; or `Curves` of survival or incidence.
        times: the horizons. `Curves` bring their own.
        cause, censored: under competing risks, the status whose risk is predicted, and the one that means no failure.
        weights, cluster: column names or arrays. Whole weights are counts, and others are sampling weights.
        robust: True takes whole weights for sampling weights too.
        correction: as in `coxph`; but under the jackknife, the errors are the sandwich's, with limits from t.
        measures: some of concordance, uno_concordance, auc, brier, ipa, observed_expected, slope and ici.
        level: of the intervals.
        censoring: the terms of a Cox model of censoring, such as "~ age + stage", if it depends on covariates. The
            measures are then auc, brier, ipa and observed_expected.

    >>> import survjax as sj
    >>> data = sj.datasets.load("veteran")
    >>> found = sj.validate("Surv(time, status) ~ 1", data, 1 - data["karno"] / 100, 90, measures="auc")
    >>> found.table["estimate"].round(2).tolist()
    [0.83]
    """
    data = as_table(data)
    frame = build_frame(
        without_terms(formula, data),
        data,
        weights,
        cluster,
        causes=cause is not None,
        censored=(censored,),
        robust=robust,
    )
    frame = read_variance(with_subjects(frame, data, None), robust, correction, is_sandwich=True)[0]
    warn_of_no_effect("without cause=", censored=cause is None and censored != 0)
    if cause is not None:
        frame = against_others(*read_causes(frame, data, censored, None), cause)
    if isinstance(risk, Curves):
        times, risk = risk.times, pd.DataFrame(_risks_of(risk, times), risk.labels)
    elif times is None:
        raise TypeError("Give times=, the horizon of each column of risk.")
    times = read_horizons(times, frame)
    risk = read_risks(risk, data.index, frame, times)
    if risk[:, times.argmax()].mean() < risk[:, times.argmin()].mean() - 1e-9:
        raise ValueError(
            "The risks fall with time, as no risk of an event can. If they are of survival, give 1 minus them."
        )
    found = validation(
        frame, risk, times, measures, level, None if censoring is None else fit_censoring(frame, censoring, data)
    )
    is_reversed = (found.table["measure"].isin(("auc", "concordance")) & (found.table["upper"] < 0.5 - 1e-9)).any()
    if is_reversed:
        warn("The risks are lower in those who fail. If they are of survival, give 1 minus them.")
    return found


def _risks_of(curves: Curves, times: Numbers | None) -> np.ndarray:
    if times is not None and not np.array_equal(np.atleast_1d(times), curves.times):
        raise ValueError(f"The curves are at the times {show(curves.times)}. Predict at the times that you want.")
    if curves.quantity != "Survival" and not curves.quantity.startswith("Cumulative incidence"):
        raise ValueError(f"The curves must be of survival or incidence, not {curves.quantity!r}.")
    return 1 - curves.estimate if curves.quantity == "Survival" else curves.estimate

"""The covariate-adjusted log-rank test of a trial."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.inference.tails import normal_p
from survjax.core.numerics.newton import Status
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import Table
from survjax.frames.rows.subjects import has_dependent_events
from survjax.frames.table import as_table
from survjax.messages import counted, show, silenced, warn
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.nonparametric.groups import group_arrays
from survjax.models.nonparametric.logrank import LogRankTest, logrank
from survjax.models.results.model import wald_table
from survjax.models.sample import pad_rows
from survjax.models.weights.reading import covariates_frame
from survjax.runtime.programs import run

_ROWS_A_COLUMN = 10  # in each arm; with fewer, the variance is too small


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdjustedLogRankTest(LogRankTest):
    """The adjusted test. `z` is negative, and `hazard_ratio` below 1, if the second group has the lower hazard."""

    z: float
    hazard_ratio: pd.Series  #: the marginal one: its `coef`, `se`, `estimate`, `lower`, `upper`, `z` and `p_value`
    covariates: str

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [
            self.table,
            f"Log-rank test, adjusted for {self.covariates}: {ChiSquareTest(self.chi2, self.df, self.p_value)}",
            f"Marginal hazard ratio of {self.table.index[1]} against {self.table.index[0]}",
            self.hazard_ratio.to_frame("").T.drop(columns=["z", "p_value"]),
        ]


def adjusted_logrank(frame: ModelFrame, covariates: str, data: Table | None, level: float) -> AdjustedLogRankTest:
    """Args: data: the table that the frame was built from."""
    if frame.start is not None or frame.has_sampling_weights or has_dependent_events(frame):
        raise ValueError(
            "The adjusted test is for subjects who were randomised one by one and followed from time 0. It takes no "
            "start times, clusters or sampling weights."
        )
    own = covariates_frame(covariates, "covariates", _fitted_rows(frame, data))
    if own.strata is not None:
        raise ValueError("Give strata() in the curves' own formula, as in Surv(time, status) ~ arm + strata(centre).")
    if shared := set(own.variables) & set(frame.coding.formula.variables(*frame.coding.formula.response)):
        raise ValueError(f"{show(shared)} is part of the outcome. Adjust only for what was known at randomisation.")
    groups = group_arrays(frame.take(own.kept), "The adjusted log-rank test")
    sizes = groups.weights @ groups.indicators
    if len(groups.labels) != 2 or not sizes.all():
        raise ValueError(f"The adjusted test compares two groups, but there are {show(groups.labels[sizes > 0])}.")
    arm = groups.indicators[:, 1]
    design = np.column_stack([np.ones(len(own)), (own.X - own.X.mean(axis=0)) / np.maximum(own.X.std(axis=0), 1e-300)])
    if np.abs(design @ np.linalg.lstsq(design, arm[: len(own)])[0] - arm[: len(own)]).max() < 1e-6:
        raise ValueError(
            "The covariates tell the arms apart, so they cannot be from before randomisation. Leave that out."
        )
    if sizes.min() < _ROWS_A_COLUMN * len(own.names):
        warn(
            f"With {counted(len(own.names), 'column')} and {sizes.min():g} subjects in an arm, the adjusted test "
            f"rejects too often. It needs about {_ROWS_A_COLUMN} a column in each arm."
        )
    found = run(core.adjusted_logrank, pad_rows(design[:, 1:], len(arm)), arm, groups.risk, groups.weights)
    if np.isnan(found.z):
        raise ValueError("The adjusted test has no variance: there are too few events for these covariates. Use fewer.")
    if found.status != Status.CONVERGED:
        warn("The hazard ratio has no finite estimate, as when a group has no events. The test still holds.")
    coef, se = (np.array([value if found.status == Status.CONVERGED else np.nan]) for value in (found.coef, found.se))
    return AdjustedLogRankTest(
        logrank(groups, 0, 0, False).table,
        float(found.z**2),
        1,
        float(normal_p(found.z)),
        z=float(found.z),
        hazard_ratio=wald_table(coef, se, level, "estimate", ["hazard ratio"]).iloc[0],
        covariates=covariates.strip()[1:].strip(),
    )


def _fitted_rows(frame: ModelFrame, data: Table | None) -> pd.DataFrame:
    """Of a table that must give the same outcomes and groups."""
    if data is None:
        raise ValueError("Curves from a pickle hold no other columns. Give their table again, as data=.")
    table = as_table(data)
    if len(table) == len(frame.kept):
        with silenced():
            again = build_frame(frame.coding.formula.text, table[frame.kept], coding=frame.coding, groups=False)
        is_same = len(again) == len(frame) and np.allclose(again.time, frame.time, 1e-7, 0)
        if is_same and (again.status == frame.status).all() and (again.stratum_codes == frame.stratum_codes).all():
            return table[frame.kept]
    raise ValueError("The table no longer has the rows that the curves were fitted to, in that order. Fit them again.")

"""The `Estimator` of a penalised path, whose refits repeat the choice of the penalty."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program, Scheme
from survjax.core.numerics.newton import Status
from survjax.core.penalised.choice import chosen_by, cvl_errors
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.folds import Folds
from survjax.messages import Unavailable
from survjax.models.contracts.estimator import Estimator, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.cox.refits import cox_risks
from survjax.models.cox.state import known_index
from survjax.models.penalised.fitting import PathProblem
from survjax.models.prediction.proportional import LinearIndex
from survjax.models.refits import in_turn


class Search(NamedTuple):
    """How a path's penalty was chosen."""

    factors: np.ndarray  # on each column's penalty
    rule: str | None  # None if it was given
    is_one_step: bool


def path_table(
    problem: PathProblem, frame: ModelFrame, grid: np.ndarray, folds: Folds | None, is_one_step: bool, advance: Progress
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each penalty; and the coefficients on the columns' own scales, which are NaN where the fit failed."""
    labels = None if folds is None else problem.labels(folds.codes)
    found = problem.paths(grid, None if is_one_step else labels, advance)
    columns = {"penalty": grid, "n_nonzero": np.count_nonzero(found.coef, axis=1), "loglik": found.loglik}
    if folds is not None and labels is not None:
        parts = found.contributions
        if is_one_step:
            parts = np.empty((len(grid), len(folds.labels)))
            for own, penalty, coef in zip(parts, grid, found.coef):
                own[:] = problem.one_step(penalty, coef, labels)
                advance(len(own))
        columns |= {
            "cvl": np.where(found.status == 0, parts.sum(axis=1), np.nan),
            "cvl_se": cvl_errors(parts, np.bincount(folds.codes, frame.case_weights * frame.status), len(folds.labels)),
        }
    return pd.DataFrame(columns), np.where(found.status[:, None] == 0, found.coef / problem.scale, np.nan)


def chosen_place(table: pd.DataFrame, rule: str) -> int:
    """The row with the "best" cvl, or the first within "one-se" standard error of it."""
    return int(chosen_by(rule, table["cvl"].to_numpy(), table["cvl_se"].to_numpy()))


@dataclass(frozen=True, eq=False)
class PathEstimator(Estimator):
    """A whole path, and as an estimator, its fit at the chosen penalty."""

    table: pd.DataFrame
    l1_ratio: float
    ties: str
    chosen: int
    frame: ModelFrame
    coef: np.ndarray  # (penalties, p)
    centre: np.ndarray
    scale: np.ndarray
    folds: Folds | None
    search: Search | None = None  # a pickle may lack it

    has_influence_on_curves = False

    @property
    def index(self) -> LinearIndex:
        """At the chosen penalty."""
        return LinearIndex(None, self.coef[self.chosen], self.centre)

    @property
    def parameters(self) -> np.ndarray:
        """The coefficients."""
        return self.index.coef

    def influence(self) -> np.ndarray:
        """There is none."""
        raise Unavailable(
            "A path's coefficients are not smooth in the weights, as terms enter and leave and the penalty is "
            "chosen. So they have no influence, and no BCa interval. Use the bootstrap's percentiles."
        )

    def expected(self) -> np.ndarray:
        """Under the baseline at the shrunken index."""
        return known_index(*self.rankings()[0], self.ties).expected()

    def rankings(self) -> list[Ranking]:
        """By the linear predictor."""
        return [Ranking(self.frame, self.index(self.frame.X, self.frame.offset))]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """Each is a batch of its folds' paths. A row's copies stay in its fold, so that none is judged by itself."""
        if (search := self.search) is None:
            raise Unavailable("An earlier release pickled this path without its options. To bootstrap, fit it again.")

        def refit(drawn: ModelFrame, rows: np.ndarray) -> tuple:
            problem = PathProblem(drawn, self.ties, self.l1_ratio, search.factors)
            grid = self.table["penalty"].to_numpy()
            folds = None
            if search.rule is None or self.folds is None:
                grid = grid[: self.chosen + 1]
            else:
                labels, codes = np.unique(self.folds.codes[rows], return_inverse=True)
                folds = Folds(codes, pd.Index(labels))
            is_one_step = search.is_one_step and folds is not None
            table, coef = path_table(problem, drawn, grid, folds, is_one_step, lambda done: None)
            has_failed = np.isnan(coef[-1, 0]) if search.rule is None else table["cvl"].isna().all()
            place = -1 if search.rule is None or has_failed else chosen_place(table, search.rule)
            return coef[place], Status.ITERATION_LIMIT if has_failed else Status.CONVERGED

        return in_turn(refit, self.frame, scheme, count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From the replicate's own baseline."""
        return cox_risks(self.frame, scheme, self.ties)

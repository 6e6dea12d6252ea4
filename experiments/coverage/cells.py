"""Simulating one family under one design, and the table of the results."""

import warnings
import zlib

import numpy as np
import pandas as pd

import survjax as sj
from experiments.coverage import extrapolation, families, flexible, further, reporting, shared, states, weights
from experiments.coverage.designs import REPORTED, TUNING

_RUNS = [families.aft, families.aft_logrank, families.aft_efficient, families.cox, families.cause_specific]
_RUNS += [families.variation, families.piecewise, families.shared_baseline, families.fine_gray]
_RUNS += [further.validation, further.parametric, further.curves, further.first_events]
_RUNS += [further.bootstraps, further.aft_bootstrap]
_RUNS += [shared.robust, shared.conditional, shared.special]
_RUNS += [reporting.standardized, reporting.comparisons, reporting.imputed, states.markov, states.reset]
_RUNS += [flexible.splines, flexible.profiles, flexible.royston_parmar]
_RUNS += [extrapolation.gammas, extrapolation.gompertz, extrapolation.cure, extrapolation.life_years]
_RUNS += [extrapolation.smoothed_hazard, weights.treatment_weights, weights.poor_overlap, weights.censoring_weights]
_RUNS += [weights.case_cohort, weights.adjusted_logrank]
FAMILIES = {run.__name__: run for run in _RUNS}
KEYS = ["interval", "design"]


def simulate(family: str, name: str, replicates: int) -> pd.DataFrame:
    """In percent: the samples that get a warning or a refusal, and the coverage among all and among the others."""
    design, rows = (REPORTED | TUNING)[name], []
    for replicate in range(replicates):
        if replicate == 100 and all(np.isnan(row[-1]) for row in rows):  # a warning every time settles it
            replicates = replicate
            break
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sj.SurvjaxWarning)
            try:
                for interval, covers in FAMILIES[family](
                    np.random.default_rng([zlib.crc32(name.encode()), replicate]), design
                ):
                    is_warned = any(issubclass(warning.category, sj.SurvjaxWarning) for warning in caught)
                    rows.append((interval, name, 100.0 * covers, np.nan if is_warned else 100.0 * covers))
            except ValueError:  # a refusal, which names its cause
                continue
    groups = pd.DataFrame(rows, columns=[*KEYS, "all", "unwarned"]).groupby(KEYS, sort=False)
    table = groups.mean().assign(warned=100 - 100 * groups["unwarned"].count() / replicates, replicates=replicates)
    return table.reset_index()


def simulate_task(task: tuple[str, str, int]) -> pd.DataFrame:
    """`simulate`, for a pool. Its workers do not import a package's __main__."""
    return simulate(*task)


def is_warned(table: pd.DataFrame) -> pd.Series:
    """Cells in which most samples get a warning. The others are judged by their samples that get none."""
    return table["warned"] > 50


def lowest(table: pd.DataFrame) -> pd.DataFrame:
    """The cells under 90% that get no warning."""
    return table[~is_warned(table) & (table["unwarned"] < 90)]


def wide_table(table: pd.DataFrame) -> str:
    """In Markdown, the least coverage of each kind of interval under each design; for a test, its level."""
    kind, is_test = table["interval"].str.partition(":")[0], table["interval"].str.contains("test", case=False)
    table = table.assign(kind=kind, shown=table["unwarned"].where(~is_test, 100 - table["unwarned"]))
    least = table[~is_warned(table)].groupby(["kind", "design"])["shown"].min()
    designs = [name for name in REPORTED | TUNING if name in set(table["design"])]
    cells = dict.fromkeys(zip(kind, table["design"]), "warns") | {key: f"{value:.1f}" for key, value in least.items()}
    lines = [["", *designs], ["---"] * (len(designs) + 1)]
    lines += [[name, *(cells.get((name, design), "") for design in designs)] for name in sorted(kind.unique())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)

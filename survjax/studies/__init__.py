"""Monte Carlo studies: the runner, and the papers' own studies."""

from survjax.storage.pickles import register_classes
from survjax.studies.config import StudyError
from survjax.studies.designs import grid
from survjax.studies.hempenius import competing_risks
from survjax.studies.novak import aft_power
from survjax.studies.results import StudyReport, StudyResult
from survjax.studies.runner import load, run
from survjax.studies.schemper import table2
from survjax.studies.solving import Solved, solve

register_classes()

__all__ = [
    "Solved",
    "StudyError",
    "StudyReport",
    "StudyResult",
    "aft_power",
    "competing_risks",
    "grid",
    "load",
    "run",
    "solve",
    "table2",
]

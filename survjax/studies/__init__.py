"""Monte Carlo studies: the runner, and the papers' own studies."""

from survjax.studies.config import StudyError
from survjax.studies.novak import aft_power
from survjax.studies.results import StudyReport, StudyResult
from survjax.studies.runner import load, run
from survjax.studies.schemper import table2

__all__ = ["StudyError", "StudyReport", "StudyResult", "aft_power", "load", "run", "table2"]

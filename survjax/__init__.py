"""Survival analysis on JAX: R's answers, and thousands of fits at once."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from survjax import core, datasets
from survjax.core.parametric.distribution import Distribution
from survjax.frames.life_tables import LifeTable, life_table
from survjax.frames.rows.intervals import split_intervals, visits_to_intervals
from survjax.frames.rows.merging import merge_timeline
from survjax.messages import SurvjaxWarning
from survjax.models.aft.goodness import GoodnessOfFit
from survjax.models.aft.model import AftModel, rank_aft
from survjax.models.cox.crossval import CrossValidation
from survjax.models.cox.fitting import coxph
from survjax.models.cox.model import CoxModel
from survjax.models.design import ModelArrays, design
from survjax.models.many.groups import CoxByGroup, coxph_by
from survjax.models.many.pooling import Pooled, pool
from survjax.models.many.scan import cox_scan
from survjax.models.many.subgroups import Subgroups, subgroups
from survjax.models.multistate.competing import CompetingRisks
from survjax.models.multistate.competing_fit import competing_risks
from survjax.models.multistate.fitting import multistate
from survjax.models.multistate.model import MultiState
from survjax.models.nonparametric.aalen_johansen import AalenJohansen, aalen_johansen
from survjax.models.nonparametric.adjusted import AdjustedLogRankTest
from survjax.models.nonparametric.kaplan_meier import KaplanMeier, kaplan_meier
from survjax.models.nonparametric.logrank import LogRankTest, MaxComboTest
from survjax.models.nonparametric.pseudo import pseudo_values
from survjax.models.nonparametric.rates import person_years
from survjax.models.nonparametric.recurrent import mean_cumulative_function
from survjax.models.nonparametric.states import StateCurves
from survjax.models.nonparametric.turnbull import Turnbull
from survjax.models.parametric.comparison import DistributionFits, compare_distributions
from survjax.models.parametric.fitting import royston_parmar, survreg
from survjax.models.parametric.model import ParametricModel, RoystonParmar
from survjax.models.penalised.model import CoxNetPath, coxnet
from survjax.models.prediction.curves import Curves, Incidences, States
from survjax.models.reporting.report import Report
from survjax.models.reporting.standardized import Standardized
from survjax.models.results.bootstrap import Bootstrap
from survjax.models.results.ratios import HazardRatio
from survjax.models.results.regression import Contrast
from survjax.models.selection.comparison import anova, compare_models
from survjax.models.selection.forward import Selection, forward_select
from survjax.models.selection.ridge import RidgeSelection, select_ridge
from survjax.models.validation.given import validate
from survjax.models.validation.result import Validation
from survjax.models.validation.variation import ExplainedVariation, explained_variation
from survjax.models.weights.censoring import censoring_weights
from survjax.models.weights.designs import case_cohort_weights, estimated_weights
from survjax.models.weights.result import EstimatedWeights
from survjax.models.weights.treatment import treatment_weights
from survjax.storage.loading import load_model
from survjax.storage.moved import answer_for_old_modules
from survjax.storage.pickles import register_classes
from survjax.storage.released import upgrade_on_loading

register_classes()
answer_for_old_modules()
upgrade_on_loading()

if TYPE_CHECKING:
    from survjax import studies
else:

    def __getattr__(name: str) -> ModuleType:
        """Import the studies at first use, so that a script that only fits starts sooner."""
        if name == "studies":
            return importlib.import_module("survjax.studies")
        raise AttributeError(f"module 'survjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AalenJohansen",
    "AdjustedLogRankTest",
    "AftModel",
    "Bootstrap",
    "CompetingRisks",
    "Contrast",
    "CoxByGroup",
    "CoxModel",
    "CoxNetPath",
    "CrossValidation",
    "Curves",
    "Distribution",
    "DistributionFits",
    "EstimatedWeights",
    "ExplainedVariation",
    "GoodnessOfFit",
    "HazardRatio",
    "Incidences",
    "KaplanMeier",
    "LifeTable",
    "LogRankTest",
    "MaxComboTest",
    "ModelArrays",
    "MultiState",
    "ParametricModel",
    "Pooled",
    "Report",
    "RidgeSelection",
    "RoystonParmar",
    "Selection",
    "Standardized",
    "StateCurves",
    "States",
    "Subgroups",
    "SurvjaxWarning",
    "Turnbull",
    "Validation",
    "aalen_johansen",
    "anova",
    "case_cohort_weights",
    "censoring_weights",
    "compare_distributions",
    "compare_models",
    "competing_risks",
    "core",
    "cox_scan",
    "coxnet",
    "coxph",
    "coxph_by",
    "datasets",
    "design",
    "estimated_weights",
    "explained_variation",
    "forward_select",
    "kaplan_meier",
    "life_table",
    "load_model",
    "mean_cumulative_function",
    "merge_timeline",
    "multistate",
    "person_years",
    "pool",
    "pseudo_values",
    "rank_aft",
    "royston_parmar",
    "select_ridge",
    "split_intervals",
    "studies",
    "subgroups",
    "survreg",
    "treatment_weights",
    "validate",
    "visits_to_intervals",
]

"""Survival analysis on JAX: R's answers, and thousands of fits at once."""

from survjax import core, datasets, studies
from survjax.messages import SurvjaxWarning
from survjax.models.cox import CoxModel, coxph
from survjax.models.curves import Curves
from survjax.models.kaplan_meier import KaplanMeier, kaplan_meier
from survjax.models.selection import anova, compare_models, forward_select, select_ridge
from survjax.models.variation import explained_variation

__all__ = [
    "CoxModel",
    "Curves",
    "KaplanMeier",
    "SurvjaxWarning",
    "anova",
    "compare_models",
    "core",
    "coxph",
    "datasets",
    "explained_variation",
    "forward_select",
    "kaplan_meier",
    "select_ridge",
    "studies",
]

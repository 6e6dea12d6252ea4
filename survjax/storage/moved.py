"""Where the classes live that pickles with no version name by their module.

Such a class that moves to another module gets a line here.
"""

import importlib
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HAZARDS = {"storage.released": " ".join(f"{kind}_hazards=hazards_of_causes" for kind in ("cox", "period", "shared"))}
# Old module: {new module: names}. A name that has changed is written old=new.
MOVED = {
    "core.aft": {"core.aft.score": "AftData ScoreProcess"},
    "core.aft_estimate": {"core.aft.fit": "AftFit"},
    "core.aft_goodness": {"core.aft.goodness": "AftTest"},
    "core.aft_smooth": {"core.aft.smooth": "SmoothedFit"},
    "core.baseline": {"core.curves.baseline": "NonparametricCurve StepCurve"},
    "core.cox": {"core.cox.fit": "CoxFit"},
    "core.explained": {"core.accuracy.explained": "AccuracyCurve ExplainedVariation"},
    "core.fine_gray": {"core.competing.fine_gray": "FineGrayFit"},
    "core.groups": {"core.curves.logrank": "LogRank"},
    "core.incidence": {"core.competing.incidence": "Incidence"},
    "core.lbfgs": {"core.cox.wide": "WideFit"},
    "core.leave_out": {"core.refits.leave_out": "LeftOut"},
    "core.newton": {"core.numerics.newton": "Solution Status"},
    "core.pairs": {"core.accuracy.concordance": "Concordance"},
    "core.piecewise": {"core.competing.piecewise": "PiecewiseFit"},
    "core.population": {"core.accuracy.population": "PopulationVariation"},
    "core.prediction": {"core.cox.prediction": "HazardParts"},
    "core.resampling": {"core.refits.bootstrap": "Scheme"},
    "core.residuals": {"core.cox.residuals": "Residuals"},
    "core.risk": {"core.risk.sets": "Entries RiskSets"},
    "frames.design": {"storage.first_coding": "Design"},
    "frames.formula": {"storage.first_coding": "Formula"},
    "models.aalen_johansen": {"models.nonparametric.aalen_johansen": "AalenJohansen"},
    "models.aft": {"models.aft.model": "AftModel"},
    "models.aft_goodness": {"models.aft.goodness": "GoodnessOfFit"},
    "models.aft_rows": {"core.programs.aft": "AftRows"},
    "models.bootstrap": {"storage.released": "Bootstrap=CoxBootstrap"},
    "models.cause_fits": {"models.competing.fits": "CauseCoefficients"},
    "models.cause_hazards": _HAZARDS,
    "models.competing.hazards": _HAZARDS,
    "models.competing": {"models.competing.model": "CompetingRisks"},
    "models.cox": {"models.cox.model": "CoxModel"},
    "models.cox_curves": {"models.prediction.proportional": "CoxCurves=ProportionalHazards"},
    "models.cox_state": {"models.cox.state": "CoxState"},
    "models.crossval": {"models.cox.crossval": "CrossValidation"},
    "models.curves": {"models.prediction.curves": "Curves", "frames.rows.steps": "Steps"},
    "models.estimates": {"models.inference.estimates": "Estimates"},
    "models.fine_gray": {"models.competing.fine_gray": "FineGrayModel"},
    "models.folds": {"frames.rows.folds": "Folds"},
    "models.incidence": {"models.prediction.curves": "Incidences"},
    "models.inference": {"models.results.regression": "Contrast"},
    "models.joint": {"models.competing.joint": "Joint"},
    "models.kaplan_meier": {
        "models.nonparametric.kaplan_meier": "KaplanMeier",
        "models.nonparametric.logrank": "LogRankTest",
    },
    "models.piecewise": {"models.competing.piecewise": "PiecewiseModel"},
    "models.profiles": {"models.results.ratios": "HazardRatio"},
    "models.sample": {"core.programs.cox": "Sample"},
    "models.selection": {"models.selection.forward": "Selection", "models.selection.ridge": "RidgeSelection"},
    "models.variation": {"models.validation.variation": "ExplainedVariation"},
    "models.aft.curves": {"core.aft.baseline": "AftBaseline"},
    "models.aft.rows": {"core.programs.aft": "AftRows"},
    "models.aft.saved": {"models.aft.predictions": "SavedAft"},
    "models.common.chi_square": {"models.inference.chi_square": "ChiSquareTest"},
    "models.common.curves": {"models.prediction.curves": "Curves", "frames.rows.steps": "Steps"},
    "models.common.estimates": {"models.inference.estimates": "Estimates"},
    "models.common.incidences": {"models.prediction.curves": "Incidences"},
    "models.common.inference": {"models.results.regression": "Contrast"},
    "models.common.sample": {"core.programs.cox": "Sample"},
    "models.competing.curves": {"frames.causes": "CauseValues"},
    "models.competing.prediction": {"core.competing.prediction": "Hazards"},
    "models.cox.bootstrap": {"storage.released": "Bootstrap=CoxBootstrap"},
    "models.cox.curves": {"models.prediction.proportional": "CoxCurves=ProportionalHazards"},
    "models.cox.exact": {"storage.released": "ExactCox", "models.cox.special.exact": "ExactState"},
    "models.cox.frailty": {"models.cox.special.frailty": "FrailtyCox FrailtyState"},
    "models.cox.transformed": {"models.cox.special.transformed": "TransformedCox TransformedState"},
    "models.cox.extended": {"storage.released": "Options=ExtendedOptions _NoState=NoState"},
    "models.cox.index": {"models.prediction.proportional": "LinearIndex"},
    "models.cox.profiles": {"models.results.ratios": "HazardRatio"},
    "models.cox.ridge": {"models.selection.ridge": "RidgeSelection"},
    "models.cox.saved": {"models.cox.predictions": "SavedCox"},
    "models.cox.selection": {"models.selection.forward": "Selection"},
    "models.cox.variation": {"models.validation.variation": "ExplainedVariation"},
    "models.resampling.refitted": {"models.resampling.bootstrap": "ModelBootstrap=Bootstrap"},
    "models.resampling.units": {"frames.rows.folds": "Folds"},
    "models.validation.measures": {"core.validation.judging": "Rows"},
}


def _find(old: str, name: str) -> Any:
    for new, names in MOVED.get(old, {}).items():
        for spellings in (entry.split("=") for entry in names.split()):
            if spellings[0] == name:
                return getattr(importlib.import_module(f"survjax.{new}"), spellings[-1])
    raise AttributeError(f"module 'survjax.{old}' has no attribute {name!r}")


class _OldModules:
    """Python's last resort for an import: an empty module that passes its names on."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        is_folder = any(path.startswith(f"{old}.") for path in MOVED)
        if package != "survjax" or not (old in MOVED or is_folder):
            return None
        return ModuleSpec(name, self, is_package=is_folder)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find, module.__name__.removeprefix("survjax."))


def answer_for_old_modules() -> None:
    """Let pickle import the old paths."""
    modules = _OldModules()
    sys.meta_path.append(modules)
    # An old path that still names a module, or now a folder, has to answer for itself.
    for old in MOVED:
        if module := sys.modules.get(f"survjax.{old}"):
            modules.exec_module(module)

"""Pickles with no version name each class by its module. A class that has left its module is found by its name."""

import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType

from survjax.storage import first_coding, released
from survjax.storage.pickles import class_named

# The modules of those releases that are gone, or that have lost a class.
_OLD_MODULES = {
    "core": "aft aft_estimate aft_goodness aft_smooth baseline cox explained fine_gray groups incidence "
    "interpolation lbfgs leave_out newton pairs piecewise population prediction resampling residuals"
    " risk series terms",
    "core.competing": "fine_gray gray incidence markov piecewise prediction renewal",
    "core.cox": "prediction rows",
    "core.parametric": "flexible",
    "core.penalised": "stretch",
    "core.programs": "aft cox parametric resampling",
    "core.refits": "batched bootstrap by_row lanes leave_out one_step shrinkage weightings",
    "frames": "design formula released",
    "models": "aalen_johansen aft aft_goodness aft_rows bootstrap cause_fits cause_hazards chi_square "
    "competing contracts cox cox_curves cox_state crossval curves estimates fine_gray folds "
    "incidence inference joint kaplan_meier piecewise profiles sample selection variation",
    "models.aft": "curves predictions rows saved",
    "models.common": "chi_square curves estimates incidences inference sample terms",
    "models.competing": "curves estimator fine_gray fits hazards joint model piecewise prediction saved transitions",
    "models.cox": "bootstrap curves exact extended frailty index predictions profiles ridge saved selection state "
    "transformed variation wide",
    "models.cox.special": "firth frailty transformed",
    "models.flexible": "estimator model predictions",
    "models.multistate": "predictions",
    "models.parametric": "estimator predictions",
    "models.penalised": "fitting model",
    "models.prediction": "accelerated flexible parametric states transitions varying",
    "models.resampling": "bootstrap refitted units",
    "models.results": "base saved",
    "models.validation": "measures predictive",
}
_MODULES = {f"{folder}.{name}" for folder, names in _OLD_MODULES.items() for name in names.split()}
# What a name alone does not find.
_RENAMED = {
    ("frames.design", "Design"): first_coding.Design,
    ("frames.formula", "Formula"): first_coding.Formula,
    ("models.bootstrap", "Bootstrap"): released.STAND_INS["StateBootstrap"],
    ("models.cox.bootstrap", "Bootstrap"): released.STAND_INS["StateBootstrap"],
    ("models.cox.extended", "Options"): released.ExtendedOptions,
}


def _find(old: str, name: str) -> object:
    found = _RENAMED.get((old, name)) or released.STAND_INS.get(name) or class_named(old.partition(".")[0], name)
    if found is None:
        raise AttributeError(f"module 'survjax.{old}' has no attribute {name!r}")
    return found


class _OldModules:
    """Python's last resort for an import: an empty module that passes its names on."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        is_folder = any(path.startswith(f"{old}.") for path in _MODULES)
        if package != "survjax" or not (old in _MODULES or is_folder):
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
    for old in _MODULES:
        if module := sys.modules.get(f"survjax.{old}"):
            modules.exec_module(module)

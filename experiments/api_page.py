"""Write docs/api.md from the code: python -m experiments.api_page"""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import survjax as sj
from survjax import sklearn
from survjax.models.aft.goodness import GoodnessOfFit
from survjax.models.cox.crossval import CrossValidation
from survjax.models.cox.special.frailty import FrailtyCox
from survjax.models.cox.special.transformed import TransformedCox
from survjax.models.many.pooling import Pooled
from survjax.models.many.subgroups import Subgroups
from survjax.models.nonparametric.logrank import LogRankTest, MaxComboTest
from survjax.models.nonparametric.states import StateCurves
from survjax.models.nonparametric.turnbull import Turnbull
from survjax.models.prediction.curves import Incidences, States
from survjax.models.reporting.report import Report
from survjax.models.reporting.standardized import Standardized
from survjax.models.resampling.bootstrap import Bootstrap
from survjax.models.results.ratios import HazardRatio
from survjax.models.results.regression import Contrast
from survjax.models.selection.forward import Selection
from survjax.models.selection.ridge import RidgeSelection
from survjax.models.validation.result import Validation
from survjax.models.validation.variation import ExplainedVariation

PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.md"
RESULTS = {
    "`coxph`: `CoxModel`": sj.CoxModel,
    "With `frailty()`, also": FrailtyCox,
    "With `tt()`, also": TransformedCox,
    "`.hazard_ratio()`, `.time_ratio()`": HazardRatio,
    "`.contrast()`": Contrast,
    "`.standardize()`": Standardized,
    "`.report()`": Report,
    "`pool`": Pooled,
    "`subgroups`": Subgroups,
    "`.explained_variation()`": ExplainedVariation,
    "`.cross_validate()`": CrossValidation,
    "`.bootstrap()`": Bootstrap,
    "`validate`, `.validate()`": Validation,
    "`coxph_by`: `CoxByGroup`": sj.CoxByGroup,
    "`forward_select`": Selection,
    "`select_ridge`": RidgeSelection,
    "`coxnet`: `CoxNetPath`": sj.CoxNetPath,
    "`survreg`: `ParametricModel`": sj.ParametricModel,
    "`royston_parmar`: `RoystonParmar`": sj.RoystonParmar,
    "`rank_aft`: `AftModel`": sj.AftModel,
    "`.goodness_of_fit()`": GoodnessOfFit,
    "`competing_risks`: `CompetingRisks`, and `[cause]`": sj.CompetingRisks,
    "`kaplan_meier`: `KaplanMeier`": sj.KaplanMeier,
    "With times in intervals": Turnbull,
    "`.logrank()`": LogRankTest,
    "`.max_combo()`": MaxComboTest,
    "`aalen_johansen`: `AalenJohansen`": sj.AalenJohansen,
    "With `state=`": StateCurves,
    "`multistate`: `MultiState`, and `[from, to]`": sj.MultiState,
    "`.predict_states()`, and `[state]`": States,
    "`.predict_survival()`: `Curves`": sj.Curves,
    "`.predict_incidence()`, and `[cause]`": Incidences,
    "`studies.run`: `StudyResult`": sj.studies.StudyResult,
    "A built-in study: `StudyReport`": sj.studies.StudyReport,
}
HEAD = """# API

This page is made from the code by `python -m experiments.api_page`. Docstrings have every argument, an example and the
source: use `help(sj.coxph)`. Results are immutable, and print as rounded tables in a terminal or a notebook.

Results can be pickled. A pickled fit holds its data and objects of pandas and formulaic, so read it with the same
versions of those. To hand a model on, [save it](validation.md#saved-models).
"""


def _functions(module: Any) -> Iterator[str]:
    yield from (f"\n## {module.__name__}\n", "| Name | Is |", "|---|---|")
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.isfunction(item) or module is sklearn:
            needed = [key for key, own in inspect.signature(item).parameters.items() if own.default is own.empty]
            more = ["..."] * (len(needed) < len(inspect.signature(item).parameters))
            summary = " ".join(inspect.getdoc(item).partition("\n\n")[0].split()).replace("|", "\\|")
            yield f"| `{name}({', '.join(needed + more)})` | {summary} |"
    if others := [name for name in module.__all__ if not inspect.isfunction(getattr(module, name))] * (
        module is not sklearn
    ):
        yield f"\nAlso {', '.join(f'`{name}`' for name in others)}."


def _members(result: type) -> list[str]:
    fields = [field.name for field in dataclasses.fields(result)] if dataclasses.is_dataclass(result) else []
    inherited = {
        *dir(tuple),
        *dir(dict),
        *([*dir(sj.CoxModel), "robust"] if result in (FrailtyCox, TransformedCox) else ()),
    }
    names = sorted(name for name in {*dir(result), *fields} - inherited if not name.startswith("_"))
    is_method = {name: inspect.isfunction(inspect.getattr_static(result, name, None)) for name in names}
    return [", ".join(f"`{name}{'()' * kind}`" for name in names if is_method[name] == kind) for kind in (False, True)]


def page() -> str:
    """The page's text."""
    lines = [HEAD.rstrip(), *_functions(sj), "\n## Results\n", "| From | Attributes | Methods |", "|---|---|---|"]
    lines += [f"| {source} | {' | '.join(_members(result))} |" for source, result in RESULTS.items()]
    lines += [line for module in (sklearn, sj.datasets, sj.studies, sj.core) for line in _functions(module)]
    lines += ["\n| `Status` | Code | Meaning |", "|---|---|---|"]
    return "\n".join(
        [*lines, *(f"| `{status.name}` | {status.value} | {status.advice} |" for status in sj.core.Status), ""]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

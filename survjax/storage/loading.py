"""`load_model`: a saved model of any family."""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survjax.core.inference.sandwich import covariance_root
from survjax.core.parametric.distribution import Distribution
from survjax.frames.coding import Coding
from survjax.models.aft.model import read_aft
from survjax.models.cox.model import read_cox
from survjax.models.inference.estimates import Estimates
from survjax.models.multistate.competing import read_competing
from survjax.models.multistate.model import MultiState, read_multistate
from survjax.models.parametric.forecaster import WrongFamily
from survjax.models.parametric.model import read_parametric
from survjax.models.penalised.model import read_path
from survjax.models.results.model import Stored
from survjax.models.results.predictive import Predictive
from survjax.models.results.saving import read_estimates
from survjax.storage.coding import coding_from_json
from survjax.storage.document import numbers, read_document, rising
from survjax.trees import Json

READERS: dict[str, Callable[[Json, Estimates, Coding], Predictive | MultiState]] = {
    "Cox": read_cox,
    "Firth Cox": read_cox,
    "penalised Cox": read_path,
    "parametric": read_parametric,
    "Royston-Parmar": read_parametric,
    "rank AFT": read_aft,
    "competing-risks": read_competing,
    "multi-state": read_multistate,
}


def load_model(path: str | os.PathLike, dist: Distribution | None = None) -> Predictive | MultiState:
    """Read a model that `fit.save` wrote. It has the fit's coefficients, its predictions and any `validate`.

    It is of the same class as the fit, and refuses whatever needs the fitted rows.
    No code in the file is run: its formula is checked against a fixed list of functions.

    Args:
        path: of the JSON file.
        dist: the `Distribution` that the model was fitted with, if that was your own.

    >>> import tempfile, survjax as sj
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sj.coxph("Surv(time, status) ~ karno", sj.datasets.load("veteran")).save(f"{folder}/model.json", [90])
    ...     model = sj.load_model(f"{folder}/model.json")
    >>> model.predict_survival({"karno": 70}, 90).estimate.round(2).tolist()
    [[0.57]]
    """
    content, name = read_document(path), repr(os.fspath(path))
    if str(content.get("model")) not in READERS:
        raise ValueError(f"{name} holds a {content.get('model')!r} model, which is new to this survjax. Upgrade it.")
    if dist is not None and not isinstance(content.get("dist"), dict):
        raise ValueError(f"{name} does not hold a family of your own, so leave dist= out.")
    try:
        content = (_from_version_1(content) if content.get("version") == 1 else content) | {"given": dist}
        coding = coding_from_json(content["formula"], content["coding"])
        times = content["times"] and rising(numbers(content["times"], -1))
        stored = Stored(content["model"], int(content["n"]), times, content.get("pooled") is True)
        return stored_result(content, read_estimates(content["estimates"]), coding, stored)
    except WrongFamily as error:
        raise ValueError(f"{name} {error}.") from None
    except (LookupError, TypeError, ValueError, AttributeError, SyntaxError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{name} cannot be read as a model: {detail}") from error


def _from_version_1(content: Json) -> Json:
    """It had one layout for `survreg`, and another for `royston_parmar`."""
    flags = {"cure": "", "delayed_entry": False, "relative": False, "needs_after": False}
    if content["model"] == "parametric":
        scales = numbers(content["log_scales"], -1)
        size = len(parameters := np.append(numbers(content["estimates"]["coef"], -1), scales))
        root = content.get("root") or covariance_root(numbers(content["full_covariance"], size, size, may_lack=True))
        return flags | content | {"spline": None, "parameters": parameters, "root": root, "infinite": 0 * scales}
    if content["model"] == "Royston-Parmar":
        spline = {key: content[key] for key in ("knots", "varying", "varying_knots")}
        return flags | content | {"dist": content["scale"], "spline": spline, "infinite": [0] * len(spline["knots"])}
    return content


def stored_result(content: Json, estimates: Estimates, coding: Coding, stored: Stored) -> Predictive | MultiState:
    """The result of the family that wrote this content."""
    result = READERS[stored.kind](content, estimates, coding)
    return replace(result, _model=replace(result._model, stored=stored))

"""`load_model`: a saved model of any family."""

import os
from dataclasses import replace

from survjax.models.aft.predictions import SavedAft
from survjax.models.competing.saved import SavedCompetingRisks
from survjax.models.cox.predictions import SavedCox
from survjax.models.cox.special.firth import SavedFirth
from survjax.models.flexible.predictions import SavedFlexible
from survjax.models.multistate.predictions import SavedMultiState
from survjax.models.parametric.predictions import SavedParametric
from survjax.models.penalised.model import SavedCoxNet
from survjax.models.results.saved import SavedModel, read_estimates
from survjax.storage.coding import coding_from_json
from survjax.storage.document import numbers, read_document, rising

_SAVED: list[type[SavedModel | SavedMultiState]] = [
    SavedCox,
    SavedFirth,
    SavedCoxNet,
    SavedParametric,
    SavedFlexible,
    SavedAft,
    SavedCompetingRisks,
    SavedMultiState,
]
_FAMILIES = {family._KIND: family for family in _SAVED}


def load_model(path: str | os.PathLike) -> SavedModel | SavedMultiState:
    """Read a model that `fit.save` wrote. It has the fit's coefficients, its predictions and any `validate`.

    No code in the file is run: its formula is checked against a fixed list of functions.

    Args:
        path: of the JSON file.

    >>> import tempfile, survjax as sj
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sj.coxph("Surv(time, status) ~ karno", sj.datasets.load("veteran")).save(f"{folder}/model.json", [90])
    ...     model = sj.load_model(f"{folder}/model.json")
    >>> model.predict_survival({"karno": 70}, 90).estimate.round(2).tolist()
    [[0.57]]
    """
    content, name = read_document(path), repr(os.fspath(path))
    if str(content.get("model")) not in _FAMILIES:
        raise ValueError(f"{name} holds a {content.get('model')!r} model, which is new to this survjax. Upgrade it.")
    try:
        coding = coding_from_json(content["formula"], content["coding"])
        times = content["times"]
        shared = read_estimates(content["estimates"]), coding, int(content["n"]), times and rising(numbers(times, -1))
        model = _FAMILIES[content["model"]]._from_content(content, *shared)
        return replace(model, _is_pooled=content.get("pooled") is True)
    except (LookupError, TypeError, ValueError, AttributeError, SyntaxError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{name} cannot be read as a model: {detail}") from error

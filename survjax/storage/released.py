"""Upgrades of the three layouts of pickles that had no version. Each object becomes today's as it is loaded."""

from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from functools import partialmethod
from typing import Any, NamedTuple

import numpy as np

from survjax.frames.arguments import read_ridge
from survjax.frames.frame import ModelFrame
from survjax.messages import silenced
from survjax.models.aft.model import AftModel
from survjax.models.competing.model import CompetingRisks
from survjax.models.cox.model import CoxModel
from survjax.models.cox.special.exact import exact_state
from survjax.models.cox.special.frailty import FrailtyCox, frailty_state
from survjax.models.cox.special.transformed import TransformedCox, transformed_state
from survjax.models.many.groups import CoxByGroup
from survjax.models.nonparametric.kaplan_meier import KaplanMeier
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards
from survjax.models.resampling.bootstrap import Bootstrap
from survjax.models.results.fitted import Fitted
from survjax.storage.first_coding import is_released, upgraded

State = dict[str, Any]  # whatever a release pickled


def _become(old: object, new: object) -> None:
    object.__setattr__(old, "__class__", type(new))
    vars(old).update(vars(new))


class CoxBootstrap:
    """It held a state, where a `Bootstrap` holds a fit."""

    def __setstate__(self, state: State) -> None:
        with silenced():
            fit = CoxModel._of(state["_state"])
        _become(
            self, Bootstrap(state["method"], state["seed"], fit, state["_scheme"], state["_coef"], state["_status"])
        )


class ExtendedOptions(NamedTuple):
    """The options that a fit with exact ties, tt() or a frailty kept."""

    ties: str
    ridge: object
    max_iter: int
    tt: object


class NoState:
    """It stood where such a fit now has its state."""


class ExactCox:
    """A fit with exact ties is now a `CoxModel`."""

    def __setstate__(self, state: State) -> None:
        frame, estimates = state["_frame"], state["_estimates"]
        own = exact_state(frame, read_ridge(state["_options"].ridge, frame.names), state["_solution"])
        _become(self, CoxModel(estimates, own, False))


def _frame(state: State) -> State:
    if is_released(state["coding"]):
        state["coding"] = upgraded(state["coding"], state["variables"], state["index"], state["X"])
    # As the fit took them, if it was not told otherwise.
    return state | {"rows_are_subjects": True, "correction": state.get("correction") or "none"}


def _frailty(state: State) -> State:
    if "_solution" not in state:
        return state
    own = frailty_state(state["_frame"], state["_options"].ties, state["_solution"], state["_loglik"][1])
    return {"_estimates": state["_estimates"], "_state": own, "robust": False}


def _transformed(state: State) -> State:
    if "_solution" not in state:
        return state
    frame, names = state["_frame"], state["_estimates"].names
    ties, ridge, *_ = state["_options"]
    own = transformed_state(frame, ties, read_ridge(ridge, names), state["_solution"], names[len(frame.names) :], None)
    return {"_estimates": state["_estimates"], "_state": own, "robust": state["robust"]}


def _curves(state: State) -> State:
    if "state" in state:
        fit, scale = state.pop("state"), state.pop("scale")
        state["index"] = LinearIndex(None, scale * fit.coef, fit.centre)
    return state


def _aft(state: State) -> State:
    rows = state["_rows"]
    return {"robust": rows.cluster is not None and rows.start is None} | state


def hazards_of_causes() -> None:
    """A competing-risks fit held a partial of one of three functions. Only the partial's arguments are read."""


def _competing(state: State) -> State:
    joint = state["_joint"]
    if (held := joint.intercepts) is None:
        return state
    if state["model"] == "cox":
        parts = {"parts": tuple(fit._state for fit in joint.fits.values())}
    elif state["model"] == "piecewise" or state["_cuts"] is not None:
        parts = {"loading": held.args[2]}
    else:
        parts = {"parts": (held.args[1]._state,), "intercepts": held.args[2]}
    return state | {"_joint": joint._replace(**{"intercepts": None} | parts)}


_UPGRADES: dict[type, Callable[[State], State]] = {
    ModelFrame: _frame,
    FrailtyCox: _frailty,
    TransformedCox: _transformed,
    ProportionalHazards: _curves,
    AftModel: _aft,
    CompetingRisks: _competing,
    CoxByGroup: lambda state: {"_t_df": np.full(1, np.inf)} | state,
    **dict.fromkeys((Fitted, KaplanMeier), dict),
}


def _load(result: object, upgrade: Callable[[State], State], state: State) -> None:
    vars(result).update(state := upgrade(state))
    # Weights were counts unless the fit was robust, which its frames now have to know.
    if isinstance(result, Fitted | KaplanMeier) and not getattr(state.get("_options"), "robust", state.get("robust")):
        for frame in _frames_in(state):
            vars(frame)["weights_are_counts"] = True


def _frames_in(value: object, depth: int = 6) -> Iterator[ModelFrame]:
    if isinstance(value, ModelFrame):
        yield value
    elif depth and (isinstance(value, dict | tuple | list) or is_dataclass(value)):
        parts = (
            value if isinstance(value, tuple | list) else (value if isinstance(value, dict) else vars(value)).values()
        )
        for part in parts:
            yield from _frames_in(part, depth - 1)


def upgrade_on_loading() -> None:
    """Only those layouts call `__setstate__`, so that is where their upgrades go."""
    for kind, upgrade in _UPGRADES.items():
        kind.__setstate__ = partialmethod(_load, upgrade)  # type: ignore[attr-defined]

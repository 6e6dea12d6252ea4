"""Classes that earlier releases pickled and that are now others. Each becomes its successor as it is loaded."""

from typing import Any, NamedTuple

from survjax.frames.arguments import read_ridge
from survjax.messages import silenced
from survjax.models.cox.model import CoxModel
from survjax.models.cox.special.exact import exact_state
from survjax.models.resampling.bootstrap import Bootstrap


def _become(old: object, new: object) -> None:
    object.__setattr__(old, "__class__", type(new))
    vars(old).update(vars(new))


class CoxBootstrap:
    """It held a state, where a `Bootstrap` holds a fit."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        with silenced():
            fit = CoxModel._of(state["_state"])
        _become(
            self, Bootstrap(state["method"], state["seed"], fit, state["_scheme"], state["_coef"], state["_status"])
        )


class ExtendedOptions(NamedTuple):
    """Those of `coxph`."""

    ties: str
    ridge: Any
    max_iter: int
    tt: Any


class NoState:
    """It stood where such a fit now has its state."""


class ExactCox:
    """Such a fit is a `CoxModel`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        frame, estimates = state["_frame"], state["_estimates"]
        own = exact_state(frame, read_ridge(state["_options"].ridge, frame.names), state["_solution"])
        _become(self, CoxModel(estimates, own, False))

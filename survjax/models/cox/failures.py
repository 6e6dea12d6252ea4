"""Refits that fail, and models that cannot be refitted at all."""

import numpy as np
import pandas as pd

from survjax.core.numerics.newton import Status
from survjax.messages import show
from survjax.models.common.estimates import advice
from survjax.models.cox.state import CoxState


def require_finite(state: CoxState, job: str) -> None:
    """Refuse to refit a model that has no maximum itself."""
    if state.solution.status not in (Status.CONVERGED, Status.SINGULAR):
        names = np.array(state.frame.names, object)[state.solution.infinite]
        problem = f"the coefficient of {show(names)} is infinite" if len(names) else "the fit did not converge"
        raise ValueError(f"Cannot {job}: {problem}. {advice(Status(int(state.solution.status)))}")


def coefficient_table(state: CoxState, coef: np.ndarray, status: np.ndarray, labels: pd.Index) -> pd.DataFrame:
    """Refits x terms, with NaN for failed refits and aliased columns."""
    unknown = (status != 0)[:, None] | state.solution.aliased
    return pd.DataFrame(np.where(unknown, np.nan, coef), labels, list(state.frame.names))

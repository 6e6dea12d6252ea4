"""R's spellings of factor and spline terms, on top of formulaic's own."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C, ContrastsRegistry, stateful_transform
from scipy.interpolate import BSpline


def factor(values: Any, levels: Any = None) -> Any:
    """R's factor(): a categorical term whose first level is the reference."""
    return C(values, levels=levels)


def relevel(values: Any, ref: Any) -> Any:
    """R's relevel(): treatment coding with this reference level."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(ref, str) and values.dtype.kind in "iuf":
        ref = float(ref)  # R names every level as text
    return C(values, ContrastsRegistry.treatment(ref))


def strata(*columns: pd.Series) -> Any:
    """Strata as a factor, for interactions with them."""
    return C(columns[0] if len(columns) == 1 else pd.concat(columns, axis=1).astype(str).agg(", ".join, axis=1))


@stateful_transform
def ns(values: Any, df: int = 1, knots: Any = None, _state: Any = None) -> dict[int, np.ndarray]:
    """R's ns(): a natural cubic spline basis with no intercept, which is linear beyond the data."""
    x = np.asarray(values, float)
    if "knots" not in _state:
        inner = np.quantile(x, np.linspace(0, 1, df + 1)[1:-1]) if knots is None else np.sort(np.atleast_1d(knots))
        _state["knots"] = np.concatenate([[x.min()] * 4, inner, [x.max()] * 4]).tolist()
    sequence = np.array(_state["knots"])
    spline, ends = BSpline(sequence, np.eye(len(sequence) - 4)[:, 1:], 3), sequence[[0, -1]]
    inside = np.clip(x, *ends)
    basis = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    straight_at_ends = np.linalg.qr(spline(ends, 2).T, mode="complete").Q[:, 2:]
    return dict(enumerate((basis @ straight_at_ends).T, start=1))


TRANSFORMS = {"factor": factor, "relevel": relevel, "strata": strata, "ns": ns}

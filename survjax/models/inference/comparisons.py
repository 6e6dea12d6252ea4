"""Wald intervals of estimates from one table or from several imputed ones; and their differences and ratios."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.core.inference.rubin import rubin
from survjax.core.inference.tails import critical_value, normal_p
from survjax.frames.inputs import Label
from survjax.frames.levels import meaning
from survjax.messages import show


class Wald(NamedTuple):
    """Estimates with a normal or a t distribution."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray | None = None  # None for the normal one

    def critical(self, level: float) -> float | np.ndarray:
        """The critical value of a two-sided interval."""
        normal = critical_value(level)
        if self.df is None:
            return normal
        from scipy.special import stdtrit

        return np.where(np.isinf(self.df), normal, stdtrit(self.df, (1 + level) / 2))

    @np.errstate(all="ignore")
    def columns(self, level: float) -> dict[str, np.ndarray]:
        """The estimates with their limits, and the p-values of zero."""
        margin, z = self.critical(level) * self.se, self.estimate / self.se
        if self.df is None:
            p = normal_p(z)
        else:
            from scipy.special import stdtr

            p = 2 * stdtr(self.df, -np.abs(z))
        limits = {"lower": self.estimate - margin, "upper": self.estimate + margin}
        return {"estimate": self.estimate, "se": self.se} | limits | {"p_value": p}


@np.errstate(all="ignore")
def wald(estimates: np.ndarray, variances: np.ndarray, df: float = np.inf) -> Wald:
    """From arrays whose first axis is that of the tables. Several are pooled by Rubin's rules. Args: df: of one."""
    if len(estimates) == 1:
        return Wald(estimates[0], np.sqrt(np.maximum(variances[0], 0)), None if np.isinf(df) else np.asarray(df))
    found: Any = rubin(estimates, np.maximum(variances, 0), df)
    return Wald(found.estimate, found.se, found.df)


def place_of_base(labels: pd.Index, versus: Label | None) -> int:
    """The group that the others are compared with: the first, or one by its name or its value."""
    names = [(meaning(label), meaning(str(label).partition("=")[2])) for label in labels]
    named = [k for k, own in enumerate(names) if versus is None or meaning(versus) in own]
    if len(labels) < 2 or not named:
        raise ValueError(
            f"A comparison needs two or more groups, with versus= among them. They are {show(labels, 20)}."
        )
    return named[0]


@np.errstate(divide="ignore", invalid="ignore")
def differences_and_ratios(
    moments: tuple[np.ndarray, np.ndarray, np.ndarray],
    labels: pd.Index,
    base: int,
    times: np.ndarray | None,
    level: float,
    df: float = np.inf,
) -> pd.DataFrame:
    """Each other group against one. A ratio's `se` is that of its logarithm.

    Args: moments: the estimates, their variances and their covariances with the base's: (tables, groups, times).
    """
    others = np.arange(len(labels)) != base
    mean, variance, shared = (part[:, others] for part in moments)
    base_mean, base_variance = (part[:, [base]] for part in moments[:2])
    of_log = variance / mean**2 + base_variance / base_mean**2 - 2 * shared / (mean * base_mean)
    scales = {
        "difference": (mean - base_mean, variance + base_variance - 2 * shared),
        "ratio": (np.log(mean / base_mean), of_log),
    }
    # Before either group has an event there is no variance, which does not make a contrast certain.
    is_void = (variance == 0) & (base_variance == 0)
    scales = {name: (value, np.where(is_void, np.nan, own)) for name, (value, own) in scales.items()}
    parts = []
    for name, pair in scales.items():
        columns = {key: values.ravel() for key, values in wald(*pair, df).columns(level).items()}
        columns |= {key: np.exp(columns[key]) for key in ("estimate", "lower", "upper") if name == "ratio"}
        parts.append(({} if times is None else {"time": np.tile(times, others.sum())}) | columns)
    table = pd.DataFrame(
        {key: np.concatenate([part[key] for part in parts]) for key in parts[0]},
        _under(list(scales), labels[others], mean.shape[2]),
    )
    table.columns.name = f"versus {labels[base]}"
    return table


def _under(measures: list[str], groups: pd.Index, repeats: int) -> pd.MultiIndex:
    """The index that `pd.concat` would give, which takes a sixth of a small analysis."""
    levels, codes = (
        (groups.levels, groups.codes) if isinstance(groups, pd.MultiIndex) else ([groups], [np.arange(len(groups))])
    )
    inner = [np.tile(np.repeat(own, repeats), len(measures)) for own in codes]
    outer = np.arange(len(measures)).repeat(len(groups) * repeats)
    return pd.MultiIndex([measures, *levels], [outer, *inner], names=["measure", *groups.names], verify_integrity=False)

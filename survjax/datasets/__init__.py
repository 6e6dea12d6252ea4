"""Public data sets from R's survival package 3.5-3 (Terry M. Therneau and contributors; LGPL >= 2).

NOTICE.md, beside this file, credits each study.
"""

from importlib import resources

import pandas as pd

__all__ = ["NAMES", "load"]

NAMES = ("veteran", "pbc", "pbcseq", "mgus2", "jasa", "lung", "rotterdam", "gbsg", "rats", "colon", "cgd", "survexp.us")
_LEVELS = {
    "veteran": {"celltype": ["squamous", "smallcell", "adeno", "large"]},
    "pbc": {"sex": ["m", "f"]},
    "pbcseq": {"sex": ["m", "f"]},
    "mgus2": {"sex": ["F", "M"]},
    "cgd": {"treat": ["placebo", "rIFN-g"], "sex": ["male", "female"]},
    "colon": {"rx": ["Obs", "Lev", "Lev+5FU"]},
    "rotterdam": {"size": ["<=20", "20-50", ">50"]},
}
_DATES = {"jasa": ["birth.dt", "accept.dt", "tx.date", "fu.date"]}


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set, with R's names, codes, factor levels and row order.

    The data come from R's survival package (Therneau and contributors), under the LGPL, version 2 or later.
    Mind the status codes: lung has 1 censored and 2 dead; pbc and pbcseq have 0 censored, 1 transplant and 2 dead.
    colon has two rows a patient: etype 1 for recurrence, and 2 for death. survexp.us holds the death rates of the US
    population, for `life_table`.

    >>> import survjax as sj
    >>> sj.datasets.load("veteran").shape
    (137, 8)
    """
    if name not in NAMES:
        raise ValueError(f"There is no data set {name!r}. Choose from {', '.join(NAMES)}.")
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file, parse_dates=_DATES.get(name))
    for column, levels in _LEVELS.get(name, {}).items():
        table[column] = pd.Categorical(table[column], levels)
    if name == "survexp.us":
        table.attrs["new_year"] = "birthday"
    return table

"""One table in many types: whatever carries a value, a model must read it in the same way."""

import numpy as np
import pandas as pd
import polars as pl

from tests.helpers import ROOT

STAGES = ["low", "mid", "high"]
TABLE = pd.read_csv(ROOT / "tests" / "reference" / "formulas.csv").assign(
    stage=lambda d: pd.Categorical(d["stage"], STAGES, ordered=True),
    band=lambda d: pd.cut(d["age"], [30, 50, 65, 90]),
)


def typed(*dtypes):
    return [lambda column, dtype=dtype: column.astype(dtype) for dtype in dtypes]


def as_text(column):
    return column.astype(object).map(str, na_action="ignore")


def reversed_levels(column):
    return column.astype(pd.CategoricalDtype(column.dropna().drop_duplicates().sort_values(ascending=False)))


def with_unused_level(column):
    return column.astype("category").cat.add_categories(["never"])


WHOLE = typed("int64", "int16", "uint8", "float64", "Int64", "Float64", object, "int64[pyarrow]")
REAL = typed("float64", "Float64", object, "double[pyarrow]")
TEXT = [*typed("str", "string", object, "category"), with_unused_level]
FOR_FITS = {
    "x": REAL,
    "m": REAL,
    "dose": REAL,
    "nodes": REAL,
    "age": WHOLE,
    "k": WHOLE,
    "status": [*WHOLE, *typed(bool, "boolean")],
    "flag": typed(bool, "boolean", object, "int64", "float64"),
    "g": TEXT,
    "arm": [*TEXT, reversed_levels],
    "h": typed("string", object),
    "stage": [lambda column: column, lambda column: column.cat.set_categories(["none", *STAGES, "top"])],
    "band": [lambda column: column, as_text, *typed(object)],
}
# A new row's column may have lost its type altogether, since the fit knows it.
FOR_NEW_ROWS = FOR_FITS | {
    **{name: [*FOR_FITS[name], as_text, reversed_levels] for name in ("k", "flag", "dose", "age", "g", "h")},
    "stage": [as_text, reversed_levels, *typed("category")],
    "band": [*FOR_FITS["band"], reversed_levels, lambda column: as_text(column).str.replace(" ", "")],
}


def to_polars(table):
    def series(column):
        cells = [None if pd.isna(cell) else cell for cell in column.tolist()]
        if column.name == "band":
            return pl.Series(list(map(str, cells)), dtype=pl.Categorical)
        is_ordered = getattr(column.dtype, "ordered", False)
        return pl.Series(cells, dtype=pl.Enum(column.cat.categories.tolist()) if is_ordered else None)

    return pl.DataFrame({name: series(column) for name, column in table.items()})


def to_dict(table):
    return {name: column.array if column.dtype == "category" else column.tolist() for name, column in table.items()}


def carried(table, rng, forms=FOR_FITS):
    """The table with a drawn type for each column, as pandas, Polars or a dict."""
    changed = table.assign(**{name: rng.choice(options)(table[name]) for name, options in forms.items()})
    return rng.choice([lambda same: same.set_axis(np.arange(len(same))[::-1]), to_polars, to_dict])(changed)

"""How results print, in a terminal and in a notebook."""

import html

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.messages import counted


def format_p(p: float) -> str:
    """A p-value to the digits that mean something."""
    return "NA" if np.isnan(p) else "<2e-16" if p < 2e-16 else f"{p:.3f}" if p >= 0.001 else f"{p:.1e}"


def _cell(value: object, column: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if column == "p_value" or np.isnan(value):
        return format_p(value)
    if column in ("z", "chi2"):
        return f"{value:.2f}"
    return f"{value:,.1f}" if 1000 <= abs(value) < 1e9 else f"{value:#.4g}"


def format_table(table: pd.DataFrame) -> list[list[str]]:
    """A header row, then a row of text for each row of the table, led by its label."""
    rows = [["", *map(str, table.columns)]]
    for label, values in zip(table.index, table.itertuples(index=False)):
        rows.append([str(label), *(_cell(value, column) for value, column in zip(values, table.columns))])
    return rows


def describe_rows(frame: ModelFrame, events: str) -> str:
    """The size of the data, for a printed result."""
    parts = [f"n = {len(frame):,}", events]
    if frame.coding.strata is not None:
        parts.append(f"{len(frame.coding.strata):,} strata")
    if frame.cluster_labels is not None:
        parts.append(counted(len(frame.cluster_labels), "cluster"))
    if not frame.kept.all():
        parts.append(f"{counted(int((~frame.kept).sum()), 'row')} left out")
    return ", ".join(parts)


class Printable:
    """A result that shows as lines of text and tables. Subclasses list them in `_blocks`."""

    def _blocks(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        parts = []
        for block in self._blocks():
            if isinstance(block, str):
                parts.append(block)
            elif len(block):
                rows = format_table(block)
                widths = [max(map(len, column)) for column in zip(*rows)]
                lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
                parts.append("\n" + "\n".join(lines) + "\n")
        return "\n".join(parts).strip("\n")

    def _repr_html_(self) -> str:
        parts = []
        for block in self._blocks():
            if isinstance(block, str):
                parts.append(f"<div>{html.escape(block)}</div>")
            elif len(block):
                head, *body = ([html.escape(cell) for cell in row] for row in format_table(block))
                rows = "".join(f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in body)
                parts.append(
                    f"<table><thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{rows}</tbody></table>"
                )
        # These classes stop MathJax from reading a $ in a column name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

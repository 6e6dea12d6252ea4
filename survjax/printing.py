"""How results print, in a terminal and in a notebook."""

import html
from abc import abstractmethod

import numpy as np
import pandas as pd

from survjax.messages import counted

_MAX_ROWS, _SHOWN_ROWS, _MAX_TEXT = 60, 30, 400


def format_p(p: float) -> str:
    """A p-value to the digits that mean something."""
    if np.isnan(p):
        return "NA"
    if p < 2e-16:
        return "<2e-16"
    return f"{p:.3f}" if p >= 0.001 else f"{p:.1e}"


def p_text(p: float) -> str:
    """Such as "p = 0.032" or "p < 2e-16"."""
    return f"p = {format_p(p)}".replace("= <", "< ")


def rounded_p(p: float) -> str:
    """A p-value as journals print it."""
    if np.isnan(p):
        return ""
    if p < 0.001:
        return "<0.001"
    if p >= 0.995:
        return ">0.99"
    return f"{p:.3f}" if p < 0.0995 else f"{p:.2f}"


def interval_text(estimate: float, lower: float, upper: float, digits: int | None = None) -> str:
    """Such as "0.69 (0.51 to 0.93)". By default it has two decimals, or as many as a narrow interval needs."""
    if digits is not None and not (isinstance(digits, int | np.integer) and 0 <= digits <= 15):
        raise ValueError(f"digits must be a whole number from 0 to 15, not {digits!r}.")
    gap = min(upper - estimate, estimate - lower)
    needed = int(np.clip(np.ceil(-np.log10(gap)) + 1, 2, 999)) if 0 < gap < np.inf else 2
    is_tiny = digits is None and needed > 6 and abs(estimate) < 1e-3
    decimals = needed if digits is None else digits
    values = estimate, lower, upper
    shown = [f"{v:.1e}" if is_tiny or abs(v) >= 1e5 else f"{v:z.{min(decimals, 15)}f}" for v in values]
    if not np.isfinite(estimate):
        return "not estimable"
    return shown[0] if np.isnan(lower) or np.isnan(upper) else f"{shown[0]} ({shown[1]} to {shown[2]})"


def _cell(value: object, column: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if column == "p_value" or np.isnan(value):
        return format_p(value)
    if column in ("time", "df") or (column.startswith("n_") and value.is_integer()):
        return f"{value:.6g}"
    if column in ("z", "t", "F", "chi2"):
        return f"{value:.2f}"
    return f"{value:,.1f}" if 1000 <= abs(value) < 1e9 else f"{value:#.4g}"


def format_table(table: pd.DataFrame) -> list[list[str]]:
    """A header row, then a row of text for each row of the table, led by its label. A long one is cut."""
    rows = [[str(table.index.name or ""), *map(str, table.columns)]]
    left_out = len(table) - _SHOWN_ROWS
    if is_cut := len(table) > _MAX_ROWS:
        table = table[:_SHOWN_ROWS]
    for label, values in zip(table.index, table.itertuples(index=False)):
        rows.append([str(label), *(_cell(value, str(column)) for value, column in zip(values, table.columns))])
    return [*rows, [f"... {counted(left_out, 'more row')}", *[""] * table.shape[1]]] if is_cut else rows


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_TEXT else f"{text[:_MAX_TEXT]} ..."


def as_text(blocks: list[str | pd.DataFrame]) -> str:
    """Lines and tables, for a terminal."""
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append(_shortened(block))
        elif len(block):
            rows = format_table(block)
            widths = [max(map(len, column)) for column in zip(*rows)]
            lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
            parts.append("\n" + "\n".join(map(str.rstrip, lines)) + "\n")
    return "\n".join(parts).strip("\n").replace("\n\n\n", "\n\n")


def as_html(blocks: list[str | pd.DataFrame]) -> str:
    """The same for a notebook."""
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append(f"<div>{html.escape(_shortened(block))}</div>")
        elif len(block):
            head, *body = ([html.escape(cell) for cell in row] for row in format_table(block))
            rows = "".join(f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in body)
            parts.append(
                f"<table><thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{rows}</tbody></table>"
            )
    # These classes stop MathJax from reading a $ in a column name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Printable:
    """A result that shows as lines of text and tables. Subclasses list them in `_blocks`."""

    @abstractmethod
    def _blocks(self) -> list[str | pd.DataFrame]:
        """In order."""

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

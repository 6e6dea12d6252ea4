"""`Report`: a table of text for a paper, as Markdown, LaTeX, HTML, CSV or a workbook."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO, TextIO

import pandas as pd

from survjax.files import csv_text, write_result
from survjax.messages import show
from survjax.models.reporting.workbook import Sheet, add_to_writer, as_workbook, is_own_workbook

_INDENT = "\ue000"  # stands in for an indent while tabulate, which strips spaces, escapes the rest
_UNPRINTABLE = re.compile(rf"[\s\x00-\x1f\x7f-\x9f{_INDENT}\ufffe\uffff]+")

_LATEX_SYMBOLS = {0xD7: r"$\times$", 0x2264: r"$\leq$", 0x2265: r"$\geq$", 0x2212: "$-$", 0x3BC: r"$\mu$"}


def interval_heading(name: str, level: float) -> str:
    """Such as "Hazard ratio (95% CI)"."""
    return f"{name[0].upper()}{name[1:]} ({100 * level:g}% CI)"


def read_labels(labels: Mapping | None, known: Iterable[object]) -> Callable[..., str]:
    """A function that renames a row, given its name and any heading that it stands under."""
    if not isinstance(labels or {}, Mapping):
        raise TypeError(f"labels must be a dict from the rows' names to new ones, not {labels!r}.")
    new = {tuple(map(str, k)) if isinstance(k, tuple) else str(k): str(name) for k, name in (labels or {}).items()}
    known = list(dict.fromkeys(known))
    if unknown := [key for key in new if key not in {*known, *(name[1] for name in known if isinstance(name, tuple))}]:
        raise ValueError(f"labels names {show(unknown)}, which is no row. The rows are {show(known, 30)}.")
    return lambda name, heading=None: str(new.get((heading, name), new.get(name, name)))


def _as_markdown(text: str) -> str:
    text = re.sub(r"&(?=#?\w+;)", "&amp;", re.sub(r"([\\`*_\[\]|$~^@])", r"\\\1", text))
    return re.sub(r"<(?![\d=\s])", "&lt;", text)


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """A formatted table. Every cell is text, and stays text in each format."""

    _cells: pd.DataFrame
    _depths: tuple[int, ...] = ()  # how far each row's label is indented

    @property
    def table(self) -> pd.DataFrame:
        """The cells, with two spaces for each indent."""
        return pd.DataFrame(self._rows("  "), columns=self._headings)

    def to_frame(self) -> pd.DataFrame:
        """`table`, under the name that other results use."""
        return self.table

    def to_markdown(self) -> str:
        """A pipe table."""
        return self._rendered("pipe", _as_markdown).replace(_INDENT, "&emsp;")

    def to_latex(self) -> str:
        """A tabular, for the booktabs package."""
        text = self._rendered("latex_booktabs").replace("|", r"\textbar{}").replace(_INDENT, r"\quad ")
        text = text.translate(_LATEX_SYMBOLS)
        return re.sub(r"(?m)^ *([\[*(])", r"{}\1", text)  # or it would be an argument of the line before

    def to_html(self) -> str:
        """A table element."""
        return self._rendered("html").replace(_INDENT, "&emsp;")

    def to_csv(self, path: str | os.PathLike | TextIO | None = None, *, overwrite: bool = False) -> str:
        """The table as CSV, which is also written to `path` if one is given.

        A cell that a spreadsheet would take for a formula gets a leading apostrophe. A file that holds anything but
        this same table is replaced only with `overwrite=True`.
        """
        text = csv_text(self.table)
        if isinstance(path, str | os.PathLike):
            content = text.encode("utf-8-sig")  # without the mark, Excel reads it in the local code page
            write_result(
                path, content, overwrite, lambda old: old.stat().st_size == len(content) and old.read_bytes() == content
            )
        elif path is not None:
            path.write(text)
        return text

    def to_excel(
        self,
        path: "str | os.PathLike | BinaryIO | pd.ExcelWriter",
        sheet_name: str = "Table",
        *,
        overwrite: bool = False,
    ) -> None:
        """Write a workbook of one sheet, or add the sheet to a `pandas.ExcelWriter`. It needs openpyxl.

        Args:
            overwrite: replace a workbook that survjax did not write, that has been edited or whose sheet has another
                name; or in a writer, a sheet of the same name.
        """
        sheet = Sheet(sheet_name, [self._headings, *self._rows("")], self._depths)
        sheet.check()
        if isinstance(path, pd.ExcelWriter):
            add_to_writer(sheet, path, overwrite)
        elif isinstance(path, str | os.PathLike):
            write_result(path, as_workbook(sheet), overwrite, partial(is_own_workbook, sheet_name))
        else:
            path.write(as_workbook(sheet))

    def __repr__(self) -> str:
        return self._rendered("simple", indent=2 * _INDENT).replace(_INDENT, " ")

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html()}</div>'

    @property
    def _headings(self) -> list[str]:
        return [_UNPRINTABLE.sub(" ", name) for name in self._cells.columns]

    def _rows(self, indent: str, escape: Callable[[str], str] = str) -> list[list[str]]:
        rows = [[escape(_UNPRINTABLE.sub(" ", cell)) for cell in row] for row in self._cells.to_numpy()]
        for row, depth in zip(rows, self._depths):
            row[0] = indent * depth + row[0]
        return rows

    def _rendered(self, form: str, escape: Callable[[str], str] = str, indent: str = _INDENT) -> str:
        from tabulate import tabulate

        headings = list(map(escape, self._headings))
        sides = ["left", *["right"] * (self._cells.shape[1] - 1)]
        table = tabulate(self._rows(indent, escape), headings, form, disable_numparse=True, colalign=sides)
        return "".join(table)  # plain text, where tabulate's HTML is a class of its own

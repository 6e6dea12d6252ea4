"""A table of text as a sheet of a workbook, and the mark by which survjax knows a workbook for its own."""

import hashlib
import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from openpyxl import Workbook

_PROPERTIES = "docProps/core.xml"
_LONGEST_NAME, _LONGEST_CELL = 31, 32_767  # Excel's limits


class Sheet(NamedTuple):
    """The first row holds the headings."""

    name: str
    rows: list[list[str]]
    depths: Sequence[int]  # how far the first cell of each later row is indented

    def check(self) -> None:
        """Refuse what Excel would not open."""
        if not isinstance(self.name, str) or not re.fullmatch(
            rf"(?!')[^][\\/*?:\0-\x1f]{{1,{_LONGEST_NAME}}}(?<!')", self.name
        ):
            raise ValueError(
                f"Excel does not take the sheet_name {self.name!r}. Give up to {_LONGEST_NAME} characters, with none "
                "of [ ] \\ / * ? : and no apostrophe at either end."
            )
        if max(len(cell) for row in self.rows for cell in row) > _LONGEST_CELL:
            raise ValueError(f"A cell is past Excel's limit of {_LONGEST_CELL:,} characters. Shorten it with labels=.")

    def add_to(self, book: "Workbook") -> None:
        """As its last sheet."""
        from openpyxl import styles

        sheet = book.create_sheet(self.name)
        for row in self.rows:
            sheet.append(row)
        for column in sheet.columns:
            sheet.column_dimensions[column[0].column_letter].width = 4 + max(len(cell.value) for cell in column)
            column[0].font = styles.Font(bold=True)
            for cell in column:  # or else one that starts with = would be a formula
                cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", True
        for cell, depth in zip(sheet["A"][1:], self.depths):
            cell.alignment = styles.Alignment(indent=depth)


def add_to_writer(sheet: Sheet, writer: pd.ExcelWriter, overwrite: bool) -> None:
    """The writer's other sheets stay."""
    if writer.engine != "openpyxl":
        raise ValueError(
            "A report goes only to a writer of openpyxl's. Open it as pd.ExcelWriter(path, engine='openpyxl')."
        )
    for name in (name for name in writer.book.sheetnames if name.lower() == sheet.name.lower()):
        if not overwrite:
            raise ValueError(
                f"The workbook has a sheet {name!r}. Give another sheet_name, or overwrite=True to replace it."
            )
        del writer.book[name]
    sheet.add_to(writer.book)


def as_workbook(sheet: Sheet) -> bytes:
    """A workbook of this sheet alone, whose properties hold a digest of all its other parts."""
    try:
        from openpyxl import Workbook
    except ImportError as error:
        raise ImportError("A workbook needs openpyxl. Run pip install openpyxl.") from error

    def made(mark: str | None) -> io.BytesIO:
        book, content = Workbook(), io.BytesIO()
        book.remove(book.active)
        sheet.add_to(book)
        book.properties.creator, book.properties.identifier = "survjax", mark
        book.save(content)
        return content

    return made(_digest(sheet.name, made(None))).getvalue()


def is_own_workbook(name: str, path: Path) -> bool:
    """Whether `as_workbook` made this of a sheet with this name, and nothing in it has changed since."""
    try:
        with zipfile.ZipFile(path) as parts:
            return _digest(name, path).encode() in parts.read(_PROPERTIES)
    except (zipfile.BadZipFile, KeyError):
        return False


def _digest(name: str, file: Path | BinaryIO) -> str:
    with zipfile.ZipFile(file) as parts:
        listing = sorted((part.filename, part.CRC, part.file_size) for part in parts.infolist())
    return hashlib.sha256(repr([name, *(part for part in listing if part[0] != _PROPERTIES)]).encode()).hexdigest()

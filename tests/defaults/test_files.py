"""No file of a user's is replaced unasked, and their text stays text."""

import io
import os

import openpyxl
import pandas as pd
import pytest

import survjax as sj
from survjax.files import write_whole
from tests.helpers import needs_posix

DATA = sj.datasets.load("veteran")


@pytest.fixture(scope="module")
def fit():
    return sj.coxph("Surv(time, status) ~ `=1+1` + age", DATA.rename(columns={"karno": "=1+1"}))


def workbook(path):
    with pd.ExcelWriter(path) as writer:
        DATA[:3].to_excel(writer, sheet_name="patients"), DATA[3:6].to_excel(writer, sheet_name="visits")


WRITERS = {
    "model": (lambda fit: fit.save, "data.csv", DATA.to_csv),
    "model over other JSON": (lambda fit: fit.save, "data.json", DATA.to_json),
    "workbook": (lambda fit: fit.report().to_excel, "book.xlsx", workbook),
    "workbook over text": (lambda fit: fit.report().to_excel, "book.xlsx", DATA.to_csv),
    "CSV": (lambda fit: fit.report().to_csv, "data.csv", DATA.to_csv),
}


@pytest.mark.parametrize("name", WRITERS)
def test_only_our_own_file_is_replaced_unasked(name, fit, tmp_path):
    method, file, fill = WRITERS[name]
    write, path = method(fit), tmp_path / file
    fill(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)
    with pytest.raises(TypeError, match="True or False"):
        write(path, overwrite="no")
    assert path.read_bytes() == before
    write(path, overwrite=True)
    write(path)
    assert path.read_bytes() != before and os.listdir(tmp_path) == [file]
    with pytest.raises(FileExistsError, match="is a folder"):
        write(tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError, match="no folder"):
        write(tmp_path / "missing" / file)


def test_our_workbook_is_the_users_once_they_add_to_it(fit, tmp_path):
    fit.report().to_excel(path := tmp_path / "book.xlsx")
    fit.report(digits=3).to_excel(path)
    with pytest.raises(FileExistsError):  # which would lose the first table
        fit.report().to_excel(path, "Table 2")
    book = openpyxl.load_workbook(path)
    book.active["H1"] = "my note"
    book.save(path)
    with pytest.raises(FileExistsError, match="changed since"):
        fit.report().to_excel(path)


def test_a_writer_gains_a_sheet(fit, tmp_path):
    workbook(path := tmp_path / "book.xlsx")
    with pd.ExcelWriter(path, mode="a") as writer:
        fit.report().to_excel(writer, "Table 2")
        with pytest.raises(ValueError, match="has a sheet 'patients'"):
            fit.report().to_excel(writer, "Patients")
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["patients", "visits", "Table 2"] and book["patients"].max_row == 4
    assert (book["Table 2"]["A2"].value, book["Table 2"]["A2"].data_type) == ("=1+1", "s")


@pytest.mark.parametrize("name", ["a" * 40, "", "a/b", "[a]", "'a"])
def test_a_sheet_name_that_excel_would_not_take(name, fit, tmp_path):
    with pytest.raises(ValueError, match="up to 31 characters"):
        fit.report().to_excel(tmp_path / "book.xlsx", name)
    assert not os.listdir(tmp_path)


def test_csv_holds_no_formula(fit, tmp_path):
    report = fit.report(labels={"age": "âge"})
    text = report.to_csv(tmp_path / "table.csv")
    assert list(pd.read_csv(io.StringIO(text)).iloc[:, 0]) == ["'=1+1", "âge"]
    assert (tmp_path / "table.csv").read_text("utf-8-sig") == text == report.to_csv()


@needs_posix
def test_a_write_that_fails_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    write_whole(path := tmp_path / "file", b"first")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_whole(path, b"second")
    assert path.read_bytes() == b"first" and os.listdir(tmp_path) == ["file"]

"""Workbooks, Stata files and compressed files, as the programs that write them leave them."""

import bz2
import datetime
import gzip
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import close

import semivary as sv


def workbook(tmp_path, rows, change=lambda sheet: None, xml=None):
    """Write a workbook; `xml` is a substitution in its sheet, for what openpyxl cannot write."""
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path)
    if xml:
        with zipfile.ZipFile(path) as old:
            parts = {name: old.read(name).decode() for name in old.namelist()}
        sheet = "xl/worksheets/sheet1.xml"
        parts[sheet], count = re.subn(*xml, parts[sheet])
        assert count
        with zipfile.ZipFile(path, "w") as new:
            for name, text in parts.items():
                new.writestr(name, text)
    return path


@pytest.mark.parametrize("cells", [[True, 1, 0, 1], [1, True, 0, 1], [1, "TRUE", False, "1"]])
def test_true_among_ones_and_zeros_is_one(tmp_path, cells):
    rows = [["flag", "y"], *([cell, 2.5] for cell in cells), [None, 2.5]]
    (tmp_path / "data.csv").write_text(pd.DataFrame(rows).to_csv(index=False, header=False))
    for path in (workbook(tmp_path, rows), tmp_path / "data.csv"):
        close(sv.read_table(path).flag, [1, 1, 0, 1, np.nan])


@pytest.mark.parametrize("stray", [True, datetime.datetime(2024, 1, 5)])
def test_a_stray_cell_among_other_numbers_is_reported_and_none_is_lost(tmp_path, stray):
    rows = [["x", "y"], *([cell, 1] for cell in [1.5, 2, stray, 4, 5])]
    with pytest.warns(sv.SemivaryWarning, match="'x'.*line 4"):
        assert sv.read_table(workbook(tmp_path, rows)).x.notna().all()


FORMULAS = [["x", "y"], [1, "=A2*2"], [2, "=A3*2"], [3, 6]]
NO_VALUE = r"<v ?/>|<v></v>"


@pytest.mark.parametrize("xml", [None, (NO_VALUE, "<v>0</v>")], ids=["openpyxl", "XlsxWriter"])
def test_formulas_that_were_never_calculated_are_named(tmp_path, xml):
    with pytest.raises(sv.SemivaryError, match="no value for the formulas in B2 and B3"):
        sv.read_table(workbook(tmp_path, FORMULAS, xml=xml))


def test_formulas_with_values_or_outside_the_table_are_fine(tmp_path):
    close(sv.read_table(workbook(tmp_path, FORMULAS, xml=(NO_VALUE, "<v>7</v>"))).y, [7, 7, 6])
    blank = workbook(tmp_path, FORMULAS, xml=("><f>", ' t="str"><f>'))
    close(sv.read_table(blank).y, [np.nan, np.nan, 6])
    with pytest.warns(sv.SemivaryWarning, match="total"):
        total = workbook(tmp_path, [["x", "y"], [1, 2], [3, 4], ["Total", "=SUM(B2:B3)"]])
        close(sv.read_table(total).y, [2, 4])


def test_merged_cells_hidden_sheets_durations_and_a_wrong_size(tmp_path):
    def change(sheet):
        sheet.merge_cells("A2:A3")
        hidden = sheet.parent.copy_worksheet(sheet)
        hidden.sheet_state = "hidden"

    hour = datetime.timedelta(hours=1)
    rows = [["g", "t", "y"], ["a", hour, 1], [None, 30 * hour, "#DIV/0!"], ["b", hour, 3]]
    frame = sv.read_table(workbook(tmp_path, rows, change))
    assert frame.g.tolist() == ["a", "a", "b"] and frame.t.tolist() == [hour, 30 * hour, hour]
    close(frame.y, [1, np.nan, 3])
    assert sv.read_table(workbook(tmp_path, rows, xml=('ref="A1:C4"', 'ref="A1"'))).shape == (3, 3)


def test_stata_keeps_numbers_unless_each_has_its_own_label(tmp_path):
    values, path = [1, 2, 3, 9, 2], tmp_path / "data.dta"
    labels = {
        "some": {9: "9 or more"},
        "twice": {1: "low", 2: "low", 3: "high", 9: "top"},
        "all": {1: "z", 2: "y", 3: "x", 9: "w"},
        "absent": {77: "refused"},
    }
    frame = pd.DataFrame(dict.fromkeys(labels, values)).assign(text=["p", "", "q", "p", "q"])
    frame.to_stata(path, write_index=False, value_labels=labels)
    read = sv.read_table(path)
    assert all(read[name].tolist() == values for name in ("some", "twice", "absent"))
    assert sv.Design.from_formula("absent ~ some + twice", read).names[1:] == ["some", "twice"]
    assert read["all"].cat.categories.tolist() == [*"zyxw"]
    assert read.text.isna().tolist() == [False, True, False, False, False]
    frame.to_stata(path, write_index=False, value_labels={"some": {9: "Don't know"}})
    with pytest.warns(sv.SemivaryWarning, match="some = 9 .* suggest missing"):
        assert sv.read_table(path).some.tolist() == values


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file_is_read_or_called_damaged(tmp_path, module):
    path, frame = tmp_path / "data", pd.DataFrame({"x": range(500), "y": np.arange(500) ** 2})
    packed = module.compress(frame.to_csv(index=False).encode())
    path.write_bytes(packed)
    close(sv.read_table(path), frame)
    for damaged in (packed[:200], packed[:20] + b"\xff" * 40 + packed[60:], packed[:-8] + b"1" * 8):
        path.write_bytes(damaged)
        with pytest.raises(sv.SemivaryError, match="data is damaged"):
            sv.read_table(path)


def test_a_workbooks_own_numbers_do_not_settle_the_decimal_mark_of_its_text(tmp_path):
    rows = [["x", "n", "y"], [0.5, "1.975", "2,5"], [1.5, 853, "3,5"]]
    close(sv.read_table(workbook(tmp_path, rows)).n, [1975, 853])
    with pytest.raises(sv.SemivaryError, match="decimal mark or a thousands"):
        sv.read_table(workbook(tmp_path, [row[:2] for row in rows]))

"""The command writes the format that a name asks for, on any console and in any folder."""

import errno
import io
import os
import shutil
import sys
import zipfile

import pandas as pd
import pytest
from helpers import close, simulate

import semivary as sv
from semivary.cli.commands import _write_csv
from semivary.cli.main import main

DATA = simulate(100)
READERS = {
    "out.xlsx": pd.read_excel,
    "out.parquet": pd.read_parquet,
    "out.tsv": lambda name: pd.read_csv(name, sep="\t"),
    "out.tsv.gz": lambda name: pd.read_csv(name, sep="\t"),
    "out.csv.zip": lambda name: pd.read_csv(io.BytesIO(zipfile.Path(name, "out.csv").read_bytes())),
}


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    results = sv.vcm("y ~ x", DATA).fit(noise="independent")
    results.save("model.zip")
    return results


@pytest.mark.parametrize("name", READERS)
def test_predictions_have_the_named_format(results, name):
    assert main(["predict", "model.zip", "data.csv", "--output", name]) == 0
    for table in READERS[name](name), sv.read_table(name):
        close(table["mean"], results.fittedvalues)


def test_a_format_that_is_not_written_is_refused(results, capsys):
    assert main(["predict", "model.zip", "data.csv", "--output", "out.xls"]) == 1
    assert ".xlsx or .parquet" in capsys.readouterr().err and not os.path.exists("out.xls")


def test_labels_stay_labels_in_a_workbook(tmp_path):
    labels = ["=1+1", "north_x000D_", "north", "south"]
    _write_csv(pd.DataFrame({"g": labels, "x": range(4)}), str(tmp_path / "a.xlsx"))
    assert sv.read_table(tmp_path / "a.xlsx").g.tolist() == ["=1+1", "north", "north", "south"]


def test_labels_stay_distinct_on_a_plain_console(results, monkeypatch):
    DATA.assign(g=DATA.g.map({"a": "a", "b": "東", "c": "西"})).to_csv("data.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), "ascii"))
    assert main(["fit", "data.csv", "y ~ g"]) == 0
    assert rb"g[T.\u6771]" in shown.getvalue() and rb"g[T.\u897f]" in shown.getvalue()


def test_a_folder_may_refuse_owners_and_modes(results, monkeypatch):
    def refuse(*given, **options):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(os, "chown", refuse, raising=False)
    monkeypatch.setattr(shutil, "copymode", refuse)
    sv.vcm("y ~ z", DATA).fit(noise="independent").save("model.zip")
    assert sv.load("model.zip").model.formula == "y ~ z"

"""The notebooks that the command writes. The docs build runs them."""

import hashlib
import json
import runpy
from dataclasses import replace
from importlib import resources

import jupytext
import nbformat
import pytest
from helpers import ROOT, validation_file

import semivary as sv
from semivary import lessons
from semivary.cli.main import main
from semivary.datasets.remote import REMOTES


def test_the_notebooks_are_what_jupytext_reads_from_their_sources(tmp_path):
    assert main(["lessons", str(tmp_path / "course")]) == 0
    written = sorted((tmp_path / "course").glob("*.ipynb"))
    assert len(written) == 8
    for path in written:
        lesson, whole = (nbformat.read(p, 4) for p in (path, path.parent / "solutions" / path.name))
        nbformat.validate(whole)
        source = (resources.files("semivary.lessons") / f"{path.stem}.md").read_text("utf-8")
        cells = jupytext.reads(source, "md").cells
        expected = [(c.cell_type, c.source) for c in cells if not c.metadata.get("tags")]
        assert len(expected) < len(cells) and "assert " not in json.dumps(whole)
        assert [(c.cell_type, c.source) for c in whole.cells] == expected
        assert lesson.cells == whole.cells[: len(lesson.cells)]
        assert "## Exercises" in lesson.cells[-1].source and "Solutions" not in json.dumps(lesson)


def test_the_docs_hide_a_check_and_fail_when_it_does():
    errors = pytest.importorskip("mkdocs.exceptions")
    pages = runpy.run_path(ROOT / "docs" / "lessons.py")["pages"]
    text = (
        '# Sums\n\n```python\nx = 1 + {}\n```\n\n```python tags=["remove-cell"]\nassert x == 2\n```'
    )
    answers = lessons._cells(lessons.SOLUTIONS)
    page = pages("sums", lessons._cells(text.format(1)), answers)["sums.md"]
    assert "x = 1 + 1" in page and "assert" not in page
    with pytest.raises(errors.PluginError, match="sums no longer holds: assert x == 2"):
        pages("sums", lessons._cells(text.format(2)), answers)


def test_a_students_changes_are_not_overwritten(tmp_path, capsys):
    assert main(["lessons", str(tmp_path)]) == main(["lessons", str(tmp_path)]) == 0
    (tmp_path / "3_clusters.ipynb").write_text("my work")
    assert main(["lessons", str(tmp_path)]) == 1
    assert "3_clusters.ipynb" in capsys.readouterr().err
    assert (tmp_path / "3_clusters.ipynb").read_text() == "my work"


def test_the_stand_in_serves_until_the_real_data_is_fetched(tmp_path, monkeypatch):
    monkeypatch.setenv("SEMIVARY_DATA", str(tmp_path))
    with pytest.warns(sv.SemivaryWarning, match="simulated"):
        assert "size" in sv.datasets.load("car_sales", prefer_real=True)
    content = b"pref idade sexo est\n1 34 0 1\n0 28 1 0\n"
    (tmp_path / "PaulaEg3.6.9c").write_bytes(content)
    with pytest.raises(sv.SemivaryError, match="does not match its SHA-256"):
        sv.datasets.load("car_sales", prefer_real=True)
    known = replace(REMOTES["car_sales"], sha256=hashlib.sha256(content).hexdigest())
    monkeypatch.setitem(REMOTES, "car_sales", known)
    assert sv.datasets.load("car_sales", prefer_real=True)["age"].tolist() == [34, 28]


def test_the_real_data_is_recognised():
    real = sv.datasets.fetch("hong_kong", path=validation_file("hk_data.RData"))
    assert sv.datasets.identity.identify("hong_kong", real) == "real"

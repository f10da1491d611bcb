"""The manual's shell examples run. pytest runs its Python examples as doctests."""

import re
import shlex
from pathlib import Path

import pytest

import semivary as sv
from semivary.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = {
    page.name: commands
    for page in PAGES
    if (
        commands := re.findall(r"^\$ semivary (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    )
}


@pytest.mark.parametrize("page", COMMANDS)
def test_shell_examples_succeed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in COMMANDS[page]:
        assert main(shlex.split(command)) == 0, command


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in sv.__all__:
        assert getattr(sv, name).__doc__
        assert re.search(rf"\b(sv|semivary)\.{name}\b", reference), name

"""Every example in the README and the manual runs, and prints what the page shows."""

import doctest
import re
import shlex
import subprocess
import sys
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


EXAMPLES = {
    page.name: blocks
    for page in PAGES
    if (blocks := re.findall(r"```pycon\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_python_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = re.sub(r"\n\n+", "\n<BLANKLINE>\n", "".join(EXAMPLES[page]))
    examples = doctest.DocTestParser().get_doctest(text, {}, page, page, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(examples)
    assert attempted and not failed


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


@pytest.mark.skipif(sys.platform == "win32", reason="some benchmarks read Unix's resource use")
def test_every_benchmark_imports():
    """They are too slow to run here, and so would not notice a renamed piece."""
    names = ", ".join(path.stem for path in (ROOT / "benchmarks").glob("*.py"))
    subprocess.run([sys.executable, "-c", f"import {names}"], cwd=ROOT / "benchmarks", check=True)

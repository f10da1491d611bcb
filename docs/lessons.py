"""A hook of mkdocs: runs each lesson, and makes pages of it and of its solutions."""

import ast
import contextlib
import io
import warnings

import matplotlib
from matplotlib import pyplot
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

from semivary import SemivaryWarning, lessons

matplotlib.use("Agg")


def run(source, names):
    """Run a cell as a notebook would. Returns its printed text, and its figures as PNG."""
    tree, printed = ast.parse(source), io.StringIO()
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.Constant(None)
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", SemivaryWarning)
        exec(compile(tree, "<cell>", "exec"), names)
        value = eval(ast.unparse(last), names)
    if value is not None:
        print(value.to_string() if hasattr(value, "to_string") else repr(value), file=printed)
    images = []
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(image := io.BytesIO(), format="png", dpi=90)
        images.append(image.getvalue())
    pyplot.close("all")
    return printed.getvalue().rstrip(), dict.fromkeys(str(w.message) for w in raised), images


def check(stem, source, names):
    """Run a hidden cell, whose names the lesson does not see, and say which claim fails."""
    names = dict(names)
    for statement in map(ast.unparse, ast.parse(source).body):
        try:
            run(statement, names)
        except AssertionError:
            raise PluginError(f"The prose of {stem} no longer holds: {statement}") from None


def render(stem, cells, names):
    """Return a page's files by name."""
    parts, files = [], {}
    for cell in cells:
        if cell.kind == "markdown":
            parts.append(cell.source)
            continue
        if cell.kind == "check":
            check(stem, cell.source, names)
            continue
        printed, cautions, images = run(cell.source, names)
        parts.append(f"```python\n{cell.source}\n```")
        parts += [f"> **Warning:** {caution}" for caution in cautions]
        parts += [f"```text\n{printed}\n```"] * bool(printed)
        for image in images:
            files[name := f"{stem}_{len(files) + 1}.png"] = image
            parts.append(f"![The figure that this cell draws]({name})")
    return files | {f"{stem}.md": "\n\n".join(parts) + "\n"}


def pages(stem, lesson, solutions):
    names, answers = {}, f"{stem}_solutions"
    link = lessons.NotebookCell(
        "markdown", f"The [solutions]({answers}.md) are on a page of their own."
    )
    title = lesson[0].source.partition("\n")[0].removeprefix("# ")
    opening = solutions[0].source.replace(lessons.SOLUTIONS, f"# Solutions: {title}")
    files = render(stem, [*lesson, link], names)
    return files | render(
        answers, [lessons.NotebookCell("markdown", opening), *solutions[1:]], names
    )


def on_files(files, config):
    for stem, (lesson, solutions) in lessons.read().items():
        for name, content in pages(stem, lesson, solutions).items():
            files.append(File.generated(config, f"lessons/{name}", content=content))
    return files

"""A fit as one self-contained HTML page: its summary, checks, regions and every plot."""

from __future__ import annotations

import base64
import contextlib
import html
import inspect
import io
import re
from collections.abc import Iterator
from typing import Any

from semivary._version import __version__
from semivary.errors import SemivaryError
from semivary.formula.text import shorten
from semivary.results.summary import ModelSummary, Table

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font: 600 1.25rem ui-monospace, monospace; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 2px solid #0072b2; }
table { border-collapse: collapse; margin: 1.2rem 0; min-width: 60%;
        font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e2e2e2; vertical-align: top; }
img { max-width: 100%; }
p, footer { color: #555; font-size: .9rem; }
"""


def _figures(results: Any, alpha: float, simultaneous: bool) -> Iterator[tuple[str, Any]]:
    """Yield the plots that apply to this fit, each with a heading."""
    with contextlib.suppress(SemivaryError):
        yield "Curves", results.plot(alpha=alpha, simultaneous=simultaneous)
    for name in (name for name in dir(type(results)) if name.startswith("plot_")):
        method = getattr(results, name)
        options = {"alpha": alpha} if "alpha" in inspect.signature(method).parameters else {}
        with contextlib.suppress(SemivaryError):
            yield name.removeprefix("plot_").replace("_", " ").capitalize(), method(**options)


def _areas(results: Any, index: str, alpha: float) -> Table:
    """The share of a surface's points at which it is clearly positive, and clearly negative."""
    bands = results.bands(alpha=alpha, simultaneous=True, by=index)
    rows = [
        [str(term), f"{(band['lower'] > 0).mean():.0%}", f"{(band['upper'] < 0).mean():.0%}"]
        for term, band in bands.groupby("term", sort=False)
        if term != "Intercept" or len(results._stated_design.names) == 1
    ]
    return Table(f"Over {index}", ["term", "clearly positive at", "clearly negative at"], rows)


def _regions(results: Any, alpha: float) -> str:
    """Where each curve is clearly positive or negative, and where it clearly rises or falls."""
    words = [("positive", "negative"), ("rising", "falling")]
    slopes, tables = "derivative" in inspect.signature(results.bands).parameters, []
    for index in results._stated_design.rows.indexes:
        if index in results._stated_design.supports:
            tables.append(_areas(results, index, alpha))
            continue
        axis, rows, keys = results._stated_design.encoder.axes[index], [], []
        for derivative in range(1 + slopes):
            found = results.regions(alpha=alpha, derivative=derivative, by=index)
            keys = list(found.columns[:-3])
            if keys == ["term"] and len(results._stated_design.names) > 1:
                found = found[found["term"] != "Intercept"]  # the mean at zero covariates
            for *place, start, end, sign in found.itertuples(index=False):
                ends = [axis.show(value) for value in axis.points([start, end])]
                rows.append([*map(str, place), words[derivative][sign < 0], *ends])
        order = list(dict.fromkeys(tuple(row[:-3]) for row in rows))
        rows.sort(key=lambda row: order.index(tuple(row[:-3])))
        header = [*keys, "is clearly", "from", "to"]
        tables.append(Table(f"Along {index}", header, rows, range(len(keys) + 1)))
    if not tables:
        return ""
    note = (
        f"From {100 * (1 - alpha):g}% simultaneous bands. Elsewhere, and for any effect that is "
        "not listed, the data do not settle it. The intercept is not an effect, and is left out."
    )
    return "<h2>Regions</h2>\n" + ModelSummary("", [], [], tables, [note]).as_html()


def html_report(results: Any, alpha: float, simultaneous: bool) -> str:
    """Return the page. It loads nothing from elsewhere and runs no script."""
    from matplotlib import pyplot

    title = html.escape(shorten(results.model.formula, 200))
    parts = [f"<h1>{title}</h1>", "<h2>Summary</h2>", results.summary(alpha).as_html()]
    checks = re.sub("<caption.*?</caption>", "", results.check()._repr_html_(), count=1)
    parts += ["<h2>Checks</h2>", checks, _regions(results, alpha)]
    for heading, figure in _figures(results, alpha, simultaneous):
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        width = int(90 * figure.get_figwidth())
        parts += [f"<h2>{heading}</h2>", f'<img alt="{heading}" width="{width}" src="{source}">']
        pyplot.close(figure)
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    body = "\n".join([*parts, f"<footer>semivary {__version__}</footer>"])
    return (
        f'<!doctype html>\n<html lang="en">\n<head>{head}<title>{title}</title>'
        f"<style>{_STYLE}</style></head>\n<body>\n{body}\n</body>\n</html>\n"
    )

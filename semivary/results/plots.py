"""The shared pieces of every plot. matplotlib is imported on first use."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, refuse_unused
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.problem import single_indexes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

#: Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_MOST_PANELS = 64
#: Rugs and scatter plots are thinned to this many marks.
_MOST_MARKS = 3000


def text(label: object, width: int = 44) -> str:
    """Wrap a label, and keep matplotlib from reading it as mathematics."""
    return textwrap.fill(str(label), width, max_lines=3, placeholder=" ...").replace("$", r"\$")


def titled(design: Design, title: str) -> str:
    """A figure's title, which says so if the data is simulated."""
    return title + " (simulated data)" * bool(design.provenance)


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def panels(
    count: int, title: str = "", columns: int | None = None, ax: Any = None, figsize: Any = None
) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels in the house style; or the user's `ax`, as it is."""
    if ax is not None:
        refuse_unused("a plot on your own ax", figsize=figsize)
        return _given_panels(count, ax)
    if count > _MOST_PANELS:
        raise SemivaryError(
            f"{count:,} panels are too many for one figure. Choose some with terms=."
        )
    from matplotlib import pyplot

    columns = columns or (count if count < 4 else 2 if count == 4 else 3 if count < 10 else 4)
    rows = -(-count // columns)
    size = figsize or (max(3.7 * columns, 5.2), 2.9 * rows + 0.5)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for unused in grid.ravel()[count:]:
        unused.remove()
    for panel in grid.ravel()[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    if title:
        figure.suptitle(text(title, int(12 * size[0])), fontsize=11)
    return figure, list(grid.ravel()[:count])


def _given_panels(count: int, ax: Any) -> tuple[Figure, list[Axes]]:
    from matplotlib.axes import Axes

    given = list(np.ravel(ax))
    if not all(isinstance(panel, Axes) for panel in given):
        raise SemivaryError(f"ax must be matplotlib Axes, or several, not a {type(ax).__name__}.")
    if len(given) < count:
        raise SemivaryError(
            f"This plot has {count} panels, but ax holds {len(given)}. Pass as many, as from "
            f"plt.subplots(1, {count}); or, for curves, choose some with terms=."
        )
    return given[0].figure.figure, given[:count]


def legend(panel: Axes, title: str = "") -> None:
    panel.legend(title=text(title, 20) or None, fontsize=8, title_fontsize=8, frameon=False)


def label(panel: Axes, title: object = "", x: object = "", y: object = "") -> None:
    panel.set_title(text(title), fontsize=10)
    panel.set_xlabel(text(x), fontsize=9)
    panel.set_ylabel(text(y, 32), fontsize=9)


def thinned(count: int) -> Array:
    """Evenly spaced positions, few enough to draw."""
    return np.linspace(0, count - 1, min(count, _MOST_MARKS)).astype(int)


def positions(axis: Axis, numbers: Array) -> Any:
    """Where values of an index go on a plot: dates as dates, and time spans as days."""
    if len(axis.codes) > 1:
        raise SemivaryError(
            f"This plot runs along one index, but {axis.name} has two columns. Draw its maps with "
            "a single fit's plot(), or take their values from bands()."
        )
    return axis.labels(numbers).tz_localize(None).to_numpy() if axis.kind == "date" else numbers


def index_axis(panel: Axes, axis: Axis, values: Array | None = None) -> None:
    """Label the horizontal axis with an index, and draw a rug of its `values`."""
    panel.set_xlabel(text(axis.name + (" (days)" if axis.kind == "span" else "")), fontsize=9)
    if values is not None:
        marks = positions(axis, np.sort(values)[thinned(len(values))])
        strength = float(np.clip(120 / len(marks), 0.05, 0.6))
        style: dict[str, Any] = {
            "color": "0.2",
            "alpha": strength,
            "markersize": 7,
            "linestyle": "none",
            "marker": "|",
        }
        panel.plot(marks, np.full(len(marks), 0.02), transform=panel.get_xaxis_transform(), **style)
    if axis.period:
        cycle_ticks(panel, axis)
    elif axis.kind == "date":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=2, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def cycle_ticks(panel: Axes, axis: Axis) -> None:
    """Mark a cycle's months or weekdays, or else its quarters."""
    months = np.array([0, 59, 120, 181, 243, 304, 365.0])
    marks = {"year": (months, slice(3, None)), "week": (np.arange(8.0), slice(3))}
    quarters = axis.start + axis.period * np.arange(5) / 4, slice(None)
    at, part = marks.get(axis.calendar or "", quarters)
    panel.set_xticks(positions(axis, at), [axis.show(value)[part] for value in at])


def count_axis(panel: Axes) -> None:
    """Keep the horizontal axis's ticks to whole numbers."""
    from matplotlib.ticker import MaxNLocator

    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def ratio_axis(panel: Axes) -> None:
    """Make the vertical axis logarithmic, with plain numbers on it."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

    panel.set_yscale("log")
    low, high = panel.get_ylim()
    steps = (1.0,) if high > 1e3 * low else (1.0, 2.0, 5.0) if high > 8 * low else None
    panel.yaxis.set_major_locator(
        LogLocator(subs=steps) if steps else MaxNLocator(6, steps=[1, 2, 5, 10])
    )
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.yaxis.set_minor_locator(NullLocator())


def zero_line(panel: Axes, height: float = 0.0) -> None:
    panel.axhline(height, color="0.45", linewidth=0.8, linestyle="--", zorder=1)


def frame_band(panel: Axes, band: pd.DataFrame, ratios: bool = False) -> None:
    """Set the vertical range so that neither a far-off zero nor a flaring end flattens a curve."""
    if ratios:
        band = np.log(band[["estimate", "lower", "upper"]].clip(1e-100, 1e100))
    low = min(band["lower"].quantile(0.1), band["estimate"].min())
    high = max(band["upper"].quantile(0.9), band["estimate"].max())
    reach = high - low
    low, high = max(band["lower"].min(), low - reach), min(band["upper"].max(), high + reach)
    flat = np.ptp(band["estimate"]) <= 1e-9 * reach  # its band would fill the panel, however narrow
    if flat or low - 2 * reach < 0 < high + 2 * reach:
        low, high = min(low, 0), max(high, 0)
    if high > low:
        limits = np.array([low - 0.09 * (high - low), high + 0.07 * (high - low)])
        panel.set_ylim(*(np.exp(limits) if ratios else limits))
    if ratios:
        ratio_axis(panel)


def draw_line(
    panel: Axes,
    x: Any,
    y: Any,
    number: int = 0,
    name: str | None = None,
    style: Mapping[str, Any] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> Line2D:
    """Draw a line in the house style, changed by `defaults` and then by the user's `style`."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    given = normalize_kwargs(dict(style or {}), Line2D)
    if unknown := [key for key in given if not hasattr(Line2D, f"set_{key}")]:
        raise TypeError(f"{unknown[0]!r} is not an option of the plot, or of matplotlib's lines.")
    house: dict[str, Any] = {
        "color": colour(number),
        "linewidth": 1.8,
        "label": name and text(name),
    }
    return panel.plot(x, y, **(house | dict(defaults or {}) | given))[0]


def draw_band(
    panel: Axes, x: Any, band: pd.DataFrame, number: int = 0, name: str | None = None, **style: Any
) -> Line2D:
    """Draw a curve and its band, from columns `estimate`, `lower` and `upper`."""
    line = draw_line(panel, x, band["estimate"], number, name, style)
    shade = line.get_color()
    panel.fill_between(x, band["lower"], band["upper"], color=shade, alpha=0.2, linewidth=0)
    return line


def scatter(panel: Axes, x: Any, y: Array, number: int = 0, **style: Any) -> None:
    shown = thinned(len(y))
    strength = float(np.clip(250 / len(shown), 0.2, 0.7))
    house: dict[str, Any] = {"s": 9, "alpha": strength, "linewidths": 0}
    house |= {} if "c" in style else {"color": colour(number)}
    panel.scatter(x[shown], y[shown], **(house | style))


def plot_diagnostics(
    design: Design,
    fitted: Array,
    residuals: Array,
    kind: str,
    more: Sequence[Callable[[Axes], None]] = (),
    ax: Any = None,
    **style: Any,
) -> Figure:
    """Plot standardised residuals against the fit and each index, and their normal quantiles.

    Each of `more` draws one further panel.
    """
    against = [(axis, values) for _, axis, values in single_indexes(design)]
    count, title = 3 + len(against) + len(more), titled(design, "Residual diagnostics")
    figure, axes = panels(count, title, ax=ax, figsize=style.pop("figsize", None))
    for draw in reversed(more):
        draw(axes.pop())
    views = [(Axis("fitted value"), fitted, residuals, "Residuals against the fit", kind)]
    views += [
        (axis, values, residuals, f"Residuals against {axis.name}", kind)
        for axis, values in against
    ]
    views.append(
        (*views[0][:2], np.sqrt(np.abs(residuals)), "Spread against the fit", "sqrt |residual|")
    )
    for panel, (axis, x, y, title, name) in zip(axes, views, strict=False):
        scatter(panel, positions(axis, x), y, **style)
        bins = np.array_split(np.argsort(x, kind="stable"), int(np.clip(len(x) // 30, 1, 20)))
        means = np.array([(x[rows].mean(), y[rows].mean()) for rows in bins])
        panel.plot(positions(axis, means[:, 0]), means[:, 1], color=colour(1), label="binned mean")
        if y is residuals:
            zero_line(panel)
        label(panel, title, y=name)
        index_axis(panel, axis)
    axes[0].legend(fontsize=8, frameon=False)
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    scatter(axes[-1], normal, np.sort(residuals), **style)
    axes[-1].axline((0, 0), slope=1, color="0.45", linewidth=0.8, linestyle="--")
    label(axes[-1], "Normal quantiles", "normal quantile", kind)
    return figure


def plot_effects(
    design: Design,
    effects: Sequence[tuple[pd.Series, Array]],
    alpha: float,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """Plot each random effect by cluster, in rank order, with its interval."""
    labels = listing(dict.fromkeys(str(values.index.name) for values, _ in effects))
    title = f"Random effects by {labels}, with {100 * (1 - alpha):g}% intervals"
    size = style.pop("figsize", None)
    figure, axes = panels(len(effects), titled(design, title), ax=ax, figsize=size)
    for panel, (values, error) in zip(axes, effects, strict=True):
        ranks = thinned(len(values))
        order = np.argsort(values.to_numpy(), kind="stable")[ranks]
        centre, half = values.to_numpy()[order], special.ndtri(1 - alpha / 2) * error[order]
        dots = {"marker": ".", "linestyle": "none", "markersize": 4}
        shade = draw_line(panel, ranks + 1, centre, style=style, defaults=dots).get_color()
        panel.vlines(ranks + 1, centre - half, centre + half, color=shade, alpha=0.35, linewidth=1)
        zero_line(panel)
        label(panel, values.name, f"{values.index.name}, by rank", "effect")
        if len(values) <= 25:
            panel.set_xticks(
                ranks + 1, [text(v) for v in values.index[order]], rotation=90, fontsize=8
            )
    return figure

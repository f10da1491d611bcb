"""The shared pieces of every plot. matplotlib is imported on first use."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.axis import Axis
from semivary.formula.design import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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


def panels(count: int, title: str = "", columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels in the house style."""
    if count > _MOST_PANELS:
        raise SemivaryError(
            f"{count:,} panels are too many for one figure. Choose some with terms=."
        )
    from matplotlib import pyplot

    columns = columns or (count if count < 4 else 2 if count == 4 else 3 if count < 10 else 4)
    rows = -(-count // columns)
    size = (max(3.7 * columns, 5.2), 2.9 * rows + 0.5)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for unused in grid.ravel()[count:]:
        unused.remove()
    for panel in grid.ravel()[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    if title:
        figure.suptitle(text(title, int(12 * size[0])), fontsize=11)
    return figure, list(grid.ravel()[:count])


def label(panel: Axes, title: object = "", x: object = "", y: object = "") -> None:
    panel.set_title(text(title), fontsize=10)
    panel.set_xlabel(text(x), fontsize=9)
    panel.set_ylabel(text(y, 32), fontsize=9)


def thinned(count: int) -> Array:
    """Evenly spaced positions, few enough to draw."""
    return np.linspace(0, count - 1, min(count, _MOST_MARKS)).astype(int)


def positions(axis: Axis, numbers: Array) -> Any:
    """Where values of an index go on a plot: dates as dates, and time spans as days."""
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
    if axis.kind == "date":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def count_axis(panel: Axes) -> None:
    """Keep the horizontal axis's ticks to whole numbers."""
    from matplotlib.ticker import MaxNLocator

    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def zero_line(panel: Axes) -> None:
    panel.axhline(0, color="0.45", linewidth=0.8, linestyle="--", zorder=1)


def frame_band(panel: Axes, band: pd.DataFrame) -> None:
    """Set the vertical range so that neither a far-off zero nor a flaring end flattens a curve."""
    low = min(band["lower"].quantile(0.1), band["estimate"].min())
    high = max(band["upper"].quantile(0.9), band["estimate"].max())
    reach = high - low
    low, high = max(band["lower"].min(), low - reach), min(band["upper"].max(), high + reach)
    flat = np.ptp(band["estimate"]) <= 1e-9 * reach  # its band would fill the panel, however narrow
    if flat or low - 2 * reach < 0 < high + 2 * reach:
        low, high = min(low, 0), max(high, 0)
    if high > low:
        panel.set_ylim(low - 0.09 * (high - low), high + 0.07 * (high - low))


def draw_band(
    panel: Axes, x: Any, band: pd.DataFrame, number: int = 0, name: str | None = None
) -> None:
    """Draw a curve and its band, from columns `estimate`, `lower` and `upper`."""
    panel.fill_between(
        x, band["lower"], band["upper"], color=colour(number), alpha=0.2, linewidth=0
    )
    panel.plot(x, band["estimate"], color=colour(number), linewidth=1.8, label=name and text(name))


def scatter(panel: Axes, x: Any, y: Array, number: int = 0) -> None:
    shown = thinned(len(y))
    strength = float(np.clip(250 / len(shown), 0.2, 0.7))
    panel.scatter(x[shown], y[shown], s=9, color=colour(number), alpha=strength, linewidths=0)


def plot_diagnostics(
    design: Design,
    fitted: Array,
    residuals: Array,
    kind: str,
    more: Sequence[Callable[[Axes], None]] = (),
) -> Figure:
    """Plot standardised residuals against the fit and each index, and their normal quantiles.

    Each of `more` draws one further panel.
    """
    against = [(design.encoder.axes[name], values) for name, values in design.rows.indexes.items()]
    figure, axes = panels(3 + len(against) + len(more), titled(design, "Residual diagnostics"))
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
        scatter(panel, positions(axis, x), y)
        bins = np.array_split(np.argsort(x, kind="stable"), int(np.clip(len(x) // 30, 1, 20)))
        means = np.array([(x[rows].mean(), y[rows].mean()) for rows in bins])
        panel.plot(positions(axis, means[:, 0]), means[:, 1], color=colour(1), label="binned mean")
        if y is residuals:
            zero_line(panel)
        label(panel, title, y=name)
        index_axis(panel, axis)
    axes[0].legend(fontsize=8, frameon=False)
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    scatter(axes[-1], normal, np.sort(residuals))
    axes[-1].axline((0, 0), slope=1, color="0.45", linewidth=0.8, linestyle="--")
    label(axes[-1], "Normal quantiles", "normal quantile", kind)
    return figure


def plot_effects(design: Design, effects: pd.DataFrame, errors: Array, alpha: float) -> Figure:
    """Plot each random effect by cluster, in rank order, with its interval."""
    title = f"Random effects by {effects.index.name}, with {100 * (1 - alpha):g}% intervals"
    figure, axes = panels(effects.shape[1], titled(design, title))
    for panel, (name, values), error in zip(axes, effects.items(), errors.T, strict=True):
        ranks = thinned(len(values))
        order = np.argsort(values.to_numpy(), kind="stable")[ranks]
        centre, half = values.to_numpy()[order], special.ndtri(1 - alpha / 2) * error[order]
        panel.vlines(
            ranks + 1, centre - half, centre + half, color=colour(0), alpha=0.35, linewidth=1
        )
        panel.plot(ranks + 1, centre, ".", color=colour(0), markersize=4)
        zero_line(panel)
        label(panel, name, f"{effects.index.name}, by rank", "effect")
        if len(values) <= 25:
            panel.set_xticks(
                ranks + 1, [text(v) for v in effects.index[order]], rotation=90, fontsize=8
            )
    return figure

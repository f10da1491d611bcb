"""Drawing values over an index with two columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from semivary._arrays import Array
from semivary.formula.support import Support
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The options of a plot that go to its maps, and not to its lines.
MAP_STYLE = ("cmap", "vmin", "vmax")
#: The cells along the longer side of a map.
_CELLS = 80


class Mesh:
    """A grid over the data. `points` are those of its cells that are `near` them."""

    def __init__(self, support: Support) -> None:
        self.axis, self.values = support.axis, support.values.copy()
        self.aspect = 1.0
        if self.axis.kind == "sphere":
            self.values[:, 0] = _unwrapped(self.values[:, 0])
            self.aspect = 1 / max(np.cos(np.radians(self.values[:, 1].mean())), 0.2)
        self.lines = self._map_lines(support) if self.axis.frame else self._index_lines()
        grid = np.stack(np.meshgrid(*self.lines), axis=-1)
        self.near = support.is_near(grid.reshape(-1, 2)).reshape(grid.shape[:2])
        self.points = grid[self.near]

    def _index_lines(self) -> list[Array]:
        each = zip(self.axis.parts, self.values.T, strict=True)
        return [np.linspace(*part.extent(own), _CELLS) for part, own in each]

    def _map_lines(self, support: Support) -> list[Array]:
        """Square cells, which reach a little beyond the outermost sites but for stray ones."""
        assert self.axis.frame is not None
        values = self.values[~support.strays]
        low, high, stretch = values.min(axis=0), values.max(axis=0), np.array([self.aspect, 1])
        step = np.max((high - low) / stretch) / _CELLS * stretch
        low, high = low - 2 * step, high + 2 * step
        if self.axis.kind == "sphere":
            low, high = np.maximum(low, [-180, -90]), np.minimum(high, [360, 90])
        return [
            np.linspace(a, b, int((b - a) / h) + 1) for a, b, h in zip(low, high, step, strict=True)
        ]

    def laid(self, values: Any) -> Array:
        whole = np.full(self.near.shape, np.nan)
        whole[self.near] = values
        return whole

    @property
    def positions(self) -> list[Any]:
        return list(map(plots.positions, self.axis.parts, self.lines))


def _unwrapped(longitudes: Array) -> Array:
    """As they are, unless the other convention keeps the sites closer together."""
    forms = longitudes, longitudes % 360, (longitudes + 180) % 360 - 180
    return min(forms, key=lambda form: np.ptp(form) + 10 * (form is not longitudes))


def draw_surface(
    panel: Axes,
    mesh: Mesh,
    values: Array,
    clear: Array | None,
    ratios: bool,
    name: str,
    style: Mapping[str, Any],
) -> None:
    """Colour the cells. Given flags for those that are `clear` of no effect, diverge about that."""
    from matplotlib import colors, ticker

    low, high = values.min(), values.max()
    if clear is not None:
        reach = 1.15 * float(np.abs(np.log(values) if ratios else values).max()) or 1.0
        low, high = np.exp([-reach, reach]) if ratios else (-reach, reach)
    scale = colors.LogNorm if ratios else colors.Normalize
    drawn = panel.pcolormesh(
        *mesh.positions,
        np.ma.masked_invalid(mesh.laid(values)),
        norm=scale(style.get("vmin", low), style.get("vmax", high)),
        cmap=style.get("cmap", "viridis" if clear is None else "RdBu_r"),
        shading="nearest",
        rasterized=True,
    )
    if clear is not None and clear.any():
        rows, columns = np.nonzero(mesh.laid(clear) == 1)
        some = (rows % 2 == 0) & (columns % 2 == rows // 2 % 2) if len(rows) > 8 else slice(None)
        across, up = mesh.positions
        marks: dict[str, Any] = {"s": 1.2, "linewidths": 0, "label": "_excludes no effect"}
        dark = np.abs(np.asarray(drawn.norm(mesh.laid(values)[rows, columns][some])) - 0.5) > 0.35
        panel.scatter(across[columns[some]], up[rows[some]], c=np.where(dark, "w", "k"), **marks)
    bar = panel.figure.colorbar(drawn, ax=panel, shrink=0.8)
    if ratios:
        bar.locator, bar.minorlocator = ticker.MaxNLocator(6), ticker.NullLocator()
        bar.formatter = ticker.StrMethodFormatter("{x:g}")
    bar.ax.tick_params(labelsize=8)
    bar.set_label(plots.text(name, 32), fontsize=8)


def map_axes(panel: Axes, mesh: Mesh, label: Callable[[str], str] = str) -> None:
    """Name both axes; and keep a map's distances alike in both directions."""
    from matplotlib import dates, ticker

    for side, part in zip((panel.xaxis, panel.yaxis), mesh.axis.parts, strict=True):
        side.set_label_text(
            plots.text(label(part.name) + " (days)" * (part.kind == "span")), size=9
        )
        if part.kind != "date":
            side.set_major_locator(ticker.MaxNLocator(5))
        elif part.calendar:
            ticks = part.start + part.period * np.arange(4) / 4
            side.set_ticks(plots.positions(part, ticks), list(map(part.show, ticks)))
        else:
            side.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
            side.set_major_formatter(dates.ConciseDateFormatter(locator))
    if mesh.axis.frame:
        panel.set_aspect(mesh.aspect)


def draw_residuals(panel: Axes, support: Support, residuals: Array) -> None:
    """Each row at its place, coloured by its standardised residual."""
    mesh, shown = Mesh(support), plots.thinned(len(residuals))
    across, up = map(plots.positions, support.axis.parts, mesh.values[shown].T)
    colours: dict[str, Any] = {"c": residuals[shown], "cmap": "RdBu_r", "vmin": -3, "vmax": 3}
    drawn = panel.scatter(across, up, s=9, linewidths=0.1, edgecolors="0.5", **colours)
    panel.figure.colorbar(drawn, ax=panel, shrink=0.8).ax.tick_params(labelsize=8)
    plots.label(panel, f"Residuals over {support.axis.name}")
    map_axes(panel, mesh)

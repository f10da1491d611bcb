"""The panels that show a fit's noise."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from semivary._arrays import Array
from semivary.formula.axis import Axis
from semivary.models.vcm.noise import FittedNoise
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def noise_panels(noise: FittedNoise) -> list[Callable[[Axes], None]]:
    """What draws the fitted spread along each of its sources, and the autocorrelation."""
    variance = noise._noise.variance
    names = [piece.name for piece in variance.pieces] if variance else []
    drawn: list[Callable[[Axes], None]] = [
        partial(_draw_spread, noise, name) for name in dict.fromkeys(names)
    ]
    if variance and variance.by_cluster is not None:
        drawn.append(partial(_draw_cluster_spread, noise))
    return drawn + [noise._draw_autocorrelation] * (noise.time is not None)


def _compare_spreads(noise: FittedNoise, groups: Array) -> tuple[Array, Array]:
    """The observed and the fitted standard deviation in each group of rows."""
    sums = partial(np.bincount, groups)
    observed, fitted = (
        np.sqrt(sums(v) / sums()) for v in (noise._sizes**2, noise.variance.to_numpy())
    )
    return observed, fitted


def _draw_spread(noise: FittedNoise, name: str, panel: Axes) -> None:
    assert noise._noise.variance is not None
    fit, holder = noise._fitted.pilot, noise._holder
    keys = [piece.key for piece in noise._noise.variance.pieces if piece.name == name]
    values = np.column_stack([noise._read(fit.family.mean(fit.eta))(key) for key in keys])
    factor = holder.encoder.factors.get(name)
    if factor and factor.levels:
        codings, groups = np.unique(values, axis=0, return_inverse=True)
        contrast = next(b.contrasts[0] for b in holder.encoder.blocks if b.term.name == name)
        assert contrast is not None
        levels = [factor.levels[np.abs(contrast - row).sum(axis=1).argmin()] for row in codings]
        x: Any = [plots.text(level) for level in levels]
    else:
        edges = np.quantile(
            values[:, 0], np.linspace(0, 1, int(np.clip(len(values) // 25, 3, 20)) + 1)[1:-1]
        )
        groups = np.unique(edges.searchsorted(values[:, 0]), return_inverse=True)[1]
        axis = holder.encoder.axes.get(name) or Axis(name)
        x = plots.positions(axis, np.bincount(groups, values[:, 0]) / np.bincount(groups))
    observed, fitted = _compare_spreads(noise, groups.ravel())
    panel.plot(x, observed, "o", color=plots.colour(0), markersize=4, label="binned residuals")
    panel.plot(
        x,
        fitted,
        "_" if isinstance(x, list) else "-",
        color=plots.colour(1),
        markersize=24,
        label="fitted",
    )
    plots.label(panel, f"Spread along {name}", name, "std dev")
    if not isinstance(x, list):
        plots.index_axis(panel, axis)
    panel.set_ylim(bottom=0)
    panel.legend(fontsize=8, frameon=False)


def _draw_cluster_spread(noise: FittedNoise, panel: Axes) -> None:
    clusters = noise._fitted.problem.clusters
    assert clusters is not None
    observed, fitted = _compare_spreads(noise, clusters)
    order, name = fitted.argsort(), noise.variance_terms[-1]
    plots.scatter(panel, np.arange(len(order)) + 1, observed[order])
    panel.plot(np.arange(len(order)) + 1, fitted[order], color=plots.colour(1), label="fitted")
    plots.label(panel, f"Spread by {name}", f"{name}, by rank", "std dev")
    panel.legend(fontsize=8, frameon=False)

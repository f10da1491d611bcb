"""The plots of a semi-varying coefficient model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from semivary.errors import SemivaryError
from semivary.models.vcm.estimates import VCMEstimates
from semivary.models.vcm.summary import describe
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_curves(results: VCMEstimates, terms: Any, alpha: float, simultaneous: bool) -> Figure:
    """Draw one panel per curve. By default, coefficients found to be zero are left out."""
    tables = results._tables
    chosen = [c for c in tables.select(terms, None) if terms is not None or c.kind != "zero"]
    if not chosen:
        raise SemivaryError("There is no curve to plot: every coefficient inside vc() is zero.")
    pointwise = tables.bands(chosen, None, alpha, False)
    whole = tables.bands(chosen, None, alpha, True) if simultaneous else None
    kind = "pointwise (dark) and simultaneous (light)" if simultaneous else "pointwise"
    unit = results._fit.family.scale_label
    title = f"Effects on {results.design.response.name}, with {100 * (1 - alpha):g}% {kind} bands"
    figure, panels = plots.panels(len(chosen), plots.titled(results.design, title))
    size = len(pointwise) // len(chosen)
    for k, (panel, coefficient) in enumerate(zip(panels, chosen, strict=True)):
        assert coefficient.index is not None
        axis, rows = tables.stated.encoder.axes[coefficient.index], slice(k * size, (k + 1) * size)
        x = plots.positions(axis, tables.points(coefficient.index, None))
        if whole is not None:
            limits = whole["lower"].iloc[rows], whole["upper"].iloc[rows]
            panel.fill_between(x, *limits, color=plots.colour(0), alpha=0.12, linewidth=0)
        plots.draw_band(panel, x, pointwise.iloc[rows])
        plots.zero_line(panel)
        plots.frame_band(panel, (pointwise if whole is None else whole).iloc[rows])
        plots.label(
            panel,
            describe(coefficient),
            y="coefficient" + f" ({unit})" * bool(unit),
        )
        plots.index_axis(panel, axis, tables.stated.rows.indexes[coefficient.index])
    return figure

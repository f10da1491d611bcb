"""The plots of a subgroup model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.fusion import MAX_GROUPS
from semivary.results import plots
from semivary.results.curves import grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_curves(results: SubgroupEstimates, terms: Any, alpha: float, simultaneous: bool) -> Figure:
    design, fitted = results.design, results._fitted
    if terms is None and not design.rows.indexes:
        return _plot_responses(results)
    chosen = results._curve_columns(None, False, terms)
    bands = results.bands(None, alpha, simultaneous, terms=terms, centred=False)
    kind = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} bands"
    figure, panels = plots.panels(
        len(chosen), plots.titled(results.design, f"Subgroups, with {kind}")
    )
    residuals = fitted.assigned(fitted.likelihood.residuals)
    for panel, (index, column) in zip(panels, chosen.items(), strict=True):
        axis, z, name = design.encoder.axes[index], design.rows.indexes[index], design.names[column]
        partial = residuals.copy()
        for k in range(results.n_groups):
            own = fitted.labels == k
            partial[own] += fitted.curve(column, z[own], k, False).centre
            if own.any():
                plots.scatter(panel, plots.positions(axis, z[own]), partial[own], k)
            band = bands[(bands["group"] == k + 1) & (bands["term"] == name)]
            plots.draw_band(panel, plots.positions(axis, grid(z)), band, k, f"subgroup {k + 1}")
        margin = 0.08 * np.ptp(partial)
        panel.set_ylim(partial.min() - margin, partial.max() + margin)
        title = name + ", common" * (not design.terms[column].subgroup)
        plots.label(panel, title, y=f"{design.response.name}, other terms at their mean")
        plots.index_axis(panel, axis)
    _legend(figure, results.n_groups)
    return figure


def _legend(figure: Figure, count: int) -> None:
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=min(count, 4), fontsize=9, frameon=False
    )


def _plot_responses(results: SubgroupEstimates) -> Figure:
    fitted, name = results._fitted, results.design.response.name
    figure, (panel,) = plots.panels(1, plots.titled(results.design, "Subgroups"))
    left = fitted.mixture.shares @ fitted.likelihood.residuals
    groups = range(results.n_groups)
    panel.hist(
        [left[fitted.labels == k] for k in groups],
        bins=30,
        stacked=True,
        color=[plots.colour(k) for k in groups],
        label=[f"subgroup {k + 1}" for k in groups],
    )
    plots.label(panel, x=f"{name} less the mixture mean", y="rows")
    _legend(figure, results.n_groups)
    return figure


def plot_criterion(results: SubgroupEstimates) -> Figure:
    table, fusion = results.criterion.reset_index(), results.method == "fusion"
    table = table[table["n_groups"] <= max(MAX_GROUPS, 2 * results.n_groups)] if fusion else table
    chosen = table["chosen"] if fusion else table["n_groups"] == results.n_groups
    figure, (panel,) = plots.panels(
        1, plots.titled(results.design, "Choice of the number of subgroups")
    )
    panel.plot(table["n_groups"], table["criterion"], "o-", color=plots.colour(0), markersize=4)
    point = table.loc[chosen, "n_groups"], table.loc[chosen, "criterion"]
    name = "given" if results._count_fixed else "chosen"
    panel.plot(*point, "o", color=plots.colour(1), markersize=9, label=name)
    panel.set_xticks(range(1, table["n_groups"].max() + 1))
    panel.legend(fontsize=9, frameon=False)
    plots.label(panel, x="subgroups", y="modified BIC along the path" if fusion else "criterion")
    return figure


def plot_posterior(results: SubgroupEstimates) -> Figure:
    fitted = results._fitted
    figure, panels = plots.panels(
        results.n_groups, plots.titled(results.design, "Certainty of membership")
    )
    for k, panel in enumerate(panels):
        panel.hist(fitted.posterior[k, fitted.labels == k], 20, range=(0, 1), color=plots.colour(k))
        plots.label(panel, f"assigned to subgroup {k + 1}", "probability of being in it", "rows")
    return figure


def plot_diagnostics(results: SubgroupEstimates) -> Figure:
    design, fitted = results.design, results._fitted
    errors = fitted.assigned(fitted.likelihood.errors) * fitted.mixture.noise.scale
    means = design.response.values - fitted.assigned(fitted.likelihood.residuals)
    residuals = errors / np.sqrt(results.scale)
    return plots.plot_diagnostics(design, means, residuals, "standardised residual")

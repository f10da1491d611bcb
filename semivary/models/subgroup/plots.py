"""The plots of a subgroup model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.fusion import MAX_GROUPS
from semivary.results import plots
from semivary.results.curves import grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _panels(
    results: SubgroupEstimates, count: int, title: str, ax: Axes | None
) -> tuple[Figure, list[Axes]]:
    """New panels, or the user's own."""
    if ax is None:
        return plots.panels(count, plots.titled(results.design, title))
    if not hasattr(ax, "fill_between"):
        raise SemivaryError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    if count > 1:
        raise SemivaryError(f"ax holds one panel, but there are {count}. Pick one with terms=.")
    return cast("Figure", ax.figure.figure), [ax]


def plot_curves(
    results: SubgroupEstimates,
    terms: Any,
    alpha: float,
    simultaneous: bool,
    ax: Axes | None,
    style: dict[str, Any],
) -> Figure:
    design, fitted = results.design, results._fitted
    if terms is None and not design.rows.indexes:
        return _plot_responses(results, ax, style)
    chosen = results._curve_columns(None, False, terms)
    bands = results.bands(None, alpha, simultaneous, terms=terms, centred=False)
    kind = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} bands"
    figure, panels = _panels(results, len(chosen), f"Subgroups, with {kind}", ax)
    residuals = fitted.assigned(_residuals(results))
    binary = fitted.family.is_binary(design.response.values)  # such rows say nothing to the eye
    for panel, (index, column) in zip(panels, chosen.items(), strict=True):
        axis, z, name = design.encoder.axes[index], design.rows.indexes[index], design.names[column]
        partial = residuals.copy()
        for k in range(results.n_groups):
            own = fitted.labels == k
            partial[own] += fitted.curve(column, z[own], k, False).centre
            if own.any() and not binary:
                plots.scatter(panel, plots.positions(axis, z[own]), partial[own], k)
            band = bands[(bands["group"] == k + 1) & (bands["term"] == name)]
            plots.draw_band(panel, plots.positions(axis, grid(z)), band, k, f"subgroup {k + 1}")
            panel.lines[-1].set(**style)
        if binary:
            shown = bands[bands["term"] == name]
            partial = np.r_[shown["estimate"], shown["lower"].median(), shown["upper"].median()]
        margin = (0.3 if binary else 0.08) * np.ptp(partial)
        panel.set_ylim(partial.min() - margin, partial.max() + margin)
        title = name + ", common" * (not design.terms[column].subgroup)
        plots.label(panel, title, y=f"{_response(results)}, other terms at their mean")
        plots.index_axis(panel, axis, z if binary else None)
    _legend(figure, results.n_groups, ax)
    return figure


def _response(results: SubgroupEstimates) -> str:
    scale = results._fitted.family.scale_label
    return results.design.response.name + f" ({scale})" * bool(scale)


def _residuals(results: SubgroupEstimates) -> Array:
    """Each row's residual in each subgroup. Counts are linked after half an event is added."""
    fit = results._fitted.likelihood
    if (law := fit.sample.counts) is None:
        return fit.residuals
    near = (law.events + 0.5) / (law.weights + law.family.takes_trials)
    return law.family.base.link(near) - law.offset - fit.predictors


def _legend(figure: Figure, count: int, ax: Axes | None) -> None:
    if ax is not None:
        ax.legend(fontsize=9, frameon=False)
        return
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=min(count, 4), fontsize=9, frameon=False
    )


def _plot_responses(results: SubgroupEstimates, ax: Axes | None, style: dict[str, Any]) -> Figure:
    fitted, name = results._fitted, _response(results)
    figure, (panel,) = _panels(results, 1, "Subgroups", ax)
    left = fitted.shares @ _residuals(results)
    groups = range(results.n_groups)
    usual: dict[str, Any] = {
        "bins": 30,
        "stacked": True,
        "color": [plots.colour(k) for k in groups],
        "label": [f"subgroup {k + 1}" for k in groups],
    }
    panel.hist([left[fitted.labels == k] for k in groups], **usual | style)
    plots.label(panel, x=f"{name} less the mixture mean", y="rows")
    _legend(figure, results.n_groups, ax)
    return figure


def plot_criterion(results: SubgroupEstimates, ax: Axes | None, style: dict[str, Any]) -> Figure:
    table, fusion = results.criterion.reset_index(), results.method == "fusion"
    table = table[table["n_groups"] <= max(MAX_GROUPS, 2 * results.n_groups)] if fusion else table
    chosen = table["chosen"] if fusion else table["n_groups"] == results.n_groups
    figure, (panel,) = _panels(results, 1, "Choice of the number of subgroups", ax)
    panel.plot(table["n_groups"], table["criterion"], "o-", color=plots.colour(0), markersize=4)
    panel.lines[-1].set(**style)
    point = table.loc[chosen, "n_groups"], table.loc[chosen, "criterion"]
    name = "given" if results._count_fixed else "chosen"
    panel.plot(*point, "o", color=plots.colour(1), markersize=9, label=name)
    if rivals := results._rival_counts:
        close = results.criterion["criterion"][rivals]
        panel.plot(rivals, close, "o", color=plots.colour(1), ms=9, mfc="none", label="toss-up")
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
    if (law := fitted.likelihood.sample.counts) is not None:
        means = law.mean(fitted.assigned(fitted.likelihood.predictors))
    residuals = errors / np.sqrt(fitted.scale)
    return plots.plot_diagnostics(design, means, residuals, "standardised residual")

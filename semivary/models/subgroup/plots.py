"""The plots of a subgroup model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from semivary._arrays import Array
from semivary.errors import check_alpha
from semivary.inference.bands import critical_value
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.fusion import MAX_GROUPS
from semivary.results import plots
from semivary.results.curves import grid
from semivary.results.functionals import read_reference

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


#: The inches that one entry of a legend needs.
_ENTRY_WIDTH = 1.5


def _panels(
    results: SubgroupEstimates, count: int, title: str, ax: Any, style: dict[str, Any]
) -> tuple[Figure, list[Axes]]:
    title, size = plots.titled(results.design, title), style.pop("figsize", None)
    return plots.panels(count, title, ax=ax, figsize=size)


def plot_curves(
    results: SubgroupEstimates,
    terms: Any,
    alpha: float,
    simultaneous: bool,
    options: dict[str, Any],
    ax: Any,
    style: dict[str, Any],
) -> Figure:
    check_alpha(alpha)
    design, fitted = results.design, results._fitted
    derivative, centred, reference = (
        options[key] for key in ("derivative", "centred", "reference")
    )
    plain = not (derivative or centred) and reference is None
    if terms is None and not design.rows.indexes and plain:
        if fitted.problem.absorbed:
            return _plot_slopes(results, alpha, ax, style)
        return _plot_responses(results, ax, style)
    chosen = results._curve_columns(None, False, terms)
    bands = results.bands(None, alpha, simultaneous, terms=terms, **options)
    kind = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} bands"
    figure, panels = _panels(results, len(chosen), f"Subgroups, with {kind}", ax, style)
    # Rows of 0 and 1 say nothing to the eye.
    dots = (
        not derivative and reference is None and not fitted.family.is_binary(design.response.values)
    )
    for panel, (index, column) in zip(panels, chosen.items(), strict=True):
        axis, z, name = design.encoder.axes[index], design.rows.indexes[index], design.names[column]
        shown, points, seen = bands[bands["term"] == name], grid(z), []
        for k in range(results.n_groups):
            own, band = fitted.labels == k, shown[shown["group"] == k + 1]
            label = f"subgroup {k + 1}"
            drawn = fitted.present(k, z)
            x = plots.positions(axis, points[drawn])
            plots.draw_band(panel, x, band[drawn], k, label, **style)
            # The view fits the rows, not a curve that runs off where its subgroup has none.
            if dots and own.any():
                curve = fitted.curve(column, z[own], k, centred).centre
                seen.append(_residuals(results)[k, own] + curve)
                plots.scatter(panel, plots.positions(axis, z[own]), seen[-1], k)
            elif own.any():
                inner = band.iloc[np.searchsorted(points, z[own])]
                seen += [inner["lower"].quantile([0.02]), inner["upper"].quantile([0.98])]
        heights = np.concatenate(seen)
        margin = 0.08 * np.ptp(heights)
        panel.set_ylim(heights.min() - margin, heights.max() + margin)
        height = f"{_response(results)}, other terms at their mean"
        if not plain:
            origin = read_reference(design, index, reference)
            height = f"{_response(results)}, centred"
            if origin is not None:
                height = f"{_response(results)}, change from {axis.show(origin)}"
            elif derivative:
                height = f"{('slope', 'curvature')[derivative - 1]} of {_response(results)}"
            plots.zero_line(panel)
        plots.label(panel, name + ", common" * (not design.terms[column].subgroup), y=height)
        plots.index_axis(panel, axis, None if dots else z)
    _legend(figure, results.n_groups, None if ax is None else panels[0])
    return figure


def _response(results: SubgroupEstimates) -> str:
    scale = results._fitted.family.scale_label
    return results.design.response.name + f" ({scale})" * bool(scale)


def _residuals(results: SubgroupEstimates) -> Array:
    """Each row's residual in each subgroup. Counts are linked after half an event is added."""
    fit = results._fitted.likelihood
    if (law := fit.sample.counts) is None:
        return fit.residuals - fit.row_effects if fit.sample.absorbed else fit.residuals
    near = (law.events + 0.5) / (law.weights + law.family.takes_trials)
    return law.family.base.link(near) - law.offset - fit.predictors


def _legend(figure: Figure, count: int, ax: Axes | None) -> None:
    if ax is not None:
        plots.legend(ax)
        return
    handles, names = figure.axes[0].get_legend_handles_labels()
    lines = -(-count // max(int(figure.get_figwidth() / _ENTRY_WIDTH), 1))
    columns = -(-count // lines)
    figure.legend(
        handles, names, loc="outside lower center", ncols=columns, fontsize=9, frameon=False
    )


def _plot_slopes(
    results: SubgroupEstimates, alpha: float, ax: Any, style: dict[str, Any]
) -> Figure:
    values, half = (
        results.group_params,
        critical_value(alpha, results._fitted.dof) * results.group_bse,
    )
    title = f"Slopes by subgroup, with {100 * (1 - alpha):g}% intervals"
    figure, panels = _panels(results, len(values), title, ax, style)
    for panel, name in zip(panels, values.index, strict=True):
        for k in values.columns:
            usual: dict[str, Any] = {"fmt": "o", "color": plots.colour(k - 1)}
            panel.errorbar(k, values.at[name, k], half.at[name, k], **usual | style)
        panel.set_xticks(values.columns)
        panel.set_xlim(0.5, results.n_groups + 0.5)
        plots.label(panel, name, "subgroup", "coefficient")
    return figure


def _plot_responses(results: SubgroupEstimates, ax: Any, style: dict[str, Any]) -> Figure:
    fitted, name = results._fitted, _response(results)
    figure, (panel,) = _panels(results, 1, "Subgroups", ax, style)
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
    _legend(figure, results.n_groups, None if ax is None else panel)
    return figure


def plot_criterion(results: SubgroupEstimates, ax: Any, style: dict[str, Any]) -> Figure:
    table, fusion = results.criterion.reset_index(), results.method == "fusion"
    table = table[table["n_groups"] <= max(MAX_GROUPS, 2 * results.n_groups)] if fusion else table
    chosen = table["chosen"] if fusion else table["n_groups"] == results.n_groups
    figure, (panel,) = _panels(results, 1, "Choice of the number of subgroups", ax, style)
    dots = {"marker": "o", "markersize": 4}
    plots.draw_line(panel, table["n_groups"], table["criterion"], style=style, defaults=dots)
    for k, (column, label) in enumerate({"criterion_skewed": "if skewed", "icl": "ICL"}.items()):
        if column in table and not np.allclose(table[column], table["criterion"]):
            plots.draw_line(panel, table["n_groups"], table[column], 2 + k, label, style, dots)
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


def plot_posterior(results: SubgroupEstimates, ax: Any, style: dict[str, Any]) -> Figure:
    fitted = results._fitted
    figure, panels = _panels(results, results.n_groups, "Certainty of membership", ax, style)
    for k, panel in enumerate(panels):
        usual: dict[str, Any] = {"bins": 20, "range": (0, 1), "color": plots.colour(k)}
        panel.hist(fitted.posterior[k, fitted.labels == k], **usual | style)
        plots.label(panel, f"assigned to subgroup {k + 1}", "probability of being in it", "rows")
    return figure


def plot_diagnostics(
    results: SubgroupEstimates, seed: int | None, ax: Any, style: dict[str, Any]
) -> Figure:
    design, fitted, fit = results.design, results._fitted, results._fitted.likelihood
    if (law := fit.sample.counts) is None:
        means, kind = design.response.values - fitted.assigned(_residuals(results)), "standardised"
        residuals = fitted.assigned(fitted.errors)
        if not fitted.mixture.noise.is_joint:
            residuals = residuals * fitted.mixture.noise.scale / np.sqrt(fitted.scale)
    else:
        means, kind = fitted.shares @ law.mean(fit.predictors), "quantile"
        residuals = results.quantile_residuals(seed).to_numpy()
    return plots.plot_diagnostics(design, means, residuals, f"{kind} residual", ax=ax, **style)

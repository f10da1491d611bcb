"""Several quantiles of one response, drawn together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from semivary.errors import SemivaryError, check_alpha, refuse_unused
from semivary.families import Quantile
from semivary.formula.axis import Axis
from semivary.formula.table import normalise
from semivary.models.vcm.model import VCM
from semivary.models.vcm.results import VCMResults
from semivary.results import plots
from semivary.results.prediction_plot import first_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL = (0.1, 0.5, 0.9)


def plot_quantiles(
    fits: str | Sequence[VCMResults],
    data: Any = None,
    quantiles: Sequence[float] | None = None,
    *,
    x: str | None = None,
    at: Mapping[str, Any] | None = None,
    terms: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
    **style: Any,
) -> Figure:
    """Draw several quantiles of a response together, or their coefficients, with bands.

    Each quantile is fitted by itself. So where data are thin, the lines may cross.

    Parameters
    ----------
    fits : str, or list of results
        A formula for `vcm`; or fits of `families.Quantile`, made with any options.
    data : DataFrame, optional
        For a formula.
    quantiles : list of float, optional
        For a formula. By default 0.1, 0.5 and 0.9.
    x, at
        As in ``plot_prediction``. The rows are drawn too if the model reads no other column.
    terms : str or list, optional
        Draw these varying coefficients in place of the response, one panel each.
    alpha : float
        One minus the coverage of the pointwise bands.
    ax : matplotlib Axes or several, optional
    **style
        `figsize`, and matplotlib's arguments for the lines.

    Examples
    --------
    >>> import semivary as sv
    >>> boston = sv.datasets.load("boston")
    >>> figure = sv.plot_quantiles("medv ~ s(lstat) + cluster(town)", boston, [0.25, 0.75])
    >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    ['0.75', '0.25']
    """
    check_alpha(alpha)
    if terms is not None:
        refuse_unused("a plot of terms", x=x, at=at)
    found, size = _by_level(fits, data, quantiles), style.pop("figsize", None)
    first = next(iter(found.values()))
    chosen = [] if terms is None else first._tables.select(terms, None)
    subject = "Effects on the quantiles" if chosen else "Quantiles"
    title = f"{subject} of {first.design.response.name}, with {100 * (1 - alpha):g}% bands"
    figure, panels = plots.panels(
        len(chosen) or 1, plots.titled(first.design, title), ax=ax, figsize=size
    )
    styles = {q: _usual_style(q, style) | style for q in found}
    for panel, coefficient in zip(panels, chosen, strict=False):
        axis = first._stated_design.encoder.axes[str(coefficient.index)]
        for q, fit in found.items():
            band = fit.bands(alpha=alpha, terms=[coefficient.parts or coefficient.name])
            plots.draw_band(
                panel, plots.positions(axis, axis.points(band["at"])), band, **styles[q]
            )
        plots.zero_line(panel)
        plots.label(panel, coefficient.name, y="coefficient")
        plots.index_axis(panel, axis, first._stated_design.places(str(coefficient.index)))
    if not chosen:
        _draw_response(panels[0], found, x, at, alpha, styles)
    plots.legend(panels[0], "quantile")
    return figure


def _by_level(fits: Any, data: Any, quantiles: Any) -> dict[float, VCMResults]:
    """The fits, from the highest quantile down, as their lines will lie."""
    if isinstance(fits, str):
        if data is None:
            raise SemivaryError("A formula needs data. Pass it second, or pass a list of fits.")
        levels = np.ravel(_USUAL if quantiles is None else quantiles).tolist()
        families = [Quantile(q) for q in dict.fromkeys(levels)]
        fits = [VCM.from_formula(fits, data, family=each).fit() for each in families]
    else:
        refuse_unused("fits that are already made", data=data, quantiles=quantiles)
    if not (isinstance(fits, list | tuple) and fits) or not all(
        isinstance(fit, VCMResults) and isinstance(fit.family, Quantile) for fit in fits
    ):
        raise SemivaryError(
            "plot_quantiles takes a formula with some quantiles, or a list of fits of "
            "sv.families.Quantile."
        )
    found = {fit.family.q: fit for fit in sorted(fits, key=lambda fit: -fit.family.q)}
    if len(found) < len(fits) or len({fit.design.response.name for fit in fits}) > 1:
        raise SemivaryError("The fits must be of one response, and each of its own quantile.")
    return found


def _usual_style(q: float, style: Mapping[str, Any]) -> dict[str, Any]:
    """Blue for low quantiles, through grey at the median, to red for high ones."""
    from matplotlib.colors import LinearSegmentedColormap

    scale = LinearSegmentedColormap.from_list("", [plots.colour(0), "0.25", plots.colour(1)])
    return {"label": f"{q:g}", "c" if "c" in style else "color": scale(q)}


def _draw_response(
    panel: Axes,
    found: Mapping[float, VCMResults],
    x: str | None,
    at: Mapping[str, Any] | None,
    alpha: float,
    styles: Mapping[float, Mapping[str, Any]],
) -> None:
    for q, fit in found.items():
        fit.plot_prediction(x, at=at, alpha=alpha, ax=panel, **styles[q])
    inputs, design = fit._inputs, fit._stated_design
    name = inputs.column_for(x or first_column(inputs))
    if list(inputs.frame) == [name]:
        panel.set_title("")
        if inputs.levels(name) is None:
            axis = Axis.of(values := normalise(inputs.frame[name], name), name)
            places = plots.positions(axis, axis.numbers(values))
            plots.scatter(panel, places, design.response.values, color="0.55", zorder=0.5)

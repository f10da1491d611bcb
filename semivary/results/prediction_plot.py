"""The predicted mean along one column of the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, check_alpha, listing
from semivary.formula.axis import Axis
from semivary.formula.table import normalise
from semivary.results import plots
from semivary.results.averages import quantiles
from semivary.results.inputs import Inputs
from semivary.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A numeric column gets a line at each of these quantiles.
_QUANTILES = (0.1, 0.5, 0.9)
_MOST_LINES = 12


def plot_prediction(
    inputs: Inputs,
    predict: Callable[[pd.DataFrame], Prediction],
    x: str | None,
    by: str | None,
    at: Mapping[str, Any],
    alpha: float,
    ax: Any,
    style: dict[str, Any],
) -> Figure:
    check_alpha(alpha)
    x, by = inputs.column_for(x or first_column(inputs)), by and inputs.column_for(by)
    if x == by:
        raise SemivaryError(f"x and by are both {x}. Leave out by, or name another column.")
    held = {(name := inputs.column_for(k)): inputs.values(name, v) for k, v in at.items()}
    along = held.pop(x, []) or inputs.span(x)
    lines = {by: held.pop(by, []) or _line_values(inputs, by)} if by else {}
    if several := [name for name, values in held.items() if len(values) > 1]:
        raise SemivaryError(f"{listing(several)} can have several values only as x or by.")
    prediction = predict(inputs.grid([lines, {x: along}], held))
    band = prediction.conf_int(alpha=alpha).set_axis(["lower", "upper"], axis=1)
    band["estimate"] = prediction.predicted_mean

    response = inputs.design.response
    fixed = "".join(f"{name} = {_show(value)}, " for name, (value,) in held.items())
    name = (
        f"{target} of {response.name}" if (target := prediction._family.target) else response.name
    )
    title = f"Predicted {name}, with {100 * (1 - alpha):g}% intervals"
    size = style.pop("figsize", None)
    figure, (panel,) = plots.panels(1, plots.titled(inputs.design, title), ax=ax, figsize=size)
    names = [_show(value) for value in lines[by]] if by else [None]
    discrete = x not in inputs.frame or inputs.levels(x) is not None
    mean = f"P({response.name} = {response.levels[1]})" if response.levels else response.name
    plots.label(panel, f"{fixed}other columns typical", x, mean)
    if not discrete:
        axis = Axis.of(data := normalise(inputs.frame[x], x), x)
        places = plots.positions(axis, axis.points(along))
        plots.index_axis(panel, axis, axis.numbers(data))
    for k, line in enumerate(names):
        own = band.iloc[k * len(along) : (k + 1) * len(along)]
        if discrete:
            _draw_points(panel, own, k, len(names), line, style)
        else:
            plots.draw_band(panel, places, own, k, line, **style)
    if discrete:
        panel.set_xticks(range(len(along)), [plots.text(_show(value), 14) for value in along])
        panel.set_xlim(-0.5, len(along) - 0.5)
    if by:
        plots.legend(panel, by)
    return figure


def first_column(inputs: Inputs) -> str:
    for design, encoder in zip(inputs.designs, inputs.encoders, strict=True):
        for term in design.terms:
            if term.index:
                return str(encoder.expressions[encoder.axes[term.index].codes[0]].inputs[0])
    raise SemivaryError("The model has no index. Name the column to plot along, as x.")


def _line_values(inputs: Inputs, by: str) -> list[Any]:
    if by in inputs.frame and inputs.levels(by) is None:
        column = inputs.frame[by]
        if inputs.counts is None:
            return column.quantile(_QUANTILES, interpolation="nearest").unique().tolist()
        order = column.argsort().to_numpy()
        ranks = quantiles(np.arange(len(order)), _QUANTILES, inputs.counts[order])
        return column.iloc[order[ranks]].unique().tolist()
    levels = inputs.span(by)
    if len(levels) > _MOST_LINES:
        raise SemivaryError(
            f"{by} has {len(levels):,} levels, too many for one plot. Choose some with "
            f"at={{{by!r}: [...]}}."
        )
    return levels


def _show(value: Any) -> str:
    if isinstance(value, float):
        return Axis("").show(value)
    return str(value).removesuffix(" 00:00:00")


def _draw_points(
    panel: Axes, band: pd.DataFrame, k: int, count: int, name: str | None, style: dict[str, Any]
) -> None:
    places = np.arange(len(band)) + 0.5 * (k - (count - 1) / 2) / count
    points = {"marker": "o", "linestyle": "none"}
    line = plots.draw_line(panel, places, band["estimate"], k, name, style, points)
    panel.vlines(places, band["lower"], band["upper"], color=line.get_color())

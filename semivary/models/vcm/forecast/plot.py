"""The plot of forecasts among the fitted rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError
from semivary.formula.table import DataTable
from semivary.models.vcm.forecast.steps import Forecaster
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SERIES = 12
#: So many fitted rows are shown on each side for each new one; and this many at least.
_CONTEXT, _FEWEST = 3, 40


def plot_forecast(
    forecaster: Forecaster, table: DataTable, alpha: float, ax: Any, style: dict[str, Any]
) -> Figure:
    design, timing = forecaster.design, forecaster.timing
    times, series = timing.read(forecaster.results._stated_design, table)
    frame = forecaster(table).summary_frame(alpha).reset_index(drop=True)
    kind = "obs" if "obs_ci_lower" in frame else "mean"
    frame = frame.rename(
        columns={"mean": "estimate", f"{kind}_ci_lower": "lower", f"{kind}_ci_upper": "upper"}
    )
    frame = frame.assign(time=times, series=series).dropna(subset="estimate").sort_values("time")
    if not 0 < frame["series"].nunique() <= _MOST_SERIES:
        raise SemivaryError(f"The plot takes 1 to {_MOST_SERIES} series. Pass their rows as data.")
    title = f"Forecasts of {design.response.name}, with {100 * (1 - alpha):g}% intervals"
    size = style.pop(
        "figsize", (7.5, 3.6) if ax is None and frame["series"].nunique() == 1 else None
    )
    figure, panels = plots.panels(
        frame["series"].nunique(), plots.titled(design, title), ax=ax, figsize=size
    )
    labels, clusters = design.encoder.cluster_labels, design.rows.clusters
    fitted = pd.DataFrame({"time": timing.times, "y": design.response.values})
    for panel, (code, own) in zip(panels, frame.groupby("series"), strict=True):
        seen = (fitted if clusters is None else fitted[clusters == code]).sort_values("time")
        seen = seen[~seen["time"].isin(own["time"])]
        reach, places = max(_CONTEXT * len(own), _FEWEST), seen["time"].searchsorted(own["time"])
        shown = seen.iloc[max(places[0] - reach, 0) : places[-1] + reach]
        shown = pd.concat([shown, own[["time"]]]).sort_values("time")  # breaks the line at gaps
        x = plots.positions(timing.axis, shown["time"].to_numpy())
        panel.plot(x, shown["y"], color="0.35", linewidth=0.9, marker=".", markersize=2.5)
        for _, run in own.groupby(places):
            x = plots.positions(timing.axis, run["time"].to_numpy())
            line = plots.draw_band(panel, x, run, 0, None, **({"marker": "."} | style))
            if len(run) == 1:
                panel.vlines(x, run["lower"], run["upper"], line.get_color(), alpha=0.4)
        name = "" if labels is None else labels[code] if np.less(code, len(labels)) else "new"
        plots.label(panel, name, y=design.response.name)
        plots.index_axis(panel, timing.axis)
    return figure

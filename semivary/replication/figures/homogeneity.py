"""Figures 1 to 5 of Chen, Li, Wei and Zhang (2019)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from semivary import datasets
from semivary.models.grouped.results import GroupedVCMResults
from semivary.replication.designs.homogeneity import make_example
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def true_curves() -> Figure:
    """Figure 1."""
    figure, panels = plots.panels(2, "The five groups' curves in the simulations")
    u = np.linspace(0, 1, 200)
    for panel, delta in zip(panels, (0.4, 0.8), strict=True):
        truth = make_example(delta=delta)[1]
        curves = truth.curves(u)[:, np.unique(truth.labels, return_index=True)[1]]
        for k, curve in enumerate(curves.T):
            plots.draw_line(panel, u, curve, k, f"group {k + 1}")
        plots.label(panel, f"delta = {delta}", "u", "coefficient")
    plots.legend(panels[0])
    return figure


def index_histograms(u: pd.Series) -> Figure:
    """Figure 2."""
    figure, panels = plots.panels(2, "Boston: the index, before and after its transformation")
    shown = {"lstat": datasets.load("boston")["lstat"], "root of lstat, scaled": u}
    for panel, (name, values) in zip(panels, shown.items(), strict=True):
        panel.hist(values, 15, color=plots.colour(0), edgecolor="white")
        plots.label(panel, x=name, y="tracts")
    return figure


def stages(fit: GroupedVCMResults) -> Figure:
    """Figures 3 to 5, overlaid."""
    figure, panels = plots.panels(fit.n_groups, "Boston: the three stages, by cluster")
    pilot, clustered, penalised = map(fit.stage_curves, ("pilot", "clustered", "penalised"))
    for panel, (_, members) in zip(panels, fit.structure.groupby("group"), strict=True):
        names = list(members.index)
        panel.plot(pilot[names], color="0.65", linewidth=1)[0].set_label("pilot")
        panel.plot(clustered[names[0]], color=plots.colour(0), label="clustered")
        panel.plot(penalised[names[0]], color=plots.colour(1), label="penalised")
        plots.zero_line(panel)
        plots.label(panel, ", ".join(names), "root of lstat, scaled", "coefficient")
    plots.legend(panels[0])
    return figure

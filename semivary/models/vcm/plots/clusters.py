"""The plots of what sets the clusters apart."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, check_alpha, listing
from semivary.formula.axis import Axis
from semivary.formula.table import normalise
from semivary.models.vcm.clusters import effect_terms
from semivary.models.vcm.estimates import VCMEstimates
from semivary.results import plots
from semivary.results.base import NO_EFFECTS
from semivary.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: More clusters' curves than this would merge into a blot.
_MOST_CURVES = 250


def plot_ranked(results: VCMEstimates, alpha: float, ax: Any, style: dict[str, Any]) -> Figure:
    """Draw one panel for each random effect of each term."""
    check_alpha(alpha)
    if not (terms := effect_terms(results._fitted)):
        raise SemivaryError(NO_EFFECTS)
    shown = [
        (term.effects.iloc[:, j], term.errors[:, j]) for term in terms for j in term.coding.free
    ]
    if not shown:
        raise SemivaryError("The only random effects are curves. Use plot_clusters().")
    return plots.plot_effects(results.design, shown, alpha, ax, **style)


def plot_own_curves(
    results: VCMEstimates,
    predict: Callable[[pd.DataFrame], Prediction],
    named: Any,
    alpha: float,
    ax: Any,
    style: dict[str, Any],
) -> Figure:
    """Draw one panel for each random curve. `predict` gives the population's mean at some rows."""
    check_alpha(alpha)
    design, fitted, inputs = results.design, results._fitted, results._inputs
    curves = [
        (term, design.encoder.curves[block.term.name].axis.name)
        for term in effect_terms(fitted)
        for block in term.coding.blocks
        if block.term.argument
    ]
    if not curves:
        raise SemivaryError(
            "The model has no random curves. Write cluster(id, random=s(u)); or, for other random "
            "effects, use plot_random_effects()."
        )
    named = [] if named is None else list(named) if pd.api.types.is_list_like(named) else [named]
    if unknown := [n for n in named if not any(n in term.effects.index for term, _ in curves)]:
        raise SemivaryError(f"The fit has no cluster {listing(map(repr, unknown))} with a curve.")
    title = f"Each cluster's curve, and the population's with its {100 * (1 - alpha):g}% band"
    size = style.pop("figsize", None)
    figure, panels = plots.panels(len(curves), plots.titled(design, title), ax=ax, figsize=size)
    for panel, (term, code) in zip(panels, curves, strict=True):
        x = str(inputs.encoders[0].expressions[code].inputs[0])
        frame = inputs.grid([x], {})
        population, rows = predict(frame), inputs.encoders[0].encode(frame, clusters=False)
        axis = Axis.of(data := normalise(inputs.frame[x], x), x)
        places = plots.positions(axis, axis.points(frame[x]))
        own = rows.mixed[term.position].random @ term.effects.T
        own = fitted.fit.family.mean(population._eta[:, None] + own.to_numpy())
        shown = np.linspace(0, own.shape[1] - 1, min(own.shape[1], _MOST_CURVES)).astype(int)
        strength = float(np.clip(25 / len(shown), 0.15, 0.6))
        panel.plot(places, own[:, shown], color="0.45", linewidth=0.7, alpha=strength)
        band = population.conf_int(alpha=alpha).set_axis(["lower", "upper"], axis=1)
        band["estimate"] = population.predicted_mean
        plots.draw_band(panel, places, band, 0, "population", **({"zorder": 4} | style))
        for k, name in enumerate((n for n in named if n in term.effects.index), start=1):
            line = own[:, term.effects.index.get_loc(name)]
            plots.draw_line(panel, places, line, k, str(name), defaults={"linewidth": 1.4})
        some = f"{len(shown):,} of " * (len(shown) < own.shape[1])
        heading = f"{some}{own.shape[1]:,} clusters of {term.label}"
        plots.label(
            panel,
            heading + ", other columns typical" * (inputs.frame.shape[1] > 1),
            y=design.response.name,
        )
        plots.index_axis(panel, axis, axis.numbers(data))
        plots.legend(panel)
    return figure

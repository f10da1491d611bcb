"""The plots of what sets the clusters apart."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from semivary.errors import SemivaryError, check_alpha
from semivary.models.vcm.clusters import effect_terms
from semivary.models.vcm.estimates import VCMEstimates
from semivary.results import plots
from semivary.results.base import NO_EFFECTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_ranked(results: VCMEstimates, alpha: float, ax: Any, style: dict[str, Any]) -> Figure:
    """Draw one panel for each random effect of each term."""
    check_alpha(alpha)
    if not (terms := effect_terms(results._fitted)):
        raise SemivaryError(NO_EFFECTS)
    shown = [
        (term.effects.iloc[:, j], term.errors[:, j])
        for term in terms
        for j in range(len(term.coding.names))
    ]
    return plots.plot_effects(results.design, shown, alpha, ax, **style)

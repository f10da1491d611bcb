"""Ways in which residuals can contradict the model, and make its groups misleading."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.models.panel.shrunk.fit import Fitter, ShrunkFit
from semivary.models.panel.solve.data import Panel, Splines, choose_bases
from semivary.models.panel.solve.final import PanelFit
from semivary.models.panel.solve.solver import RSS_FLOOR
from semivary.terms.spline import ORDER

#: Noise is uneven if a tenth of the rows holds this share of it: nine times the others' variance.
_UNEVEN = 0.5
#: With fewer rows than this, a tenth of them can hold that share by chance.
_FEWEST_ROWS = 200


def overdispersed(panel: Panel, fit: ShrunkFit) -> bool:
    """Whether counts vary more than their family says."""
    return Fitter(Splines(panel, fit.bases), fit).residuals().overdispersed


def within_residuals(panel: Panel, fit: PanelFit) -> Array:
    """The residuals, less each unit's mean."""
    residuals = panel.y - Splines(panel, fit.bases).mean(fit.local)
    return residuals - panel.means(residuals)[panel.unit]


def unit_trends_matter(panel: Panel, fit: PanelFit, residuals: Array) -> bool:
    """Whether a cubic trend for each unit explains more of the residuals than the BIC charges."""
    splines, nobs = Splines(panel, choose_bases(panel, fit.labels, (ORDER, ORDER))), len(panel)
    sums = np.add.reduceat(splines.columns[0] * residuals[:, None], panel.starts)
    explained = np.sum((splines.own_trends @ sums[:, :, None]) ** 2)
    extra = splines.own_trends.any(axis=2).sum() - panel.n_units
    left = max(residuals @ residuals - explained, RSS_FLOOR * nobs)
    return bool(explained * (nobs - panel.n_units - extra) > left * extra * np.log(nobs))


def uneven_noise(panel: Panel, residuals: Array) -> tuple[float, float, float] | None:
    """If one tenth of the rows, by index, holds most of the noise: its share, and its two ends."""
    if len(panel) < _FEWEST_ROWS or np.mean(residuals**2) < RSS_FLOOR:
        return None
    tenths = np.array_split(np.argsort(panel.index, kind="stable"), 10)
    worst = max(tenths, key=lambda rows: residuals[rows] @ residuals[rows])
    share = float(residuals[worst] @ residuals[worst] / (residuals @ residuals))
    return (share, panel.index[worst[0]], panel.index[worst[-1]]) if share > _UNEVEN else None

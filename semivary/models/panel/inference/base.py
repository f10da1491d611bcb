"""What is reported from a fit: normalised curves, predictions, and their variances.

The raw a and g are known only up to a factor that they can trade, and a level that g can trade
with the trend. What is reported depends on neither. Variances come from the delta method on the
penalised fit's Bayesian covariance, given the groups.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks
from semivary.inference.bands import CurveEstimate
from semivary.models.panel.search.stepwise import slot_equations
from semivary.models.panel.shrunk.fit import ShrunkFit
from semivary.models.panel.solve.data import Panel, Splines
from semivary.models.panel.solve.final import PanelFit, Posterior
from semivary.models.panel.solve.slots import is_a, is_g, partner, slots_of, term_of
from semivary.models.panel.solve.system import PanelLayout

#: An a is averaged over the index's range at the midpoints of this many intervals.
_NODES = 200
#: An a whose mean is less than this share of its root mean square is scaled by the latter.
_NEARLY_CENTRED = 0.2
#: Derivatives in all the coefficients are held for about this many cells at a time.
_CELLS = 2_000_000
#: Derivatives are differences across twice this share of the range; the curves are cubics.
_NUDGE = 1e-5


def _divisors(mean: Array, square: Array) -> tuple[Array, Array]:
    """What a is divided by, and whether that is its mean rather than its root mean square."""
    by_mean = np.abs(mean) >= _NEARLY_CENTRED * np.sqrt(square)
    return np.where(by_mean, mean, np.copysign(np.sqrt(square), mean)), by_mean


class PanelInference:
    """A fit together with its panel. Everything is on the standardised scale."""

    def __init__(self, panel: Panel, fit: PanelFit) -> None:
        self.state = fit.state(panel)
        self.posterior = Posterior(self.state, fit.ratio)
        self._hold(panel, fit, self.state.layout)
        self.edf, self.residual_dof = self.posterior.edf, self.posterior.residual_dof
        self.effects = self.posterior.effects

    def _hold(self, panel: Panel, fit: PanelFit | ShrunkFit, layout: PanelLayout) -> None:
        self.panel, self.fit, self.layout, self.splines = panel, fit, layout, layout.splines
        self.params = layout.average(fit.local)
        nodes = fit.bases[0]((np.arange(_NODES) + 0.5) / _NODES)
        self._integral, self._squares = nodes.mean(axis=0), nodes.T @ nodes / _NODES

    def whiten(self, contrasts: Array) -> Array:
        """Return Z, where Z Z' is the contrasts' covariance over the scale."""
        return self.posterior.system.whiten(contrasts)

    @property
    def lighter(self) -> PanelInference:
        """The fit behind simultaneous bands."""
        return self

    def reach(self, index: Array) -> Array:
        """Where the curves are read, for values of the index that may lie beyond the data."""
        return index

    def basis(self, s: int, at: Array, derivative: int = 0) -> Array:
        """The basis functions of slot s, or their derivatives."""
        if derivative:
            inside, edge = (at >= 0) & (at <= 1), derivative * _NUDGE  # curves bend at their ends
            at = np.where(inside, at.clip(edge, 1 - edge), at)
            ends = (self.basis(s, at + step, derivative - 1) for step in (_NUDGE, -_NUDGE))
            return np.subtract(*ends) / (2 * _NUDGE)
        return self.fit.bases[s](self.reach(at) if is_a(s) else at)

    @cached_property
    def fitted(self) -> Array:
        return self.splines.mean(self.fit.local) + self.posterior.effects[self.panel.unit]

    @cached_property
    def loglike(self) -> float:
        """The marginal log-likelihood."""
        fit, sizes = self.fit, self.panel.sizes
        logdet = len(self.panel) * np.log(2 * np.pi * fit.scale) + np.log1p(sizes / fit.ratio).sum()
        return float(-(logdet + self.state.rss / fit.scale) / 2)

    def covariance(self, contrasts: Array) -> Array:
        """The covariance of linear combinations of the distinct coefficients."""
        whitened = self.whiten(contrasts)
        return self.fit.scale * whitened @ whitened.T

    def estimate(self, estimate: Array, derivatives: Array) -> CurveEstimate:
        whitened = np.sqrt(self.fit.scale) * self.whiten(derivatives)
        return CurveEstimate.of(estimate, whitened, whitened, self.residual_dof)

    @cached_property
    def _unit_means(self) -> dict[int, Array]:
        """For each g slot, each unit's mean of the basis functions."""
        return {g: self.panel.means(self.splines.columns[g]) for _, g in self.panel.pairs}

    def _levels(self, s: int) -> Array:
        """Each unit's mean of its raw g in slot s."""
        return np.sum(self._unit_means[s] * self.fit.local[:, self.splines.slots[s]], axis=1)

    def divisor(self, curve: int) -> tuple[float, Array, bool]:
        """The factor that passes from the a to the g curves that are linked with this one.

        Returns it, its derivatives, and whether it is the a curves' mean. For a plain term it
        is the factor that gives g a slope of one.
        """
        layout, derivatives = self.layout, np.zeros(self.layout.size)
        linked = layout.linked == layout.linked[curve]
        if not self.panel.smooth[term_of(layout.slot_of[curve])]:
            span = layout.span(np.flatnonzero(linked & (is_g(layout.slot_of)))[0])
            slope = np.diff(self.params[span])[0]
            derivatives[span] = np.array([1, -1]) / slope**2
            return 1 / slope, derivatives, True
        curves = np.flatnonzero(linked & (is_a(layout.slot_of)))
        shares = layout.members[curves] / layout.members[curves].sum()
        columns = layout.starts[curves, None] + np.arange(len(self._integral))
        a = self.params[columns]
        mean, square = shares @ a @ self._integral, shares @ np.sum(a @ self._squares * a, axis=1)
        factor, by_mean = _divisors(mean, square)
        slopes = self._integral if by_mean else a @ self._squares / factor
        derivatives[columns] = shares[:, None] * slopes
        return float(factor), derivatives, bool(by_mean)

    def members(self, s: int, curve: int) -> Array:
        """Flags for the units that have this curve in slot s."""
        return self.fit.labels[:, s] == curve

    def _centred_basis(self, s: int, curve: int, at: Array) -> Array:
        basis, members = self.basis(s, at), self.members(s, curve)
        if is_a(s):
            return basis
        return basis - np.average(self._unit_means[s][members], 0, self.panel.sizes[members])

    def curve(self, s: int, curve: int, at: Array, derivative: int = 0) -> tuple[Array, Array]:
        """A group's normalised curve, and its derivatives in the distinct coefficients.

        A g is centred on the group's rows in that slot.
        """
        basis = self.basis(s, at, derivative) if derivative else self._centred_basis(s, curve, at)
        span = self.layout.span(curve)
        factor, slopes, _ = self.divisor(curve)
        power = 1 if is_g(s) else -1
        estimate = basis @ self.params[span] * factor**power
        derivatives = np.outer(estimate, power * slopes / factor)
        derivatives[:, span] += basis * factor**power
        return estimate, derivatives

    def unit_trends(self, at: Array, origin: Array, derivative: int = 0) -> Array:
        """The trend that goes with each unit's centred g curves, with the constants at `origin`."""
        return self.trend_coefficients(origin) @ self.basis(0, at, derivative).T

    def trend_coefficients(self, origin: Array) -> Array:
        splines, local = self.splines, self.fit.local
        coefficients = local[:, splines.trend].copy()
        for a, g in self.panel.pairs:
            coefficients += self._levels(g)[:, None] * local[:, splines.slots[a]]
        shift = origin @ local[0, splines.trend.stop : splines.common.stop]
        return coefficients + shift

    def trend(self, at: Array, origin: Array, derivative: int = 0) -> tuple[Array, Array]:
        """The average of `unit_trends`, in the manner of `curve`."""
        estimate = self.unit_trends(at, origin, derivative).mean(axis=0)
        return estimate, self.basis(0, at, derivative) @ self.trend_slopes(origin)

    def trend_slopes(self, origin: Array) -> Array:
        """The derivatives of that average's B-spline coefficients in the distinct ones."""
        splines, local, size = self.splines, self.fit.local, self.fit.bases[0].size
        slopes = np.zeros((size, *local.shape))  # of each B-spline coefficient of a unit's trend
        slopes[:, :, splines.trend] = np.eye(size)[:, None]
        slopes[:, :, size : splines.common.stop] = origin
        for _, s in self.panel.pairs:
            a, g = splines.slots[partner(s)], splines.slots[s]
            slopes[:, :, a] = np.eye(size)[:, None] * self._levels(s)[:, None]
            slopes[:, :, g] = local[:, a].T[:, :, None] * self._unit_means[s]
        return np.array([self.layout.total(each) for each in slopes]) / len(local)

    def unit_curves(self, s: int, at: Array) -> Array:
        """Each unit's curve in slot s, scaled and centred for that unit alone."""
        local, (a, g) = self.fit.local, (self.splines.slots[k] for k in slots_of(term_of(s)))
        if self.panel.smooth[term_of(s)]:
            square = np.sum(local[:, a] @ self._squares * local[:, a], axis=1)
            factor = _divisors(local[:, a] @ self._integral, square)[0][:, None]
        else:
            factor = 1 / np.diff(local[:, g])
        if is_g(s):
            return factor * (local[:, g] @ self.fit.bases[s](at).T - self._levels(s)[:, None])
        return local[:, a] @ self.basis(s, at).T / factor

    def own_curves(self, s: int, at: Array) -> Array:
        """Each unit's curve if it alone were refitted in slot s, on the scale of `curve`."""
        state, labels, slot = self.state, self.fit.labels[:, s], self.splines.slots[s]
        equations = slot_equations(
            state, state.splines.remove(state.raw, state.splines.own_trends), s
        )
        shared = self.fit.local[:, slot]
        pull = equations.rights - np.einsum("nab,nb->na", equations.matrices, shared)
        rough = state.penalty.smoothing * state.penalty.strength  # the departure is penalised
        matrices = equations.matrices + rough[labels, None, None] * self.splines.penalties[s]
        departure = equations.solve(matrices, pull)[0]
        if is_g(s):
            departure -= np.sum(departure * self._unit_means[s], axis=1, keepdims=True)
        curves = departure @ self.fit.bases[s](at).T
        for curve in np.unique(labels):
            own = labels == curve
            curves[own] += self._centred_basis(s, curve, at) @ self.params[self.layout.span(curve)]
            curves[own] *= self.divisor(curve)[0] ** (1 if is_g(s) else -1)
        return curves

    def predict_known(self, rows: Panel, units: Array, effects: bool) -> tuple[Array, Array]:
        """Means and their variances for rows whose units are the fitted `units`."""
        posterior = self.posterior
        linear = Splines(rows, self.fit.bases).linearise(self.fit.local[units])
        mean, variance = rows.y - linear[:, -1], np.empty(len(rows))
        for unit, start, size in zip(units, rows.starts, rows.sizes, strict=True):
            own, shrinkage = slice(start, start + size), effects * posterior.shrinkage[unit]
            slopes = linear[own, :-1] - shrinkage * posterior.totals[unit, :-1]
            variance[own] = np.sum(slopes @ posterior.inverses[unit] * slopes, axis=1) + shrinkage
            mean[own] += effects * posterior.effects[unit]
        return mean, self.fit.scale * variance

    def new_unit(self, rows: Panel, seen: Array) -> tuple[Array, Array, Array]:
        """What a new unit's rows hold beside its curves, where the flagged ones were `seen`.

        Returns the mean and covariance of all but its errors, and the errors' correlation.
        """
        count = len(rows)
        return np.zeros(count), np.full((count, count), self.fit.effect_variance), np.eye(count)

    def variance_at(self, rows: Panel, units: Array, eta: Array) -> Array:
        """The errors' variance at a weight of one."""
        return np.full(len(rows), self.fit.scale)

    def predict_new(self, rows: Panel) -> tuple[Array, Array, Array]:
        """For rows of one new unit: the mean over the fitted units' curves, its variance, and
        the variance among those curves."""
        layout, n = self.layout, self.panel.n_units
        _, examples, counts = np.unique(
            layout.labels, axis=0, return_index=True, return_counts=True
        )
        mean, variance, among = np.empty((3, len(rows)))
        for part in blocks(len(rows), _CELLS // layout.size):
            splines = Splines(rows.take(np.arange(part.start, part.stop)), self.fit.bases)
            derivatives, means = np.zeros((len(splines.panel), layout.size)), []
            for unit, count in zip(examples, counts, strict=True):
                linear = splines.linearise(self.fit.local[[unit]])
                derivatives[:, layout.columns[unit]] += count / n * linear[:, :-1]
                means.append(splines.panel.y - linear[:, -1])
            mean[part] = counts @ means / n
            among[part] = counts @ (means - mean[part]) ** 2 / n
            variance[part] = self.estimate(mean[part], derivatives).variance
        return mean, variance, among

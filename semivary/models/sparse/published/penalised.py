"""The selection of Li, Ke and Zhang (2015): group penalties on levels and on slopes, tuned by GIC.

    GIC = -2 log likelihood + 2 log(log n) log(m d / h) (constants + curves * m / h),   m = 1.028571

The index is rescaled to [0, 1], and the covariates and a Gaussian response to unit size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.kernel.local import at_rows
from semivary.kernel.windows import window_ends
from semivary.models.selection.group_penalty import (
    PER_CURVE,
    LocalLines,
    LocalLoss,
    adaptive_weights,
    local_windows,
    scad_weights,
    solve_groups,
)
from semivary.models.selection.kinds import CONSTANT, VARYING
from semivary.models.sparse.published.pilot import LocalLasso
from semivary.models.sparse.terms import Selection, Terms, anchored_offset, standardised
from semivary.solve.problem import Problem

#: Local fits are made at this many nodes per bandwidth, within these limits, and interpolated.
_NODES_PER_BANDWIDTH, _FEWEST_NODES, _MOST_NODES = 6, 20, 100
#: Each penalty's grid cuts groups at sizes that fall by this factor, down to this share of the
#: pilot's largest, in at most this many values.
_STEP, _SMALLEST, _MOST_VALUES = 0.7, 0.01, 25
#: A typical window needs this many rows, and to reach this far past the next value of the index.
_FEWEST_ROWS, _LEAST_REACH = 5, 1.5
#: A scan down the grid ends at a losing fit with this many more nonzero groups than the best.
_PATIENCE = 5
#: A smaller penalty is preferred only if it lowers GIC by this much.
_LEAST_GAIN = 0.01
#: Only the pattern of zeros matters, so the solver needs no more accuracy than this.
_TOLERANCE = 1e-4


def paper_bandwidth(n: int, d: int) -> float:
    """0.75 (log d / n)^0.2 of the index's range, with log d at least one.

    Examples
    --------
    >>> round(paper_bandwidth(200, 50), 3)
    0.341
    """
    return float(0.75 * (max(np.log(d), 1) / n) ** 0.2)


def _width(unit: Array, d: int, given: float | None) -> float:
    """The bandwidth on an index that spans [0, 1]. A window of one value shows no slope."""
    least = _LEAST_REACH * float(np.median(np.diff(np.unique(unit))))
    if given is None:
        return max(paper_bandwidth(len(unit), d), least)
    ordered = np.sort(unit)
    first, last = window_ends(ordered, ordered, given)
    if given < least or np.median(last - first) < _FEWEST_ROWS:
        raise SemivaryError(
            "The windows hold too few rows, or too few values of the index, for a local fit. "
            "Widen the bandwidth, or leave it out."
        )
    return given


@dataclass(frozen=True, eq=False)
class Solution:
    """The fit at one pair of penalties. `curves` is (nodes, columns), with constants averaged."""

    penalty: tuple[float, float]
    kinds: Array
    curves: Array
    n_groups: int
    gic: float
    converged: bool


class PenalisedFit:
    """The pilot and its quadratic approximation. `bandwidth` is in the index's units."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        bandwidth: float | None = None,
        tick: Callable[[], object] = lambda: None,
        kappa: int = 1,
    ) -> None:
        self.method, self.terms, self.tick, self.kappa = method, Terms(problem.columns), tick, kappa
        terms, term_of, (index,) = self.terms, problem.columns.term, problem.indexes
        n, self.d = len(problem), int(np.sum(problem.columns.varies))
        self.low, self.range = float(index.min()), float(np.ptp(index))
        self.unit = (index - self.low) / self.range
        self.width = _width(self.unit, self.d, bandwidth and bandwidth / self.range)
        count = int(np.clip(_NODES_PER_BANDWIDTH / self.width, _FEWEST_NODES, _MOST_NODES))
        self.nodes = np.unique(np.quantile(self.unit, np.linspace(0, 1, count), method="nearest"))

        centred = (terms.intercept is not None) & (terms.intercept_is_open | (terms.index < 0))
        x = standardised(problem, terms, centred)
        offset = anchored_offset(problem, x[:, terms.lowest[term_of] > 0])
        self.stated, self.problem, self.y_scale = problem, replace(problem, x=x, offset=offset), 1.0
        if problem.family.is_linear:
            weights, left = problem.weights / problem.weights.mean(), problem.y - offset
            self.y_scale = float(np.sqrt(np.mean(weights * left**2))) or 1.0
            self.problem = replace(
                self.problem, y=left / self.y_scale, offset=np.zeros(n), weights=weights
            )
        # For levels, then slopes: 0 where a term is exempt, infinity where it is ruled out.
        self.rates = np.array([terms.lowest == 0, np.where(terms.index < 0, np.inf, 1)])
        if terms.intercept_is_open:
            self.rates[1, terms.intercept] = 0

        distance, kernel = local_windows(self.unit, self.nodes, self.width)
        lasso = LocalLasso(self.problem, distance, kernel, self.rates[:, term_of].ravel())
        with np.errstate(over="ignore", invalid="ignore"):
            theta = lasso.fit(tick)
        self.pilot = LocalLines(theta[:, : x.shape[1]], theta[:, x.shape[1] :])
        self.loss = LocalLoss(x, distance, *lasso.linearise(theta)[:2], term_of)
        # Under SCAD, hundreds of terms that the pilot dropped would fit noise with slopes alone.
        self.rates[1, self.loss.sizes(self.pilot)[0] == 0] = np.inf

    def weights(self, sizes: Array, penalty: tuple[float, float]) -> Array:
        """The group weights. SCAD's are scaled by curvature, so that it cuts at its penalty."""
        pair = np.array(penalty)[:, None]
        if self.method == "scad":
            weights = scad_weights(sizes, pair) * self.loss.curvature
        else:
            weights = adaptive_weights(sizes**self.kappa, pair)
        return np.where(self.rates == 1, weights, self.rates)

    def solve(self, penalty: tuple[float, float]) -> Solution:
        self.tick()
        lines = solve_groups(
            self.loss, lambda sizes: self.weights(sizes, penalty), self.pilot, tolerance=_TOLERANCE
        )
        kinds = self.loss.kinds(lines).astype(np.int8).clip(self.terms.lowest)
        if self.terms.intercept_is_open:
            kinds[self.terms.intercept] = VARYING
        kinds, curves = self.terms.lift(kinds), self.loss.curves(lines)
        count = np.count_nonzero([self.loss.norms(lines.levels), self.loss.norms(lines.slopes)])
        return Solution(
            penalty, kinds, curves, int(count), self.gic(kinds, curves), lines.converged
        )

    def complexity(self, kinds: Array) -> float:
        per_curve, widths = PER_CURVE / self.width, self.terms.widths
        count = widths @ (kinds == CONSTANT) + max(per_curve, 1) * widths @ (kinds == VARYING)
        return float(
            2 * np.log(np.log(len(self.unit))) * max(np.log(per_curve * self.d), 1) * count
        )

    def gic(self, kinds: Array, curves: Array) -> float:
        """With a Gaussian response, -2 log likelihood is n log RSS."""
        problem, used = self.problem, np.flatnonzero(curves.any(axis=0))
        eta = problem.offset
        if len(used):
            table = curves[:, used, None]
            eta = eta + at_rows(self.nodes, table, self.unit, problem.x[:, used])[:, 0]
        misfit = problem.family.deviance(problem.y, problem.family.mean(eta), problem.weights)
        if problem.family.has_scale:
            misfit = len(eta) * np.log(max(misfit / len(eta), 1e-300))
        return misfit + self.complexity(kinds)

    def grid(self) -> list[Array]:
        """Each penalty's values, falling from one that leaves nothing."""
        loss = self.loss
        sizes, curvature = loss.sizes(self.pilot), loss.curvature.clip(1e-300)
        # A group stays at zero until its weight is below the loss's pull on it there.
        pulls = np.array([loss.norms(half) for half in np.hsplit(loss.right, 2)])
        if self.method == "scad":
            cuts, entries, power = sizes, pulls / curvature, 1
        else:
            power = 1 + self.kappa
            cuts, entries = curvature * sizes**power, pulls * sizes**self.kappa
        grids = []
        for cut, entry in np.where(self.rates == 1, [cuts, entries], 0).max(axis=2).T:
            top = max(cut, entry) / _STEP**power or 1.0
            values = top * _STEP ** (power * np.arange(_MOST_VALUES))
            grids.append(values[values >= min(top, _SMALLEST**power * (cut or top))])
        return grids

    def tuned(self) -> list[Solution]:
        """Scan the grid from small models to large, for as long as GIC gives hope."""
        levels, slopes = self.grid()
        found: list[Solution] = []

        def point(level: float, slope: float) -> Solution:
            found.append(self.solve((level, slope)))
            return found[-1]

        most = len(self.unit) * min(self.width, 1) / 2  # half the rows of a window at the edge
        inside = self.terms.index >= 0

        def row(level: float) -> Solution:
            solve = partial(point, level)
            return _scan(solve, slopes, most, lambda kinds: CONSTANT not in kinds[inside])

        _scan(row, levels, most, lambda kinds: bool(kinds.all()))
        return found

    def with_flat_intercept(self, solution: Solution) -> Solution | None:
        """The same fit with the intercept, at the covariates' own origin, averaged."""
        kinds = self.terms.with_flat_intercept(solution.kinds)
        if kinds is None:
            return None
        used = np.flatnonzero(
            solution.curves.any(axis=0) | (np.arange(self.problem.x.shape[1]) == 0)
        )
        level = solution.curves[:, used] @ self.mixing(used)[0]
        curves = solution.curves.copy()
        curves[:, 0] -= level - level.mean()
        return replace(solution, kinds=kinds, curves=curves, gic=self.gic(kinds, curves))

    def mixing(self, used: Array) -> Array:
        """The matrix that gives these standardised columns from the same stated ones."""
        stated = self.stated.x[:, used]
        size = np.abs(stated).max(axis=0)
        return (
            np.linalg.lstsq(stated / size, self.problem.x[:, used], rcond=None)[0] / size[:, None]
        )


def _scan(
    solve: Callable[[float], Solution], values: Array, most: float, full: Callable[[Array], bool]
) -> Solution:
    """Return the best fit, solving at each value until they have outgrown it or are `full`."""
    best = solve(float(values[0]))
    for value in values[1:]:
        if best.n_groups > most:
            break
        last = solve(float(value))
        grown = last.n_groups > best.n_groups + _PATIENCE
        if last.gic < best.gic - _LEAST_GAIN:
            best = last
        elif grown or last.n_groups > most or full(last.kinds):
            break
    return best


def lowest_gic(found: list[Solution]) -> Solution:
    """The best solution; of several that tie, the most heavily penalised."""
    lowest = min(solution.gic for solution in found)
    return next(solution for solution in found if solution.gic <= lowest + _LEAST_GAIN)


def penalised_structure(
    problem: Problem,
    method: str,
    bandwidth: float | None = None,
    penalty: tuple[float, float] | None = None,
    tick: Callable[[], object] = lambda: None,
    kappa: int = 1,
) -> Selection:
    """Select by "scad" or "adaptive_lasso", at the given penalties or at those of lowest GIC."""
    fit = PenalisedFit(problem, method, bandwidth, tick, kappa)
    found = fit.tuned() if penalty is None else [fit.solve(penalty)]
    best = lowest_gic(found)
    flat = fit.with_flat_intercept(best)
    tried = [(solution.kinds, solution.gic - best.gic) for solution in found]
    rivals = fit.terms.rivals(best.kinds, tried, flat.gic - best.gic if flat else np.inf)
    if flat is not None and flat.gic < best.gic:
        found.append(best := flat)
    path, criteria = np.array([s.kinds for s in found]), np.array([s.gic for s in found])
    return Selection(
        path,
        criteria,
        found.index(best),
        *rivals,
        penalties=np.array([solution.penalty for solution in found]),
        bandwidth=fit.width * fit.range,
        converged=best.converged,
    )

"""Estimating how nearby errors are correlated, by REML on the sums of small cells.

The correlation is a sum of Matern's, at ranges from the cells' spacing to the map's length, so that
neither the shortest scale nor the longest decides for the others. The covariance of the cells' sums
is linear in the ranges' variances, which are found by average information (Gilmour, Thompson and
Cullis 1995) and kept from falling below zero. A surface of the intercept holds all that its basis
can, and the errors are what is finer than that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from semivary._arrays import Array, invert, matrix_root
from semivary.noise.model import Noise
from semivary.noise.residuals import Residuals
from semivary.settings.noise import (
    FEWEST_CLUSTERS,
    FEWEST_ROWS,
    MOST_CELLS,
    RANGE_STEP,
    SPATIAL_PRICE,
)
from semivary.settings.smoothing import FINE_FROM
from semivary.solve.clustering import members
from semivary.solve.field import Cells, Field
from semivary.solve.layout import Layout
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit
from semivary.terms.sites import Coverage, distinct_rows, k_means, nearest_of

#: A direction with a flat prior gets this many times the variance of its estimate.
_FLAT = 1e5
#: The search ends when a step promises to lower the criterion by less than this.
_TOLERANCE, _MOST_STEPS = 0.05, 15


def cells_of(sites: Array) -> Cells:
    """A cell for each site; or if those are many, for each group of neighbours."""
    codes = np.unique(nearest_of(k_means(sites, MOST_CELLS), sites), return_inverse=True)[1]
    counts = np.bincount(codes)
    centres = np.column_stack([np.bincount(codes, axis) / counts for axis in sites.T])
    radii = np.bincount(codes, np.sum((sites - centres[codes]) ** 2, axis=1)) / counts
    return Cells(codes, np.ones(len(sites)), centres, radii)


def _ranges(cells: Cells) -> Array:
    """From half of the map's length down to the spacing of the cells."""
    spacing = float(np.median(KDTree(cells.centres).query(cells.centres, [2])[0]))
    longest = max(Coverage(cells.centres).width / 2, spacing)
    count = int(np.clip(np.log(longest / spacing) / np.log(RANGE_STEP) + 1.5, 1, 6))
    return np.geomspace(longest, spacing, count)[::-1]


def surface_on(layout: Layout, problem: Problem, sites: Array) -> int | None:
    """The column of ones whose coefficient is a surface over these sites."""
    columns, rows = layout.columns, distinct_rows(sites[:1000], 50)
    for j in np.flatnonzero(columns.is_additive & columns.varies).tolist():
        basis, values = layout.basis_of(j), problem.indexes[columns.index[j]][rows]
        points = getattr(basis, "points", np.asarray)(values)
        if points.shape == sites[rows].shape and np.allclose(points, sites[rows]):
            return j
    return None


def _cell_shapes(layout: Layout, problem: Problem, cells: Cells, column: int) -> Array:
    """The mean of each of a surface's functions over each cell's rows, or over some of them."""
    values = problem.indexes[layout.columns.index[column]]
    rows = np.arange(len(values))
    if len(rows) > 20 * MOST_CELLS:  # eight rows stand for a cell
        middle = np.lexsort([*values.T, cells.codes])
        counts = np.bincount(cells.codes)
        rows = middle[
            np.cumsum(counts) - counts + counts * np.arange(1, 16, 2)[:, None] // 16
        ].ravel()
    shares = members(cells.codes[rows]).weighted(cells.loads[rows] ** 2).T
    functions = layout.basis_of(column)(values[rows])[:, : layout.sizes[column]]
    return shares @ functions / shares.sum(axis=1)[:, None]


def learn_field(
    residuals: Residuals, sites: Array, cells: Cells, scales: Array | float, start: Field | None
) -> Field | None:
    """The field that the residuals show. Over their `scales` they have one variance."""
    problem, fit, working = residuals.problem, residuals.fit, residuals.working
    cells = replace(cells, loads=np.sqrt(working.weights / working.weights.mean()))
    count, span = len(cells.centres), np.zeros((len(cells.centres), 0))
    if (surface := surface_on(fit.layout, problem, sites)) is not None:
        shapes = cells.sizes[:, None] * _cell_shapes(fit.layout, problem, cells, surface)
        span = np.linalg.qr(shapes)[0]
    if count - span.shape[1] < FEWEST_CLUSTERS or fit.residual_dof < FEWEST_ROWS:
        return None
    model = _CellModel(residuals, cells, scales, span)
    ranges = _ranges(cells)
    ranges = ranges if surface is None else ranges[:3]  # longer ones leave the same behind
    ranges = np.append(np.zeros(int(model.within_dof >= FEWEST_ROWS)), ranges)
    products = np.outer(cells.sizes, cells.sizes)
    known = [np.eye(count), *model.cluster_kernels()]
    null, lowest, _ = model.fit(known, np.eye(len(known))[0])
    kernels = [*known, *(products * cells.correlations(reach) for reach in ranges)]
    first = np.append(null, np.zeros(len(ranges)))
    if start is not None and len(start.variances) == len(ranges):
        first[0], first[len(known) :] = start.white, start.variances / model.total
    found, criterion, information = model.fit(kernels, first)
    if lowest - criterion < SPATIAL_PRICE:
        return None
    own, uncertainty = found[len(known) :], np.zeros((len(found), len(found)))
    free = np.ix_(found > 0, found > 0)
    uncertainty[free] = 2 * np.linalg.pinv(information[free], hermitian=True)
    uncertainty = uncertainty[len(known) :, len(known) :]
    return Field(cells, ranges, own, min(found[0], 1), span, uncertainty).times(model.total)


def neighbour_correlation(field: Field, scale: float) -> tuple[float, float]:
    """That of rows in neighbouring cells, or in one if most have several; and their distance."""
    cells, covariance = field.cells, field.covariance
    own = np.arange(len(covariance))
    crowded = len(cells.codes) >= 2 * len(own)
    other = own if crowded else KDTree(cells.centres).query(cells.centres, [2])[1][:, 0]
    semivariance = np.mean(covariance.diagonal() - covariance[own, other])
    correlation = max(1 - field.white - semivariance / scale, 0)
    return float(correlation), float(np.median(cells.distances[own, other]))


def with_fine_detail(noise: Noise, problem: Problem, fit: SplineFit, sites: Array | None) -> Noise:
    """Count as errors the shapes of the intercept's surface that are too fine for a search."""
    layout = fit.layout
    if sites is None or (surface := surface_on(layout, problem, sites)) is None:
        return noise
    orders = np.arange(FINE_FROM, layout.sizes[surface])
    if not len(orders) or layout.reparameterisation is None:
        return noise
    weights = fit.working(problem).weights
    if (field := noise.spatial) is None:
        cells, none = cells_of(sites), np.zeros(0)
        cells = replace(cells, loads=np.sqrt(weights / weights.mean()))
        field = Field(cells, none, none, 1.0, np.zeros((len(cells.centres), 0)), np.zeros((0, 0)))
    own, shapes = layout.free.searchsorted(layout.starts[surface] + orders), layout.is_shape
    root = layout.reparameterisation[np.ix_(own, shapes)] / np.sqrt(fit.penalty[shapes])
    functions = _cell_shapes(layout, problem, field.cells, surface)
    functions = (
        functions @ layout.naturals[layout.columns.index[surface]][: functions.shape[1], orders]
    )
    more = np.sqrt(fit.scale * weights.mean()) * functions @ matrix_root(root @ root.T)
    return replace(noise, spatial=replace(field, more=more))


class _CellModel:
    """The cells' standardised sums of residuals, `sums`, have the covariance `given` + the errors'.

    `given` is what the parameters add, knowing their prior and the rows' departures from their
    cells. All variances are over `total`, that of one residual.
    """

    def __init__(
        self, residuals: Residuals, cells: Cells, scales: Array | float, span: Array
    ) -> None:
        problem, fit, working = residuals.problem, residuals.fit, residuals.working
        self.problem, n, root = problem, len(problem), np.sqrt(working.weights) / scales
        self.adder = members(cells.codes).weighted(root * cells.loads / cells.sizes[cells.codes])
        matrix = residuals.whole_matrix()
        crossed = matrix.crossed(self.adder)
        if fit.gram is not None and np.ndim(scales) == 0 and problem.relative_variance is None:
            last = np.append(fit.gram[:, -1], residuals.pearson @ residuals.pearson)
            gram = np.vstack([fit.gram, last])
        else:
            gram = matrix.gram(root**2, working.residual)
        sums, self.total = self.adder.T @ working.residual, gram[-1, -1] / fit.residual_dof
        self.within_dof = (n - len(sums)) * fit.residual_dof / n
        self.within = max(gram[-1, -1] - sums @ sums, 0) / self.total
        penalty = fit.penalty * self.total / fit.scale
        precision = gram[:-1, :-1] - crossed.T @ crossed
        precision += np.diag(penalty + gram.diagonal()[:-1] / _FLAT)
        follows = crossed @ invert(precision)[0]
        sums -= follows @ (gram[:-1, -1] - sums @ crossed - penalty * fit.params)
        if fit.random is not None:
            sums += self.adder.T @ fit.random.total(problem.mixed)
        self.sums = sums / np.sqrt(self.total)
        self.given = follows @ crossed.T + _FLAT * n / len(sums) * span @ span.T
        if problem.absorbed:  # a level that lies within few cells is free to fit their sums
            levels = self.adder.T @ problem.absorbed.design.matrix
            sizes = problem.absorbed.design.matrix.T @ root**2
            left = np.maximum(sizes - levels.multiply(levels).sum(axis=0), sizes / _FLAT)
            self.given += (levels.multiply(1 / left) @ levels.T).toarray()

    def cluster_kernels(self) -> list[Array]:
        """What each term's effects add, so that they and the field can give way to each other."""
        kernels = []
        for term in replace(self.problem, errors=None).for_selection().mixed:
            parts = (self.adder.T @ members(term.clusters).weighted(z) for z in term.random.T)
            each = [(part @ part.T).toarray() for part in parts]
            kernels.append(np.sum([kernel / kernel.diagonal().mean() for kernel in each], axis=0))
        return kernels

    def _criterion(self, kernels: Sequence[Array], variances: Array) -> tuple[float, Array]:
        covariance = self.given.copy()
        for variance, kernel in zip(variances, kernels, strict=True):
            if variance:
                covariance += variance * kernel
        inverse, logdet = invert(covariance)
        within = self.within_dof * np.log(variances[0]) + self.within / variances[0]
        return float(logdet + self.sums @ inverse @ self.sums + within), inverse

    def fit(self, kernels: Sequence[Array], variances: Array) -> tuple[Array, float, Array]:
        """The variances, of which the first is a row's own; -2 log likelihood; and its Hessian."""
        criterion, inverse = self._criterion(kernels, variances)
        for _ in range(_MOST_STEPS):
            pull, white = inverse @ self.sums, variances[0]
            moves = np.array([kernel @ pull for kernel in kernels])
            gradient = np.array([np.vdot(inverse, kernel) for kernel in kernels]) - moves @ pull
            gradient[0] += self.within_dof / white - self.within / white**2
            hessian = moves @ inverse @ moves.T
            hessian[0, 0] += self.within / white**3
            lowest = np.append(max(white / 10, 1e-4), np.zeros(len(kernels) - 1))
            step = _bounded_step(gradient, hessian, lowest - variances)
            if -(gradient + hessian @ step / 2) @ step < _TOLERANCE:
                break
            for length in (1, 0.3, 0.1):
                trial = np.maximum(variances + length * step, lowest)
                if (found := self._criterion(kernels, trial))[0] < criterion:
                    variances, (criterion, inverse) = trial, found
                    break
            else:
                break
        return variances, criterion, hessian


def _bounded_step(gradient: Array, hessian: Array, lowest: Array) -> Array:
    """The minimum of the quadratic, among steps of at least `lowest`."""
    units = np.sqrt(hessian.diagonal().clip(1e-12 * hessian.max()))
    root = np.linalg.cholesky(hessian / np.outer(units, units) + 1e-8 * np.eye(len(units)))
    target = -np.linalg.solve(root, (gradient + hessian @ lowest) / units)
    return lowest + optimize.nnls(root.T, target)[0] / units

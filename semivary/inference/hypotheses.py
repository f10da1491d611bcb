"""Tests that a curve is constant, or zero.

A test built on the fitted curve would reject too often, since the data chose its smoothing.
So the tested curve is refitted almost unpenalised and split into uncorrelated components, from
smoothest to roughest. The sum of squares of the first 1, 2, 4, 8 and 16 is each tested, and
the smallest of the five p-values is referred to its own null distribution. No step looks at
the smoothing chosen for that curve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary.inference.freed import Freed
from semivary.inference.functionals import Joint
from semivary.inference.ladder import CurveTest, ladder_test
from semivary.inference.null_prior import has_rival
from semivary.inference.spline import SplineInference
from semivary.settings.inference import MOST_TESTED_SHAPES
from semivary.solve.penalty.centring import term_centrings

#: However many curves a term has, each is tested in its level and two shapes.
_FEWEST_SHAPES = 3


@dataclass(frozen=True, eq=False)
class Rungs:
    """What one test reads: rows of `components`, off the fit in which its curves are free."""

    freed: Freed
    components: Array
    loadings: Array
    ladder: list[int]

    def read(self, rows: Array) -> Joint:
        return self.freed.read(rows, self.freed.solve(rows.T))

    def test(self) -> CurveTest:
        own = self.freed.read(self.components, self.loadings)
        robust = self.freed.inference.robust
        return ladder_test(own.centre, own.covariance, own.dof, self.ladder, robust)


def examine_term(inference: SplineInference, own: Array) -> tuple[CurveTest, CurveTest]:
    """Test that the columns `own`, which form one term, are constant; and that they are zero."""
    constant, zero = term_rungs(inference, own)
    return constant.test(), zero.test()


def term_rungs(inference: SplineInference, own: Array) -> list[Rungs]:
    layout = inference.fit.layout
    basis, most = layout.basis_of(own[0]), max(MOST_TESTED_SHAPES // len(own), _FEWEST_SHAPES)
    count = layout.sizes[own[0]] if len(own) == 1 else min(layout.sizes[own[0]], most)
    tested = np.isin(layout.column_of, own) & (layout.order_of <= basis.orders[count - 1])
    rivalled = has_rival(inference, own)
    free = tested | _aliased(inference, own)
    freed = Freed(inference, free, tested & layout.is_shape if rivalled else None)

    # Read the user's curves, in units in which the term's columns are orthonormal.
    reader = np.stack([layout.to_user[layout.span(j)][:count] for j in own])
    reader = np.tensordot(np.linalg.inv(layout.mix[np.ix_(own, own)]), reader, 1)
    results, paired = [], int(basis.ties(2)[1] == 0)  # as a sine is with its cosine
    swept = bool(inference.problem.absorbed) and own[0] == layout.columns.intercept
    for first in (1, int(swept or layout.columns.centred[own[0]])):  # a level counts against zero
        if rivalled and not first:
            freed = Freed(inference, tested, tested)
        rows = reader[:, first:].reshape(-1, layout.size)
        roughness = np.tile((np.arange(reader.shape[1]) >= 1 + basis.has_line)[first:], len(own))
        sizes = [k + 1 - first for k in (0,) * (1 - first) + basis.ladder[paired:]]
        results.append(rungs_of(freed, rows, roughness, len(own), sizes))
    return results


def _aliased(inference: SplineInference, own: Array) -> Array:
    """Flags the intercept's curve, if the term stands still and a roughness penalty holds that.

    Its smoothing bias there would pass for the term's effect. A prior has `solve.penalty.centring`.
    """
    layout = inference.fit.layout
    flags = np.zeros(layout.size, bool)
    if layout.reparameterisation is None:
        term, weights = layout.columns.term[own[0]], inference.linear.weights
        for centring, _ in term_centrings(layout, term, inference.information, weights):
            flags[centring.base] = True
    return flags


def rungs_of(
    freed: Freed, rows: Array, roughness: Array, width: int, sizes: Sequence[int]
) -> Rungs:
    """`rows` read the shapes of `width` curves in turn. A rung takes `sizes` shapes of each."""
    loadings = freed.solve(rows.T)
    weights = _components(rows @ loadings, roughness, width)
    loadings = loadings @ weights.T
    available = max(int(np.sum(freed.informed(loadings) > 0.5)), width)
    ladder = sorted({min(width * size, available) for size in sizes})
    return Rungs(freed, weights[: ladder[-1]] @ rows, loadings[:, : ladder[-1]], ladder)


def _components(covariance: Array, roughness: Array, width: int) -> Array:
    """Weights that make estimates uncorrelated and of unit variance: levels, slopes, wiggles."""
    position = np.tile(np.arange(len(covariance) // width), width)
    order, wiggles = np.argsort(-position, kind="stable"), int(roughness.sum())
    # Whitening the wiggles first leaves each slope, and then each level, adjusted for them.
    size = np.sqrt(covariance.diagonal()[order])
    unit = covariance[np.ix_(order, order)] / np.outer(size, size)
    root = np.linalg.cholesky((unit + unit.T) / 2 + 1e-10 * np.eye(len(unit)))
    white = scipy.linalg.lapack.dtrtri(root, lower=True)[0] / size
    directions = np.linalg.svd(size[:wiggles, None] * root[:wiggles, :wiggles])[2]
    white[:wiggles] = directions @ white[:wiggles]
    return white[::-1, order.argsort()]

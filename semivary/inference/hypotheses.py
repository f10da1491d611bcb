"""Tests that a curve is constant, or zero.

A test built on the fitted curve would reject too often, since the data chose its smoothing.
So the tested curve is refitted almost unpenalised and split into uncorrelated components, from
smoothest to roughest. The sum of squares of the first 1, 2, 4, 8 and 16 is each tested, and
the smallest of the five p-values is referred to its own null distribution. No step looks at
the smoothing chosen for that curve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.inference.functionals import Joint
from semivary.inference.ladder import CurveTest, ladder_test
from semivary.inference.null_prior import has_rival, null_covariance
from semivary.inference.spline import SplineInference
from semivary.inference.widening import AS_FITTED, POINTWISE
from semivary.settings.inference import RESIDUAL_PENALTY


@dataclass(frozen=True, eq=False)
class Rungs:
    """What one test reads: rows of `components`, off the fit in which its curves are free.

    That has the parameters `params` and the H^-1 `inverse`, under the penalty `others`.
    """

    inference: SplineInference
    params: Array
    inverse: Array
    others: Array
    components: Array
    ladder: list[int]

    def read(self, rows: Array) -> Joint:
        """Some estimates, with their covariance under the null."""
        inference, loadings = self.inference, self.inverse @ rows.T
        null = loadings.T @ (inference.meat + inference.fit.scale * self.others) @ loadings
        return Joint(rows @ self.params, null * inference.overfitting, inference.dof(loadings))

    def test(self) -> CurveTest:
        own = self.read(self.components)
        return ladder_test(own.centre, own.covariance, own.dof, self.ladder, self.inference.robust)


def examine_term(inference: SplineInference, own: Array) -> tuple[CurveTest, CurveTest]:
    """Test that the columns `own`, which form one term, are constant; and that they are zero."""
    constant, zero = term_rungs(inference, own)
    return constant.test(), zero.test()


def term_rungs(inference: SplineInference, own: Array) -> list[Rungs]:
    fit, gram = inference.fit, inference.information
    layout = fit.layout
    tested = np.isin(layout.column_of, own)
    rivalled = has_rival(inference, own)
    others, params, inverse = _freed(inference, tested, tested & layout.is_shape, rivalled)

    # Read the user's curves, in units in which the term's columns are orthonormal.
    reader = np.stack([layout.to_user[layout.span(j)][: layout.sizes[j]] for j in own])
    reader = np.einsum("ab,bkp->akp", np.linalg.inv(layout.mix[np.ix_(own, own)]), reader)
    results, basis = [], layout.basis_of(own[0])
    paired = int(basis.ties(2)[1] == 0)  # as a sine is with its cosine
    swept = bool(inference.problem.absorbed) and own[0] == layout.columns.intercept
    for first in (1, int(swept or layout.columns.centred[own[0]])):  # a level counts against zero
        if rivalled and not first:
            others, params, inverse = _freed(inference, tested, tested, True)
        rows = reader[:, first:].reshape(-1, layout.size)
        roughness = np.tile((np.arange(reader.shape[1]) >= 1 + basis.has_line)[first:], len(own))
        components = _components(rows, roughness, inverse, len(own))
        loadings = inverse @ components.T
        informed = np.sum(loadings * ((gram + others) @ loadings), axis=0) > 0.5
        available = max(int(informed.sum()), len(own))
        sizes = [k + 1 - first for k in (0,) * (1 - first) + basis.ladder[paired:]]
        ladder = sorted({min(len(own) * size, available) for size in sizes})
        results.append(Rungs(inference, params, inverse, others, components[: ladder[-1]], ladder))
    return results


def _freed(
    inference: SplineInference, tested: Array, absent: Array, rivalled: bool
) -> tuple[Array, Array, Array]:
    """The other curves' penalty; and the parameters and H^-1 with the `tested` all but free."""
    fit, layout, information = inference.fit, inference.fit.layout, inference.own_information
    wiggly = tested & layout.is_wiggle
    if layout.reparameterisation is None:
        others, wiggles = np.diag(np.where(tested, 0, fit.penalty)), np.eye(layout.size)[wiggly]
    else:
        more = null_covariance(inference, absent) if rivalled else 0.0
        surfaces = any(basis.is_surface for basis in layout.bases)
        others = (AS_FITTED if surfaces else POINTWISE).penalty(fit, information, tested, more)
        wiggles = layout.reparameterisation[wiggly]
    residual = RESIDUAL_PENALTY * np.median(information[wiggly])
    return others, *inference.refit(others + residual * wiggles.T @ wiggles)


def _components(rows: Array, roughness: Array, inverse: Array, width: int) -> Array:
    """Combine `rows` into uncorrelated ones of unit variance: levels, slopes, then wiggles."""
    position = np.tile(np.arange(len(rows) // width), width)
    order = np.argsort(-position, kind="stable")
    rows, wiggles = rows[order], int(roughness.sum())
    # Whitening the wiggles first leaves each slope, and then each level, adjusted for them.
    size = np.sqrt(np.sum(rows @ inverse * rows, axis=1))
    unit = rows / size[:, None]
    root = np.linalg.cholesky(unit @ inverse @ unit.T + 1e-10 * np.eye(len(rows)))
    white = np.linalg.solve(root, unit)
    directions = np.linalg.svd(size[:wiggles, None] * root[:wiggles, :wiggles])[2]
    white[:wiggles] = directions @ white[:wiggles]
    return white[::-1]

"""Rubin's rules for fits to m imputations.

With W the mean of the fits' covariances, and B the covariance of their estimates, the mean estimate
has the covariance W + (1 + 1/m) B.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semivary._arrays import Array
from semivary.inference.functionals import Joint
from semivary.inference.hypotheses import Rungs, term_rungs
from semivary.inference.ladder import CurveTest, ladder_test
from semivary.inference.spline import SplineInference


def _between(centres: Array) -> Array:
    """(1 + 1/m) B."""
    m, apart = len(centres), centres - centres.mean(axis=0)
    return (1 + 1 / m) * apart.T @ apart / (m - 1)


def missing_share(joints: Sequence[Joint]) -> Array:
    """The share of each pooled variance that is due to the missing values."""
    between = _between(np.array([own.centre for own in joints])).diagonal()
    within = np.mean([own.covariance.diagonal() for own in joints], axis=0)
    return between / (between + within).clip(1e-300)


def pool_joints(joints: Sequence[Joint]) -> Joint:
    """The degrees of freedom are those of Barnard and Rubin (1999)."""
    centres, share = np.array([own.centre for own in joints]), missing_share(joints)
    within = np.mean([own.covariance for own in joints], axis=0)
    whole = 1 / np.mean([1 / own.dof for own in joints], axis=0).clip(1e-15)
    observed = (whole + 1) / (whole + 3) * whole * (1 - share)
    dof = 1 / (share**2 / (len(joints) - 1) + 1 / observed.clip(1e-3))
    return Joint(centres.mean(axis=0), within + _between(centres), dof)


def pooled_tests(fits: Sequence[SplineInference], own: Array, at: Array) -> list[CurveTest]:
    """`examine_term`, for the mean of the fits' curves. `at` holds many values of their index.

    Every fit is read along the first one's components. As in Li, Raghunathan and Rubin (1991), the
    missing values are taken to raise the variances of a rung's components by one factor.
    """
    width = len(fits[0].fit.layout.columns.names)

    def reader(fit: SplineInference) -> Array:
        each = np.repeat(np.eye(width)[own], len(at), axis=0)
        return fit.fit.layout.reader(np.concatenate([at] * len(own)), each)

    readers, tests = list(map(reader, fits)), []
    for each in zip(*(term_rungs(fit, own) for fit in fits), strict=True):
        first: Rungs = each[0]
        weights = np.linalg.lstsq(readers[0].T, first.components.T, rcond=1e-11)[0].T
        joints = [rungs.read(weights @ rows) for rungs, rows in zip(each, readers, strict=True)]
        centres = np.array([joint.centre for joint in joints])
        within = np.mean([joint.covariance for joint in joints], axis=0)
        dof = 1 / np.mean([1 / joint.dof for joint in joints], axis=0).clip(1e-15)
        ratios = np.cumsum(_between(centres).diagonal()) / np.cumsum(within.diagonal())
        added = {
            k: (1 + ratios[k - 1], _imputation_dof(k, len(fits), ratios[k - 1]))
            for k in first.ladder
        }
        tests.append(
            ladder_test(centres.mean(axis=0), within, dof, first.ladder, fits[0].robust, added)
        )
    return tests


def _imputation_dof(k: int, m: int, ratio: float) -> float:
    """That of the test of k components, whose variances the missing values raise by `ratio`."""
    t, ratio = k * (m - 1), max(ratio, 1e-8)
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / ratio) ** 2
    return t * (1 + 1 / k) * (1 + 1 / ratio) ** 2 / 2

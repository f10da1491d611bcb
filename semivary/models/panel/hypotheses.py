"""Tests that a curve of the index is constant, or that a term has no effect.

Shrinkage that the data chose would make a test reject too often. So the tested curve is all but
freed from its prior, and the sum of squares of its first 1, 2, 4 and 8 shapes is each tested, as
in `inference.hypotheses`. The groups are taken as known.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from semivary._arrays import Array, invert
from semivary.inference.hypotheses import CurveTest
from semivary.inference.tails import smallest_of_nested
from semivary.models.panel.joint import Joint
from semivary.models.panel.outlook import ShrunkInference
from semivary.models.panel.priors import DEPARTURE, LINE, PARENT

_LADDER = (1, 2, 4, 8)
#: The variance that a freed curve's line and wiggles keep, as a multiple of the response's.
_FREED = 1e3
#: A shape is tested if the data hold at least this share of what is known about it.
_INFORMED = 0.5


def _freed(estimates: ShrunkInference, k: int) -> tuple[Joint, Array]:
    """The posterior with the k-th kin freed, and its mean."""
    problem = estimates.joint.problem
    precisions, grouped = problem.precisions.copy(), problem.kins[k].grouped
    precisions[k, DEPARTURE if grouped else PARENT, LINE:] = estimates.fit.scale / _FREED
    joint = Joint(replace(problem, precisions=precisions), estimates.fit.local)
    return joint, joint.params + joint.step()


def _test(estimates: ShrunkInference, joint: Joint, values: Array, contrasts: Array) -> CurveTest:
    """Test that `values`, smoothest first, are zero. `contrasts` are their derivatives."""
    root, scale = joint.whiten(contrasts), estimates.fit.scale
    sizes = np.linalg.norm(root, axis=1)
    precision = invert((root @ root.T) / np.outer(sizes, sizes) + 1e-10 * np.eye(len(root)))[0]
    factor = np.linalg.cholesky(precision)
    squares = np.cumsum((factor.T @ (values / sizes)) ** 2) / scale
    prior = scale / _FREED * (sizes / factor.diagonal()) ** 2
    informed = max(int(np.sum(np.cumprod(prior < 1 - _INFORMED))), 1)
    ladder = np.unique(np.minimum(_LADDER, informed))
    ratios = squares[ladder - 1] / ladder
    pvalues = special.fdtrc(ladder, estimates.residual_dof, ratios)
    pvalue = smallest_of_nested(float(pvalues.min()), ladder.tolist())
    return CurveTest(float(ratios[pvalues.argmin()]), pvalue)


def examine_curves(estimates: ShrunkInference, curves: list[int]) -> list[CurveTest]:
    """Test each of a slot's `curves` against a constant."""
    layout, kins, tests = estimates.layout, estimates.joint.problem.kins, []
    k = next(k for k, kin in enumerate(kins) if layout.starts[curves[0]] in kin.columns)
    joint, params = _freed(estimates, k)
    for curve in curves:
        contrasts = np.zeros((len(kins[k].reader) - 1, layout.size))
        contrasts[:, layout.span(curve)] = kins[k].reader[1:]
        tests.append(_test(estimates, joint, contrasts @ params, contrasts))
    return tests


def examine_trend(estimates: ShrunkInference) -> CurveTest:
    """Test the average of the units' trends against a constant."""
    (joint, params), reader = _freed(estimates, 0), estimates.joint.problem.kins[0].reader[1:]
    origin = np.zeros(estimates.panel.constants.shape[1])
    contrasts = reader @ estimates.trend_slopes(origin)
    fitted = reader @ estimates.trend_coefficients(origin).mean(axis=0)
    return _test(estimates, joint, fitted + contrasts @ (params - joint.params), contrasts)

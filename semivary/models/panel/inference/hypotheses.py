"""Tests that a curve of the index is constant, or that a term has no effect.

Shrinkage that the data chose would make a test reject too often. So the tested curve is all but
freed from its prior, and the sum of squares of its first 1, 2, 4 and 8 shapes is each tested, as
in `inference.hypotheses`. The groups are taken as known.

A curve's partner was fitted to the same noise. So a g is charged for the freedom of its a, and an a
is tested as a multiple of its g, whose size may be in doubt.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from semivary._arrays import Array, invert
from semivary.inference.ladder import CurveTest, most_significant
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.shrunk.joint import JointPosterior
from semivary.models.panel.shrunk.priors import DEPARTURE, LINE, PARENT
from semivary.models.panel.solve.slots import is_a, partner

_LADDER = (1, 2, 4, 8)
#: The variance that a freed curve's line and wiggles keep, as a multiple of the response's.
_FREED = 1e3
#: A shape is tested if the data hold at least this share of what is known about it.
_INFORMED = 0.5
#: A degree of freedom that the data chose to spend fits about this many of noise.
_CHOSEN = 2.0


def _freed(estimates: ShrunkInference, k: int) -> tuple[JointPosterior, Array]:
    """The posterior with the k-th prior made flat, and its mean."""
    problem = estimates.curves.problem
    precisions, grouped = problem.precisions.copy(), problem.priors[k].grouped
    precisions[k, DEPARTURE if grouped else PARENT, LINE:] = estimates.fit.scale / _FREED
    joint = JointPosterior(replace(problem, precisions=precisions), estimates.fit.local)
    return joint, joint.params + joint.step()


def _test(
    estimates: ShrunkInference,
    joint: JointPosterior,
    values: Array,
    contrasts: Array,
    more: float = 0.0,
) -> CurveTest:
    """Test that `values`, smoothest first, are zero. `contrasts` are their derivatives.

    Every rung is charged `more` degrees of freedom.
    """
    root, scale = joint.whiten(contrasts), estimates.fit.scale
    sizes = np.linalg.norm(root, axis=1)
    precision = invert((root @ root.T) / np.outer(sizes, sizes) + 1e-10 * np.eye(len(root)))[0]
    factor = np.linalg.cholesky(precision)
    squares = np.cumsum((factor.T @ (values / sizes)) ** 2) / scale
    prior = scale / _FREED * (sizes / factor.diagonal()) ** 2
    informed = max(int(np.sum(np.cumprod(prior < 1 - _INFORMED))), 1)
    ladder = np.unique(np.minimum(_LADDER, informed))
    ratios = squares[ladder - 1] / (ladder + more)
    pvalues = special.fdtrc(ladder + more, estimates.residual_dof, ratios)
    return most_significant(
        list(map(CurveTest, ratios.tolist(), pvalues.tolist())), ladder.tolist()
    )


def _prior_of(estimates: ShrunkInference, curve: int) -> int:
    start = estimates.layout.starts[curve]
    return next(k for k, prior in enumerate(estimates.fitter.priors) if start in prior.columns)


def _partner_size(estimates: ShrunkInference, s: int, curve: int) -> Array:
    """The derivatives of the log size of the centred g curves that an a of slot s multiplies."""
    splines, panel, g = estimates.splines, estimates.panel, partner(s)
    rows = estimates.members(s, curve)[panel.unit]
    values = splines.curve_values(estimates.fit.local)[g]
    values = rows * (values - panel.means(values)[panel.unit])
    slopes = np.zeros(estimates.fit.local.shape)
    slopes[:, splines.slots[g]] = np.add.reduceat(
        splines.columns[g] * values[:, None], panel.starts
    )
    return estimates.layout.total(slopes) / max(values @ values, 1e-300)


def examine_curves(estimates: ShrunkInference, s: int, curves: list[int]) -> list[CurveTest]:
    """Test each of the `curves` of slot s against a constant."""
    layout, k, tests = estimates.layout, _prior_of(estimates, curves[0]), []
    (joint, params), reader = _freed(estimates, k), estimates.fitter.priors[k].reader[1:]
    for curve in curves:
        contrasts, more = np.zeros((len(reader), layout.size)), 0.0
        contrasts[:, layout.span(curve)] = reader
        fitted = contrasts @ joint.params
        if is_a(s):
            contrasts += np.outer(fitted, _partner_size(estimates, s, curve))
        else:
            own = _prior_of(estimates, layout.labels[estimates.members(s, curve), partner(s)][0])
            more = _CHOSEN * estimates.curves.curve_edf[own, :, LINE:].sum()
        values = fitted + contrasts @ (params - joint.params)
        tests.append(_test(estimates, joint, values, contrasts, more))
    return tests


def examine_trend(estimates: ShrunkInference) -> CurveTest:
    """Test the average of the units' trends against a constant."""
    (joint, params), reader = _freed(estimates, 0), estimates.curves.problem.priors[0].reader[1:]
    origin = np.zeros(estimates.panel.constants.shape[1])
    contrasts = reader @ estimates.trend_slopes(origin)
    fitted = reader @ estimates.trend_coefficients(origin).mean(axis=0)
    return _test(estimates, joint, fitted + contrasts @ (params - joint.params), contrasts)

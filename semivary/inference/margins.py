"""The test that a surface over two indexes does not change with one of them, given the other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.inference.hypotheses import Rungs, _components, term_rungs
from semivary.inference.ladder import CurveTest
from semivary.inference.spline import SplineInference
from semivary.settings.inference import LADDER
from semivary.terms.tensor import Tensor


def examine_margin(inference: SplineInference, own: Array, margin: int) -> CurveTest:
    """As `examine_term`, on the functions of the columns `own` that involve index 0 or 1.

    The others are left free, so the test holds whatever the curve in the other index is.
    """
    layout, rungs = inference.fit.layout, term_rungs(inference, own)[0]
    basis, size = layout.basis_of(own[0]), layout.sizes[own[0]]
    assert isinstance(basis, Tensor)
    tested = np.flatnonzero(basis.involves(margin)[:size])
    if not len(tested):
        return CurveTest(0.0, 1.0)
    reader = np.stack([layout.to_user[layout.span(j)][tested] for j in own])
    reader = np.einsum("ab,bkp->akp", np.linalg.inv(layout.mix[np.ix_(own, own)]), reader)
    rows = reader.reshape(-1, layout.size)
    components = _components(rows, np.ones(len(rows), bool), rungs.inverse, len(own))
    return _with_ladder(rungs, components, len(own)).test()


def _with_ladder(rungs: Rungs, components: Array, width: int) -> Rungs:
    loadings = rungs.inverse @ components.T
    information = (rungs.inference.information + rungs.others) @ loadings
    available = max(int(np.sum(np.sum(loadings * information, axis=0) > 0.5)), width)
    ladder = sorted({min(width * size, available) for size in LADDER})
    return replace(rungs, components=components[: ladder[-1]], ladder=ladder)

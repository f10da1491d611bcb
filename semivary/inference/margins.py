"""The test that a surface over two indexes does not change with one of them, given the other."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.inference.freed import Freed
from semivary.inference.hypotheses import rungs_of
from semivary.inference.ladder import CurveTest
from semivary.inference.null_prior import has_rival
from semivary.inference.spline import SplineInference
from semivary.settings.inference import LADDER
from semivary.terms.tensor import Tensor


def examine_margin(inference: SplineInference, own: Array, margin: int) -> CurveTest:
    """As `examine_term`, on the functions of the columns `own` that involve index 0 or 1.

    The others are left free, so the test holds whatever the curve in the other index is.
    """
    layout = inference.fit.layout
    basis, size = layout.basis_of(own[0]), layout.sizes[own[0]]
    assert isinstance(basis, Tensor)
    tested = np.flatnonzero(basis.involves(margin)[:size])
    if not len(tested):
        return CurveTest(0.0, 1.0)
    reader = np.stack([layout.to_user[layout.span(j)][tested] for j in own])
    reader = np.einsum("ab,bkp->akp", np.linalg.inv(layout.mix[np.ix_(own, own)]), reader)
    rows = reader.reshape(-1, layout.size)
    whole = np.isin(layout.column_of, own)
    freed = Freed(inference, whole, whole & layout.is_shape if has_rival(inference, own) else None)
    return rungs_of(freed, rows, np.ones(len(rows), bool), len(own), LADDER).test()

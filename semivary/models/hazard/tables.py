"""The curves of a hazard model, whose tests are those of `inference.smooth_test`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivary._threads import one_thread
from semivary.errors import SemivaryError
from semivary.inference.ladder import CurveTest
from semivary.inference.smooth_test import smooth_test
from semivary.models.hazard.inputs import surv_in
from semivary.models.vcm.curves import Coefficient, CurveTables


class HazardNames(CurveTables):
    """ "time" is follow-up time, as in the formula; and the baseline is tested only if named."""

    def pick_index(self, by: str | None) -> str:
        time = surv_in(self.stated).stop
        ratios = {t.by for t in self.stated.terms if t.by and t.factors}
        if by is None and len(ratios) == 1:
            return ratios.pop()
        return super().pick_index(time if by == "time" else by)

    def by_term(self, terms: Any = None) -> dict[str, list[Coefficient]]:
        found = super().by_term(terms)
        return {k: own for k, own in found.items() if terms is not None or k != "Intercept"}

    def tests(self, which: int, tested: Mapping[str, Sequence[Coefficient]]) -> pd.DataFrame:
        fixed = {
            n for n, t in zip(self.stated.names, self.stated.terms, strict=True) if not t.index
        }
        for name, own in tested.items():
            if not which and all(set(c.parts or [c.name]) <= fixed for c in own):
                raise SemivaryError(
                    f"The formula makes {name} constant. To test that its hazards are "
                    f"proportional, write vc({name}, by=time)."
                )
        return super().tests(which, tested)


class HazardTables(HazardNames):
    def _test(self, *coefficients: Coefficient) -> tuple[CurveTest, CurveTest]:
        index, used = str(coefficients[0].index), {j for c in coefficients for j in c.weights}
        if not used or self.stated.encoder.axes[index].period:
            return super()._test(*coefficients)
        contrasts = np.array([self._contrast(c) for c in coefficients])
        if (key := contrasts.tobytes()) not in self._tested:
            inference = self.fitted._spline_inference
            at = np.append(self.stated.extent(index), self.test_points(index))
            reader = inference.fit.layout.reader
            curves = [reader(at, np.tile(row, (len(at), 1))) for row in contrasts]
            columns = np.flatnonzero(
                np.abs(contrasts).max(axis=0) > 1e-12 * np.abs(contrasts).max()
            )
            with one_thread():
                changes = np.vstack([curve[1:] - curve[0] for curve in curves])
                constant = smooth_test(inference, changes, columns)
                self._tested[key] = constant, smooth_test(inference, np.vstack(curves), columns)
        return self._tested[key]

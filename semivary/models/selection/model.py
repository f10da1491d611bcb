"""What the models that select a structure, and then refit it as a `VCM`, have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semivary.errors import SemivaryError, warn
from semivary.formula.design import Design
from semivary.formula.problem import index_names
from semivary.models.base import Model
from semivary.models.vcm.cov_options import read_covariance
from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.fitting import FitOptions, fit_design


class SelectingModel(Model):
    """Base of `SparseVCM` and `GroupedVCM`."""

    def _refit_options(self, kernel_method: bool, **given: Any) -> FitOptions:
        """Check the refit's options before the selection, which may take long.

        Under a `kernel_method` of selection, a spline refit leaves the bandwidth to that.
        """
        if kernel_method and given["smoother"] == "spline":
            given["bandwidth"] = None
        options = FitOptions(**given)
        options.known_scale(self._family)
        read_covariance(self.design, options.cov_type, options.cov_kwds)
        return options

    def _width(self, bandwidth: Any) -> float | None:
        """The bandwidth in the index's numbers; None if it is to be chosen."""
        if bandwidth is None or (isinstance(bandwidth, str) and bandwidth == "cv"):
            return None
        index = next(term.by for term in self.design.terms if term.by)
        return self.design.encoder.axes[index].width(bandwidth, "bandwidth")

    def _refit(
        self,
        selected: Design,
        coefficients: tuple[Coefficient, ...],
        options: FitOptions,
        cautions: Sequence[str],
    ) -> dict[str, Any]:
        """Issue the selection's warnings, refit, and return the fields of a `SelectedResults`."""
        for caution in cautions:
            warn(caution)
        if not index_names(selected):
            options = replace(options, bandwidth=None, degree=None, kernel=None)
        fields = fit_design(selected, self._family, options)
        fields["_cautions"] = (*cautions, *fields["_cautions"])
        return fields | {"_stated": self.design, "_coefficients": coefficients}


def read_penalty(penalty: Any) -> tuple[float, float] | None:
    """Check a pair of penalties, on levels and on slopes."""
    if penalty is None:
        return None
    try:
        pair = np.array(penalty, dtype=float)
    except (TypeError, ValueError):
        pair = np.zeros(0)
    if pair.shape != (2,) or not np.all((pair >= 0) & (pair < np.inf)):
        raise SemivaryError(f"penalty must be two numbers, neither negative, not {penalty!r}.")
    return float(pair[0]), float(pair[1])

"""Each row's influence on a fit, under the names that statsmodels gives it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

#: A row whose leverage is this near to one is fitted exactly, so its residual says nothing.
_EXACT = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """What leaving out each row would do, with the smoothing and the noise held as fitted."""

    _leverage: pd.Series
    _residuals: pd.Series
    _edf: float
    _residual_dof: float

    def __repr__(self) -> str:
        return f"<Influence of {len(self._leverage):,} rows; see summary_frame()>"

    @property
    def hat_matrix_diag(self) -> pd.Series:
        """The leverages. They add up to the effective df, the random effects' included."""
        return self._leverage.copy()

    @property
    def _left(self) -> pd.Series:
        return (1 - self._leverage).where(self._leverage < 1 - _EXACT)

    @property
    def resid_studentized(self) -> pd.Series:
        """The residuals over their own standard deviations; NaN at a leverage of one."""
        return self._residuals / np.sqrt(self._left)

    @property
    def cooks_distance(self) -> tuple[pd.Series, pd.Series]:
        """Cook's distances, and their upper tails in the F distribution."""
        distance = self.dffits_internal[0] ** 2 / self._edf
        return distance, special.fdtrc(self._edf, self._residual_dof, distance)

    @property
    def dffits_internal(self) -> tuple[pd.Series, float]:
        """How many standard errors each row moves its own fitted value, and the usual cut-off."""
        shifts = self.resid_studentized * np.sqrt(self._leverage / self._left)
        return shifts, float(2 * np.sqrt(self._edf / len(shifts)))

    def summary_frame(self) -> pd.DataFrame:
        """Return `cooks_d`, `standard_resid`, `hat_diag` and `dffits_internal` for each row."""
        columns = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self._leverage,
            "dffits_internal": self.dffits_internal[0],
        }
        return pd.DataFrame({k: v.to_numpy() for k, v in columns.items()}, self._leverage.index)

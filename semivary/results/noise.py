"""What every model's `noise` shares: its line in the summary, and its serial correlation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import check_count, listing
from semivary.families import Family
from semivary.noise.dispersion import is_throughout
from semivary.noise.model import Noise
from semivary.noise.serial import Correlation
from semivary.noise.times import Times
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def weighting_words(noise: Noise) -> str:
    """The summary's line for a fit whose rows were reweighted or filtered."""
    done = ["reweighted by the variance"] * noise.weights_rows
    done += ["filtered for the serial correlation"] * noise.filters_rows
    return f"rows {' and '.join(done)} (generalised least squares)"


class NoiseMembers(ABC):
    """Base of a fit's `noise`, in the units and labels of the data."""

    _noise: Noise

    @property
    @abstractmethod
    def time(self) -> str | None: ...

    @property
    @abstractmethod
    def variance(self) -> pd.Series: ...

    @property
    @abstractmethod
    def variance_terms(self) -> list[str]: ...

    @property
    @abstractmethod
    def outliers(self) -> pd.Index: ...

    @property
    @abstractmethod
    def _standardised(self) -> Array:
        """The errors, over their standard deviations."""

    @abstractmethod
    def _timeline(self) -> Times:
        """The layout of those errors in time; an error if they have none."""

    def _words(self, family: Family, scale: float, more: list[str], nothing: str) -> str:
        """The summary's line: with the model's own findings, and its words for finding none."""
        noise = self._noise
        parts = [self._serial_words()] if noise.correlation else []
        if noise.overdispersed and is_throughout(scale):
            parts.append(f"overdispersed, at {scale:.3g} times the {family.label} variance")
        elif noise.overdispersed:
            parts.append("overdispersed in the larger counts")
        if noise.bursts is not None:
            parts.append(f"{len(noise.bursts):,} extreme rows in bursts, with their own variances")
        if noise.variance:
            low, high = np.quantile(self.variance, [0.05, 0.95])
            name = (
                "std dev" if family.is_normal else "spread" if family.is_location else "dispersion"
            )
            fold = (high / low) ** (0.5 if family.is_normal or family.is_location else 1)
            parts.append(f"{name} changes {fold:.1f}-fold with {listing(self.variance_terms)}")
        parts = parts + more or [nothing if noise.mode == "auto" else "taken as independent"]
        if noise.tails:
            count = len(self.outliers)
            outliers = f", with {count:,} outlier{'s' * (count > 1)}" * (count > 0)
            parts.append(f"heavy tails (like t on {noise.tails.dof:g} df){outliers}")
        return "; ".join(parts)

    def _serial_words(self) -> str:
        correlation = self._noise.correlation
        assert correlation is not None
        order = len(correlation.partial)
        form = f"ARMA({order}, 1)" if correlation.ma is not None else f"AR({order})"
        forms = [form + " plus white noise" * (correlation.share is not None)] * bool(order)
        if correlation.season:
            forms.append(f"a season of {correlation.season} steps")
        lag = 1 if order else correlation.season
        times = self._timeline()
        where = f"at lag {lag}" if times.regular else f"at the median gap, {self._gap(times.step)}"
        return (
            f"serially correlated along {self.time}: {' with '.join(forms)}, "
            f"{correlation.autocorrelation(lag)[lag]:.2f} {where}"
        )

    def _gap(self, width: float) -> str:
        """A distance in time, in words."""
        return f"{width:.4g}"

    @property
    def adopted(self) -> bool:
        """Whether the fit allows for anything beyond its family and its random effects."""
        return self._noise.adopted

    @property
    def serial(self) -> pd.Series:
        """The serial parameters: `ar1`, `ar2`, ..., `ma1`, `seasonal12` and so on; or none.

        At irregular times the correlation at h typical steps is `share` times `ar1` to the power h.
        """
        found = self._noise.correlation or Correlation()
        values = {f"ar{k}": value for k, value in enumerate(found.ar, start=1)}
        values |= {"ma1": found.ma, "share": found.share, f"seasonal{found.season}": found.seasonal}
        return pd.Series({k: v for k, v in values.items() if v is not None}, dtype=float)

    def autocorrelation(self, lags: int = 20) -> pd.DataFrame:
        """Return the `fitted` and the `observed` correlation of the errors at each lag.

        Lags count typical steps of time. `pairs` is the number of pairs of rows behind each.
        """
        check_count("lags", lags)
        observed, pairs = self._timeline().autocorrelation(self._standardised, lags)
        fitted = (self._noise.correlation or Correlation()).autocorrelation(lags)[1:]
        table = {
            "fitted": fitted,
            "observed": np.where(pairs, observed, np.nan),
            "pairs": pairs.astype(int),
        }
        return pd.DataFrame(table, pd.RangeIndex(1, lags + 1, name="lag"))

    @property
    def overdispersed(self) -> bool:
        """Whether counts were found to vary more than their family says."""
        return self._noise.overdispersed

    @property
    def tail_dof(self) -> float:
        """The degrees of freedom of the t that the errors resemble; infinite if normal will do."""
        return self._noise.tails.dof if self._noise.tails else np.inf

    def _draw_autocorrelation(self, panel: Axes) -> None:
        season = self._noise.correlation.season if self._noise.correlation else 0
        table = self.autocorrelation(max(20, 2 * season + 2)).dropna()
        chance = 2 / np.sqrt(table["pairs"].clip(4))
        panel.fill_between(table.index, -chance, chance, color="0.9", linewidth=0, label="chance")
        panel.bar(table.index, table["observed"], 0.5, color=plots.colour(0), label="residuals")
        panel.plot(table.index, table["fitted"], color=plots.colour(1), label="fitted")
        plots.label(panel, f"Autocorrelation along {self.time}", "lag", "correlation")
        plots.count_axis(panel)
        panel.legend(fontsize=8, frameon=False)

"""A panel's fitted noise, in the units and labels of the data."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_count, listing
from semivary.models.panel.coding import Coding
from semivary.models.panel.inference import PanelInference
from semivary.models.panel.noise import INDEX, SLOPES, TIME, PanelNoise
from semivary.models.panel.outlook import ShrunkInference
from semivary.noise.serial import Correlation
from semivary.noise.tails import find_outliers
from semivary.noise.variance import MEAN


class FittedPanelNoise:
    """The noise model of a panel fit. It prints as the summary's line."""

    def __init__(self, coding: Coding, estimates: PanelInference) -> None:
        self._coding, self._estimates = coding, estimates
        self._shrunk = estimates if isinstance(estimates, ShrunkInference) else None
        plain = PanelNoise("independent", np.array([estimates.fit.effect_variance]))
        self._noise = self._shrunk.noise if self._shrunk else plain

    def __repr__(self) -> str:
        noise, counts, parts = self._noise, self._coding.counts, []
        if found := noise.correlation:
            order, lag = len(found.partial), 1 if found.partial else found.season
            forms = [f"AR({order})" if found.ma is None else f"ARMA({order}, 1)"] * bool(order)
            forms += ["white noise"] * (found.share is not None)
            forms += [f"a season of {found.season} steps"] * bool(found.season)
            parts.append(
                f"serially correlated along {self.time}: {' with '.join(forms)}, "
                f"{found.autocorrelation(lag)[lag]:.2f} at lag {lag}"
            )
        if noise.overdispersed:
            parts.append(f"overdispersed, at {self._estimates.fit.scale:.3g} times the variance")
        if noise.variance:
            low, high = np.quantile(self.variance, [0.05, 0.95])
            name, fold = ("dispersion", high / low) if counts else ("std dev", np.sqrt(high / low))
            parts.append(f"{name} changes {fold:.1f}-fold with {listing(self.variance_terms)}")
        if noise.shock:
            parts.append(f"shocks common to each {self.time}")
        own = ["trends"] * noise.own_trends
        own += [f"slopes in {listing(self._slopes)}"] * bool(self._slopes)
        if own:
            parts.append(f"units have their own {', and '.join(own)}")
        if not parts:
            looked = "no serial correlation, shocks or " if self.time else "no "
            parts = [
                f"{looked}change in variance found"
                if noise.mode == "auto"
                else "taken as independent"
            ]
        if noise.tails:
            count = len(self.outliers)
            outliers = f", with {count:,} outlier{'s' * (count > 1)}" * (count > 0)
            parts.append(f"heavy tails (like t on {noise.tails.dof:g} df){outliers}")
        return "; ".join(parts)

    @property
    def adopted(self) -> bool:
        """Whether the fit allows for anything beyond its family and the units' levels."""
        return self._noise.adopted

    @property
    def time(self) -> str | None:
        """What put the rows in order; None if nothing did."""
        return self._coding.time_name

    @property
    def serial(self) -> pd.Series:
        """The serial parameters: `ar1`, `ar2`, ..., `ma1`, `seasonal12` and so on; or none."""
        found = self._noise.correlation or Correlation()
        values = {f"ar{k}": value for k, value in enumerate(found.ar, start=1)}
        values |= {"ma1": found.ma, "share": found.share, f"seasonal{found.season}": found.seasonal}
        return pd.Series({k: v for k, v in values.items() if v is not None}, dtype=float)

    def autocorrelation(self, lags: int = 20) -> pd.DataFrame:
        """Return the `fitted` and the `observed` correlation of the errors at each lag.

        `pairs` is the number of pairs of rows behind each.
        """
        check_count("lags", lags)
        panel = self._coding.panel
        if panel.time is None:
            raise SemivaryError("The rows have no known order. Write cluster(id, time=t).")
        errors = panel.y - self._estimates.fitted
        if self._shrunk:
            errors = self._shrunk.errors * np.sqrt(self._shrunk.fitter.whitening.weights)
        observed, pairs = panel.times.autocorrelation(errors / np.sqrt(self._variances), lags)
        table = {
            "fitted": (self._noise.correlation or Correlation()).autocorrelation(lags)[1:],
            "observed": np.where(pairs, observed, np.nan),
            "pairs": pairs.astype(int),
        }
        return pd.DataFrame(table, pd.RangeIndex(1, lags + 1, name="lag"))

    @cached_property
    def _variances(self) -> Array:
        panel, estimates = self._coding.panel, self._estimates
        if self._shrunk is None:
            return np.full(len(panel), estimates.fit.scale)
        return self._shrunk.variance_at(panel, panel.unit, estimates.fitted + panel.shift)

    @property
    def variance(self) -> pd.Series:
        """Each row's variance at a weight of one; for counts, its dispersion."""
        coding = self._coding
        values = self._variances[np.argsort(coding.order)] * coding.y.width**2 * coding.mean_weight
        return pd.Series(values, coding.design.rows.used_labels)

    @property
    def variance_terms(self) -> list[str]:
        """What the variance changes with."""
        coding, variance = self._coding, self._noise.variance
        if variance is None:
            return []
        names = dict(enumerate(coding.arguments + coding.constant_names))
        names |= {MEAN: "the mean", INDEX: coding.index, TIME: str(self.time)}
        own = [str(coding.units.name)] * (variance.by_cluster is not None)
        return [names[piece.key] for piece in variance.pieces] + own

    @property
    def overdispersed(self) -> bool:
        """Whether counts were found to vary more than their family says."""
        return self._noise.overdispersed

    @property
    def _slopes(self) -> list[str]:
        return [self._coding.arguments[j] for j in np.flatnonzero(self._noise.own[SLOPES:])]

    @property
    def cluster_slopes(self) -> list[str]:
        """The index, if units have their own trends, and the covariates in which their slopes differ."""
        return [self._coding.index] * self._noise.own_trends + self._slopes

    @property
    def shocks(self) -> pd.Series:
        """Each row's predicted shock, which it shares with its period; zero if none were found."""
        coding, values = self._coding, np.zeros(len(self._coding.panel))
        if self._shrunk:
            values[coding.order] = self._shrunk.fitter.parts(self._shrunk.joint.effects)[1]
        return pd.Series(values * coding.y.width, coding.design.rows.used_labels)

    @property
    def tail_dof(self) -> float:
        """The degrees of freedom of the t that the innovations resemble; infinite if normal."""
        return self._noise.tails.dof if self._noise.tails else np.inf

    @property
    def outliers(self) -> pd.Index:
        """Under heavy tails, the labels of the rows whose innovations lie far beyond the bulk."""
        found = np.zeros(0, dtype=int)
        if self._shrunk and self._noise.tails:
            innovations = self._shrunk.joint.effects.innovations * self._noise.unfloored
            found = self._coding.order[find_outliers(innovations)]
        return self._coding.design.rows.used_labels[np.sort(found)]

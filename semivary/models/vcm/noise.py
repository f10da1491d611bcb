"""The fitted noise, in the units and labels of the data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, warn
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.noise import source_column, source_indexes, source_values
from semivary.formula.table import DataTable, take
from semivary.models.vcm.fitted import Fitted
from semivary.noise.model import reader
from semivary.noise.residuals import Residuals
from semivary.noise.spatial import neighbour_correlation
from semivary.noise.tails import find_outliers
from semivary.noise.times import Times
from semivary.noise.variance import MEAN, Reader
from semivary.results.noise import NoiseMembers


class FittedNoise(NoiseMembers):
    """The noise model of a fit. It prints as the summary's line."""

    def __init__(
        self, fitted: Fitted, holder: Design, time_axis: Callable[[], Axis | None]
    ) -> None:
        self._fitted, self._holder, self._noise = fitted, holder, fitted.noise
        self._time_axis = time_axis

    def __repr__(self) -> str:
        noise, family = self._noise, self._fitted.fit.family
        if self._fitted.design.sample:
            return "as the survey's design says"
        slopes = [f"clusters have their own slopes in {listing(self.cluster_slopes)}"]
        looked = "no serial correlation or " * (noise.times is not None)
        nothing = f"{looked or 'no '}change in variance found"
        if family.is_binary(self._fitted.problem.y):
            nothing = "no serial correlation found" if looked else "taken as independent"
        if self._fitted.design.encoder.map:
            where = "beyond the surfaces" if self._fitted.design.supports else "over the map"
            nothing = f"no correlation {where} found" + f"; {nothing}" * nothing.startswith("no")
        more = slopes * bool(noise.slopes) + self._spatial_words()
        return self._words(family, self._fitted.pilot.scale, more, nothing)

    def _spatial_words(self) -> list[str]:
        field, axis = self._noise.spatial, self._fitted.design.encoder.map
        if field is None or axis is None:
            return []
        correlation, distance = neighbour_correlation(field, self._fitted.pilot.scale)
        size = f"{correlation:.2f}" if correlation >= 0.01 else "under 0.01"
        return [f"nearby errors are correlated, {size} at {axis.show_distance(distance)}"]

    @property
    def time(self) -> str | None:
        """What put the rows in order; None if nothing did."""
        return self._noise.time_name or None

    def _gap(self, width: float) -> str:
        axis = self._holder.encoder.axes.get(self._noise.time_name) or self._time_axis()
        return axis.show_width(width) if axis else super()._gap(width)

    def _timeline(self) -> Times:
        if self._noise.times is None:
            raise SemivaryError("The rows have no known order. Pass time= to fit().")
        return self._noise.timeline(self._fitted.problem.clusters)

    @property
    def variance(self) -> pd.Series:
        """Each row's variance at a weight of one; for other families, its dispersion."""
        rows, fitted = self._fitted.design.rows, self._fitted
        return pd.Series(self._scale_at(None, rows, fitted.pilot.eta), rows.used_labels, float)

    @property
    def variance_terms(self) -> list[str]:
        """What the variance changes with."""
        variance, labels = self._noise.variance, self._fitted.design.encoder.cluster_labels
        names = [piece.name for piece in variance.pieces] if variance else []
        if variance and variance.by_cluster is not None and labels is not None:
            names.append(labels.name)
        return list(dict.fromkeys(names))

    @property
    def cluster_slopes(self) -> list[str]:
        """The indexes and covariates along which clusters differ, beyond their random effects."""
        names, indexes = self._holder.names, [name for name, _ in source_indexes(self._holder)]
        found = (names[key] if key >= 0 else indexes[-2 - key] for key, _ in self._noise.slopes)
        return list(dict.fromkeys(found))

    @property
    def outliers(self) -> pd.Index:
        """Under heavy tails or bursts, the labels of the rows far beyond the bulk of the errors."""
        found = find_outliers(self._standardised) if self._noise.tails else np.zeros(0, int)
        found = found if self._noise.bursts is None else self._noise.bursts
        return self._fitted.design.rows.used_labels[found]

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self._fitted.noisy, self._fitted.pilot)

    @property
    def _pearson(self) -> Array:
        return self._residuals.within

    @property
    def _sizes(self) -> Array:
        """Residuals whose mean square should be `variance`."""
        fitted = self._fitted
        if not fitted.fit.family.is_shaped:
            return self._pearson
        sizes = self._residuals.sizes
        return sizes / np.sqrt(np.mean(sizes**2 / self.variance.to_numpy()))

    @property
    def _standardised(self) -> Array:
        return self._pearson / np.sqrt(self.variance.to_numpy())

    def _read(self, eta: Array) -> Reader:
        return reader(*source_values(self._holder, self._holder.rows), eta)

    def _scale_at(self, table: DataTable | None, rows: Rows, eta: Array) -> Array | float:
        """The scale at coded `rows` of a table, or of the fit if that is None."""
        variance, holder = self._noise.variance, self._holder
        if variance is None:
            return (self._fitted.pilot if self._noise.correlation else self._fitted.fit).dispersion
        if table is None or all(piece.key == MEAN for piece in variance.pieces):
            return variance(self._read(eta), rows.clusters)
        if holder is self._fitted.design:
            return variance(reader(*source_values(holder, rows), eta), rows.clusters)
        return variance(partial(self._read_new, table, rows, eta), rows.clusters)

    def _read_new(self, table: DataTable, rows: Rows, eta: Array, key: int) -> Array:
        """One source at new rows. They need not hold the other columns of its design."""
        if key == MEAN:
            return eta
        holder = self._holder
        name, index = (holder.names[key], "") if key >= 0 else source_indexes(holder)[-2 - key]
        try:
            coded = holder.encoder.only(holder.terms[key] if key >= 0 else index).encode(
                table, clusters=False
            )
        except SemivaryError as error:
            warn(
                f"Intervals for new observations take a typical {name}, which the variance "
                f"changes with. {error}"
            )
            return np.full(len(rows), np.nan)
        if key < 0:
            return take(coded.scatter(source_column(holder, coded, name, index)), rows.positions)
        column = key - holder.terms.index(holder.terms[key])
        return take(coded.scatter(coded.matrix[:, column]), rows.positions)

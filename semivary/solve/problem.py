"""A semi-varying model as bare arrays: g(E y) = sum_j beta_j(u) x_j + z'gamma + offset."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families import Family, Working
from semivary.solve.absorbed import Absorbed
from semivary.solve.clustering import Clustering
from semivary.solve.error_covariance import ErrorCovariance
from semivary.solve.filtering import Filter
from semivary.solve.sampling import Sample
from semivary.terms.base import Smooth
from semivary.terms.sites import distinct_rows
from semivary.terms.spline import SplineBasis

#: A curve's unpenalised part is a line, which two values of the index would fit exactly.
FEWEST_VALUES = 3


@dataclass(frozen=True, eq=False)
class Columns:
    """The role of each column.

    Attributes
    ----------
    names : tuple of str
        For messages only.
    index : ndarray of int
        Which index the coefficient is a function of; -1 for a constant.
    term : ndarray of int
        Columns of one term, such as a factor's dummies, share a smoothing parameter.
    centred : ndarray of bool
        The curve averages zero over the rows, as ``s(z)`` does.
    intercept : int or None
        The column of ones that carries the level.
    margins : tuple of tuple of int
        For each term, the lower-order terms that vary with the same index: for x:z, the
        intercept, x and z.
    bent : frozenset of str
        The columns x that stand beside an ``s(x)``, and so carry its linear part.
    sizes : dict
        The basis size of each column whose term states one, by its name.
    second : frozenset of str
        The centred columns that hold a covariate, whose level is in its curve of another index.
    lags : tuple of int
        The curves of distributed lags. The column after each holds its cumulative effect.
    """

    names: tuple[str, ...]
    index: Array
    term: Array
    centred: Array
    intercept: int | None
    margins: tuple[tuple[int, ...], ...]
    bent: frozenset[str] = frozenset()
    sizes: dict[str, int] = field(default_factory=dict)
    second: frozenset[str] = frozenset()
    lags: tuple[int, ...] = ()

    @property
    def is_additive(self) -> Array:
        """Flags for the columns of ones: the intercept, and each ``s(z)``."""
        ones = self.centred & np.array([name not in self.second for name in self.names], bool)
        return ones | (np.arange(len(ones)) == self.intercept)

    def sized(self, usual: int) -> Array:
        """The basis size that each column asks for, if it has a curve."""
        return np.array([self.sizes.get(name, usual) for name in self.names], int)

    def size_along(self, index: int, usual: int) -> int:
        """The largest that the curves of one index ask for."""
        return int(max(self.sized(usual)[self.along(index)], default=usual))

    @property
    def varies(self) -> Array:
        """Flags for the columns whose coefficients are curves."""
        return self.index >= 0

    @property
    def curves(self) -> Array:
        return np.flatnonzero(self.varies)

    @property
    def is_bent(self) -> Array:
        return np.array([name in self.bent for name in self.names], bool)

    def along(self, index: int) -> Array:
        """The columns whose curves are functions of one index."""
        return np.flatnonzero(self.index == index)

    @property
    def constants(self) -> Array:
        return np.flatnonzero(~self.varies)


@dataclass(frozen=True, eq=False)
class Instruments:
    """The positions of the `endogenous` columns, and the excluded instruments' columns."""

    endogenous: Array
    values: Array
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of one fit.

    `weights` includes the binomial's `trials`. `clusters` holds codes 0, 1, ...; `random`
    holds the columns that have random effects, and is None if there are none. Beyond
    its weight, a row's variance is multiplied by its `relative_variance`; `filter` undoes serial
    correlation. Those make the fit generalised least squares; `errors` only sets its smoothing.
    For a search, `held` is the kind that each column had in the fit that `errors` came from.
    `smooths` holds each index's kind of curve; by default, a cubic spline.
    With `tied`, as in `Clustering`, `clusters` and `random` are the main cluster() term: the one
    that serial errors run within. If any of the `others` has random effects, so has that one.
    With `absorbed` effects or `instruments`, there are no random effects and no filter.
    Nor are there with a `sample`, whose weights are a factor of `weights`.
    """

    y: Array
    x: Array
    columns: Columns
    indexes: tuple[Array, ...]
    family: Family
    weights: Array
    offset: Array
    trials: Array | None = None
    clusters: Array | None = None
    random: Array | None = None
    relative_variance: Array | None = None
    filter: Filter | None = None
    smooths: tuple[Smooth, ...] = ()
    tied: tuple[Array, ...] = ()
    others: tuple[Clustering, ...] = ()
    errors: ErrorCovariance | None = None
    held: Array | None = None
    absorbed: Absorbed | None = None
    instruments: Instruments | None = None
    sample: Sample | None = None
    #: In a search among pieces of follow-up, where priors count events and the baseline varies.
    events_per_row: float | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def free_rows(self) -> int:
        """The rows less the degrees of freedom of any fixed effects."""
        return len(self) - (self.absorbed.dof if self.absorbed else 0)

    @property
    def clusterings(self) -> tuple[Clustering, ...]:
        """All cluster() terms, the main one first."""
        if self.clusters is None:
            return ()
        return (Clustering(self.clusters, self.random, self.tied), *self.others)

    @property
    def mixed(self) -> tuple[Clustering, ...]:
        """Those that have random effects."""
        return tuple(term for term in self.clusterings if term.random is not None)

    def clustered_by(self, main: Clustering, *others: Clustering) -> Problem:
        return replace(
            self, clusters=main.clusters, random=main.random, tied=main.tied, others=others
        )

    def smooth(self, index: int) -> Smooth:
        return self.smooths[index] if self.smooths else SplineBasis()

    @property
    def n_sites(self) -> int:
        """The fewest different points of any surface; without surfaces, the rows."""
        maps = (index for i, index in enumerate(self.indexes) if self.smooth(i).is_surface)
        return min((len(distinct_rows(sites)) for sites in maps), default=len(self))

    @property
    def precisions(self) -> Array:
        """The weights that the mean is fitted with."""
        return (
            self.weights
            if self.relative_variance is None
            else self.weights / self.relative_variance
        )

    @property
    def is_serial(self) -> bool:
        """Whether the errors are known to be serially correlated."""
        return self.filter is not None or bool(self.errors and self.errors.filter)

    def working(self, family: Family, eta: Array) -> Working:
        """The linear model that approximates the estimating equations at `eta`."""
        if self.sample is not None and family.weights_reshape:
            working = family.working(self.y, eta, self.own_weights)
            return replace(working, weights=working.weights * self.sample.weights)
        working = family.working(self.y, eta, self.precisions)
        if self.errors is None or (sensitivity := self.errors.sensitivity) is None:
            return working
        return Working(family, working.residual / sensitivity, working.weights * sensitivity)

    @property
    def own_weights(self) -> Array:
        """What `weights` say of each row's own distribution, which sampling does not change."""
        return self.weights if self.sample is None else self.weights / self.sample.weights

    def refit_shape(self, family: Family, eta: Array, edf: float) -> Family:
        """The family with its alpha or its shape estimated at `eta`."""
        mean = family.inside(family.mean(eta))
        if self.sample is not None and family.is_shaped:
            rows = self._population
            return family.refit_shape(self.y[rows], mean[rows], self.own_weights[rows], edf)
        weights = self.precisions if family.has_scale else self.weights
        return family.refit_shape(self.y, mean, weights, edf)

    @cached_property
    def _population(self) -> Array:
        assert self.sample is not None
        return self.sample.resampled(np.lexsort([self.sample.weights.round(9), self.y]))

    def for_kernel(self) -> Problem:
        """A local fit ignores the relative variances, unless the family's loss depends on them."""
        if self.relative_variance is None or not self.family.weights_reshape:
            return self
        return replace(self, weights=self.precisions, relative_variance=None)

    def for_selection(self) -> Problem:
        """Give clusters that have no random effects a random intercept.

        A cluster's rows are not independent evidence for a structure, even if the refit allows
        for them only in its standard errors. A search under `errors` has allowed for them there.
        """
        if self.errors is not None or self.sample is not None:
            return self
        terms = [
            term if term.random is not None else replace(term, random=np.ones((len(self), 1)))
            for term in self.clusterings
            if term.random is not None or 1 < term.count < len(self)
            if not (self.absorbed and self.absorbed.holds(term.clusters))
        ]
        return self if len(terms) == len(self.mixed) else self.clustered_by(*terms)

    def take(self, rows: Array) -> Problem:
        """The problem on some of its rows, unfiltered. They must leave something to estimate."""
        fields = (
            "y",
            "x",
            "weights",
            "offset",
            "trials",
            "clusters",
            "random",
            "relative_variance",
        )
        taken = {
            name: values[rows] for name in fields if (values := getattr(self, name)) is not None
        }
        if "clusters" in taken:
            taken["clusters"] = np.unique(taken["clusters"], return_inverse=True)[1]
        indexes = tuple(values[rows] for values in self.indexes)
        if not all(map(can_carry_curve, indexes)):
            raise SemivaryError(
                f"An index has fewer than {FEWEST_VALUES} different values in these rows."
            )
        self.family.check_response(taken["y"], "of these rows")
        others = tuple(term.take(rows) for term in self.others)
        errors = self.errors and self.errors.take(rows)
        taken["sample"] = self.sample and self.sample.take(rows)
        taken["absorbed"] = self.absorbed and self.absorbed.take(rows)
        return replace(self, indexes=indexes, filter=None, others=others, errors=errors, **taken)


def can_carry_curve(index: Array) -> bool:
    """Whether an index has at least `FEWEST_VALUES` different values."""
    if index.ndim == 2:
        return any(map(can_carry_curve, index.T)) or bool(np.ptp(index, axis=0).all())
    return bool(np.any((index > index.min()) & (index < index.max())))

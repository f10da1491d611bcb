"""The columns of a subgroup model, and the fit that either method returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from semivary._arrays import Array, check_memory, group_sums, inverse_root
from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.models.subgroup.mixture.laws import Counts
from semivary.models.subgroup.mixture.own_slopes import RandomColumns
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureData
from semivary.solve.standardise import check_rank, triangle
from semivary.terms.crowding import defeats_columns
from semivary.terms.spline import ORDER, SplineBasis

#: The noise may change along a column only if this many rows differ from its commonest value;
#: fewer could be fitted exactly and given no noise at all.
_FEWEST_OFF_MODE = 20
#: A response is fitted exactly if less than this share of its size is left, which is rounding.
_ROUNDING = 1e-14

#: Each curve's interior knots.
Knots = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False)
class SubgroupProblem:
    """The rows to fit.

    Attributes
    ----------
    values : ndarray
        One column per coefficient. The column of ``s(z)`` holds z.
    smooth, own : ndarray
        Flags for the columns that are curves, and for those that differ by subgroup.
    subjects : ndarray or None
        Codes from zero. None if each row is a subject.
    weights : ndarray or None
        Precisions or trials.
    family, offset
        For counts. A continuous `y` has had its offset taken off.
    traits : ndarray or None
        One column per covariate of membership, with a value for each row.
    random : ndarray or None
        One column per random slope that the formula states.
    absorbed : bool
        Whether each subject has a fixed level, which takes the intercept's place.
    """

    y: Array
    values: Array
    names: tuple[str, ...]
    smooth: Array
    own: Array
    subjects: Array | None
    weights: Array | None = None
    family: Family | None = None
    offset: Array | None = None
    traits: Array | None = None
    random: Array | None = None
    absorbed: bool = False

    @property
    def n_subjects(self) -> int:
        return len(self.y) if self.subjects is None else int(self.subjects.max()) + 1

    @property
    def has_intercept(self) -> bool:
        return self.names[0] == "Intercept"

    @property
    def linear(self) -> Array:
        """Flags for the columns that have one coefficient."""
        return ~self.smooth & (np.arange(len(self.smooth)) >= self.absorbed)

    def within(self, values: Array) -> Array:
        """Rows less their subject's mean, if that is absorbed."""
        if not self.absorbed or self.subjects is None:
            return values
        sums = group_sums(values.reshape(len(values), -1), self.subjects, self.n_subjects)
        means = sums / np.bincount(self.subjects)[:, None]
        return values - means[self.subjects].reshape(values.shape)

    @cached_property
    def random_columns(self) -> RandomColumns | None:
        if self.subjects is None:
            return None
        return RandomColumns(self.values, self.smooth, self.random, self.subjects)

    def in_standard_order(self) -> tuple[SubgroupProblem, Array]:
        """Sort rows and subjects by their values, so that random starts ignore the given order."""
        ties = self.weights, self.offset, self.traits, self.random
        keys = [*(part for part in ties if part is not None), self.values, self.within(self.y)]
        order = np.lexsort(np.column_stack(keys).T)
        if (subjects := self.take(order).subjects) is not None:
            order = order[subjects.argsort(kind="stable")]
        return self.take(order), order

    def tilted(self) -> SubgroupProblem:
        """The same rows, with the arguments of the subgroups' curves as their traits."""
        return replace(self, traits=self.values[:, self.smooth & self.own])

    def take(self, rows: Array) -> SubgroupProblem:
        """These rows, with the subjects numbered in order of appearance."""
        names = ("y", "values", "subjects", "weights", "offset", "traits", "random")
        parts = {name: part[rows] for name in names if (part := getattr(self, name)) is not None}
        if self.subjects is not None:
            _, first, codes = np.unique(parts["subjects"], return_index=True, return_inverse=True)
            parts["subjects"] = first.argsort().argsort()[codes]
        return replace(self, **parts)

    @cached_property
    def typical_weight(self) -> float:
        """The geometric mean. A continuous response's noise is that of a row of this weight."""
        return 1.0 if self.weights is None else float(np.exp(np.log(self.weights).mean()))

    @cached_property
    def trait_coding(self) -> tuple[Array, Array]:
        """The traits' means over subjects, and a matrix that gives them unit covariance."""
        assert self.traits is not None
        traits = self.traits[first_rows(self.subjects)]
        centre, size = traits.mean(axis=0), traits.std(axis=0)
        scaled = (traits - centre) / size.clip(np.finfo(float).tiny)
        try:
            return centre, inverse_root(scaled.T @ scaled / len(scaled)) / size
        except np.linalg.LinAlgError:
            raise SemivaryError("The terms of membership are collinear in these rows.") from None

    def coded_traits(self, traits: Array | None) -> Array | None:
        """Standardised traits, one per row of the result."""
        if traits is None:
            return None
        centre, mix = self.trait_coding
        return mix @ (traits - centre).T

    @cached_property
    def anchor(self) -> Array:
        """A pooled fit of the linear terms. Fits work on what it leaves, to keep their digits."""
        if self.family is not None:
            return np.zeros(len(self.y))
        linear = self.within(self.values[:, self.linear])
        level = (
            self.y - self.within(self.y) if self.absorbed else self.y.mean() * self.has_intercept
        )
        directions = np.linalg.qr(linear)[0]
        return level + directions @ (directions.T @ (self.y - level))

    @cached_property
    def unit(self) -> float:
        """The root mean square of what the anchor leaves."""
        if self.family is not None:
            return 1.0
        unit = float(np.sqrt(np.mean((self.y - self.anchor) ** 2)))
        if unit <= _ROUNDING * np.abs(self.y).max():
            raise SemivaryError(
                "The linear terms fit the response exactly, so there are no subgroups to find."
            )
        return unit

    @cached_property
    def noise_sources(self) -> list[tuple[int, int]]:
        """The (column, power) pairs that the noise may change along. Curves may also bend it."""
        sources = []
        for j, column in enumerate(self.values.T if self.family is None else ()):
            if len(column) - np.unique(column, return_counts=True)[1].max() >= _FEWEST_OFF_MODE:
                sources += [(j, 1), (j, 2)] if self.smooth[j] else [(j, 1)]
        return sources

    def noise_columns(self, values: Array) -> Array:
        """One row per noise source: a power of the rank among the fitted rows, with range one.

        Ranks keep a skewed covariate's few extreme rows from setting the slope.
        """
        columns = np.zeros((len(self.noise_sources), len(values)))
        for row, (j, power) in zip(columns, self.noise_sources, strict=True):
            distinct, counts = np.unique(self.values[:, j], return_counts=True)
            ranks = ((np.cumsum(counts) - counts / 2) / counts.sum() - 0.5) ** power
            ranks = (ranks - np.average(ranks, weights=counts)) / np.ptp(ranks)
            row[:] = np.interp(values[:, j], distinct, ranks)
        return columns

    def expand(self, n_basis: int, knots: Knots = ()) -> Expansion:
        """Give each curve a basis; of 3, a parabola. Refuses collinear terms.

        The knots are quantiles unless they are given.
        """
        bases, loadings = {}, {}
        for number, j in enumerate(np.flatnonzero(self.smooth).tolist()):
            z = self.values[:, j]
            if knots:
                bases[j] = SplineBasis(np.array([z.min(), *knots[number], z.max()]))
            else:
                bases[j] = SplineBasis.spanning(z, n_basis, evenness=0)
            shapes = bases[j].shapes(z, n_basis)[:, 1:]
            loadings[j] = shapes - bases[j](z).mean(axis=0) @ shapes
        curves = [j for j in bases for _ in range(loadings[j].shape[1])]
        column_of = np.array([*np.flatnonzero(self.linear), *curves], dtype=int)
        width = len(column_of)
        if 2 * (width + 1) > len(self.y) - self.absorbed * self.n_subjects:
            raise SemivaryError(
                f"The model has more parameters than {len(self.y):,} rows can carry: one subgroup "
                f"alone needs {2 * (width + 1):,} rows{' beyond one a unit' * self.absorbed}. "
                "Remove terms" + (", or lower n_basis." if n_basis > 4 and bases else ".")
            )
        check_memory(len(self.y) * width, "The model's columns", "Use fewer terms or rows.")
        raw = Expansion(bases, loadings, column_of, np.eye(width), 0).raw(self.values)
        upper = triangle(self.within(raw), np.ones(len(raw)))
        self._check_rank(upper, column_of)
        order = np.argsort(~self.own[column_of], kind="stable")
        factor = np.asarray(np.linalg.qr(upper[:, order], mode="r"))
        factor *= np.sign(factor.diagonal())[:, None]
        mix = np.empty((width, width))
        mix[order] = scipy.linalg.solve_triangular(factor, np.eye(width))
        return Expansion(bases, loadings, column_of, mix, int(self.own[column_of].sum()))

    def _check_rank(self, upper: Array, column_of: Array) -> None:
        """Curves are checked first, so that a term which a curve already holds is the one named."""
        for j in np.flatnonzero(self.smooth):
            if defeats_columns(upper[:, column_of == j]):
                raise SemivaryError(
                    f"{self.names[j]} cannot be fitted: nearly all rows lie in a tiny part of its "
                    "range. Check for extreme values, or transform it, with a log for example."
                )
        is_intercept = (column_of == 0) & self.has_intercept
        order = np.argsort(~(self.smooth[column_of] | is_intercept), kind="stable")
        check_rank(upper[:, order], [self.names[j] for j in column_of[order]], is_intercept.any())

    def sample(self, expansion: Expansion, noise_columns: Array) -> MixtureData:
        """The standardised rows that the likelihood works on."""
        standardised = replace(self, y=(self.y - self.anchor) / self.unit)
        sample = self.sample_of(standardised, expansion, noise_columns)
        return replace(sample, columns=np.ascontiguousarray(self.within(sample.columns.T).T))

    def sample_of(
        self, rows: SubgroupProblem, expansion: Expansion, noise_columns: Array
    ) -> MixtureData:
        """Any rows, with their weights and traits coded as those of the fitted ones."""
        weights = counts = None
        if self.family is not None:
            ones = np.ones(len(rows.y))
            trials = ones if rows.weights is None else rows.weights
            offset = 0 * ones if rows.offset is None else rows.offset
            counts = Counts(self.family, rows.y, trials, offset)
        elif rows.weights is not None:
            weights = rows.weights / self.typical_weight
        traits = None if rows.traits is None else rows.traits[first_rows(rows.subjects)]
        columns = expansion(rows.values), expansion.n_own, noise_columns
        random = (
            None if self.random_columns is None else self.random_columns(rows.values, rows.random)
        )
        coded = self.coded_traits(traits)
        return MixtureData(
            rows.y, *columns, rows.subjects, weights, counts, coded, random, self.absorbed
        )


def first_rows(subjects: Array | None) -> Array | slice:
    """Pick one row of each subject, in the order of their codes."""
    return slice(None) if subjects is None else np.unique(subjects, return_index=True)[1]


@dataclass(frozen=True, eq=False)
class Expansion:
    """From covariates to orthonormal columns, of which the first `n_own` differ by subgroup.

    The raw columns are the linear terms, then each curve's centred splines. `column_of` says
    which covariate each comes from, and ``raw @ mix`` are the orthonormal ones.
    """

    bases: dict[int, SplineBasis]
    loadings: dict[int, Array]
    column_of: Array
    mix: Array
    n_own: int

    @property
    def n_basis(self) -> int:
        """The size of the largest basis; zero if there are no curves."""
        return max((1 + shapes.shape[1] for shapes in self.loadings.values()), default=0)

    def raw(self, values: Array) -> Array:
        linear = [j for j in self.column_of if j not in self.bases]
        curves = [basis(values[:, j]) @ self.loadings[j] for j, basis in self.bases.items()]
        return np.column_stack([values[:, linear], *curves])

    def curve(self, column: int, at: Array, derivative: int = 0) -> Array:
        """Rows that give a centred curve, or a derivative, when multiplied by the coefficients."""
        basis = self.bases[column]
        if derivative:  # the curves go on as straight lines
            knots = np.pad(basis.breaks - basis.breaks[0], ORDER - 1, "edge")
            inside = (at - basis.breaks[0]).clip(0, knots[-1])
            values = BSpline(knots, np.eye(basis.size), ORDER - 1)(inside, nu=derivative)
            values *= ((derivative == 1) | (inside == at - basis.breaks[0]))[:, None]
        else:
            values = basis(at)
        return values @ self.loadings[column] @ self.mix[self.column_of == column]

    def __call__(self, values: Array) -> Array:
        """The orthonormal columns, one per row of the result."""
        return self.mix.T @ self.raw(values).T


@dataclass(frozen=True, eq=False)
class SubgroupFit:
    """A fit in the response's units, with subgroups in their final order.

    Attributes
    ----------
    covariance : ndarray
        Of each subgroup's coefficients, the common ones, and the log odds against the first.
    criterion : dict of ndarray
        The columns of the table that the number of subgroups was chosen from.
    labels : ndarray or None
        Each row's subgroup, where the method sets it. None if it is the most probable one.
    finer : SubgroupFit or None
        The same subgroups on a larger basis, whose errors show what the chosen one may miss.
    placed : bool
        Whether the data placed the knots. Otherwise they are quantiles.
    """

    expansion: Expansion
    mixture: Mixture
    covariance: Array
    criterion: dict[str, Array]
    converged: bool
    labels: Array | None = None
    finer: SubgroupFit | None = None
    placed: bool = False


def by_level(sample: MixtureData, mixture: Mixture, expansion: Expansion) -> Array:
    """Order subgroups by their mean over all rows, and equal means by falling share.

    With fixed levels, it is by their slope in the first of their own columns.
    """
    levels = mixture.own @ sample.own.mean(axis=1)
    if sample.absorbed:
        rows = expansion.mix[:, : sample.n_own]
        first = rows[np.abs(rows[:, 0]).argmax()]
        levels = mixture.own @ first / np.linalg.norm(first)
    return np.lexsort((-mixture.shares, levels.round(6)))


def in_response_units(
    problem: SubgroupProblem, sample: MixtureData, mixture: Mixture, covariance: Array
) -> tuple[Mixture, Array]:
    """Undo the anchor and the unit."""
    anchor = np.linalg.solve(sample.columns @ sample.columns.T, sample.columns @ problem.anchor)
    unit, d = problem.unit, sample.n_own
    units = np.where(np.arange(len(covariance)) < mixture.n_coefficients, unit, 1.0)
    own, common = anchor[:d] + unit * mixture.own, anchor[d:] + unit * mixture.common
    restored = replace(mixture, own=own, common=common, noise=mixture.noise.rescaled(unit))
    return restored, covariance * np.outer(units, units)

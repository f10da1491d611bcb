"""The ways in which rows are clustered, and the sparse design Z of all their random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from semivary._arrays import Array
from semivary.solve.filtering import Filter


@dataclass(frozen=True, eq=False)
class Clustering:
    """One ``cluster()`` term.

    Attributes
    ----------
    clusters : ndarray of int
        Codes 0, 1, ...; for new rows, -1 where the fit did not see the cluster.
    random : ndarray or None
        The columns that have an effect in each cluster.
    tied : tuple of ndarray
        Sets of those columns whose effects are independent and share a variance, as a curve's
        bends do. The others have any covariance.
    """

    clusters: Array
    random: Any
    tied: tuple[Array, ...] = ()

    @property
    def count(self) -> int:
        return int(self.clusters.max()) + 1

    def without_bends(self) -> Clustering:
        """The term with only the effects that have any covariance."""
        return Clustering(self.clusters, self.random[:, untied(self.random.shape[1], self.tied)])

    def take(self, rows: Array) -> Clustering:
        clusters = np.unique(self.clusters[rows], return_inverse=True)[1]
        return replace(
            self, clusters=clusters, random=None if self.random is None else self.random[rows]
        )


def untied(width: int, tied: Sequence[Array]) -> Array:
    """The columns that are in none of the `tied` sets."""
    return np.setdiff1d(np.arange(width), np.concatenate([np.zeros(0, int), *tied]))


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether rows that share a code of `inner` always share one of `outer`."""
    home = np.zeros(inner.max() + 1, outer.dtype)
    home[inner] = outer
    return np.array_equal(home[inner], outer)


def outermost(codes: Sequence[Array]) -> list[int]:
    """The positions of the clusterings that lie within no other; of equal ones, the first."""
    kept: list[int] = []
    for k in sorted(range(len(codes)), key=lambda k: codes[k].max()):
        if not any(lies_within(codes[k], codes[other]) for other in kept):
            kept.append(k)
    return sorted(kept)


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """Z. Its columns run by term, then by cluster, then by effect.

    `shapes` holds each term's numbers of clusters and of effects in each.
    """

    matrix: Any
    shapes: tuple[tuple[int, int], ...]
    tied: tuple[tuple[Array, ...], ...]

    @classmethod
    def of(cls, terms: Sequence[Clustering], counts: Sequence[int] = ()) -> RandomDesign:
        """New rows need the fit's `counts` of clusters. An unseen cluster's row is zero."""
        counts = counts or [term.count for term in terms]
        shapes = tuple((m, term.random.shape[1]) for m, term in zip(counts, terms, strict=True))
        values, columns, start = [], [], 0
        for term, (m, q) in zip(terms, shapes, strict=True):
            values.append(term.random * (term.clusters >= 0)[:, None])
            columns.append(start + q * term.clusters.clip(0)[:, None] + np.arange(q))
            start += m * q
        table = np.hstack(values)
        ends = table.shape[1] * np.arange(len(table) + 1)
        parts = table.ravel(), np.hstack(columns).ravel(), ends
        matrix = scipy.sparse.csr_array(parts, shape=(len(table), start))
        return cls(matrix, shapes, tuple(term.tied for term in terms))

    def filtered(self, filter: Filter) -> RandomDesign:
        return replace(self, matrix=scipy.sparse.csr_array(filter(self.matrix)))

    def weighted(self, weights: Array) -> Any:
        """W Z."""
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(weights, np.diff(matrix.indptr))
        return matrix

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns."""
        ends = np.cumsum([0, *(m * q for m, q in self.shapes)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def split(self, values: Array) -> list[Array]:
        """Cut an array with a row for each column of Z into ones of shape (clusters, q, ...)."""
        pairs = zip(self.spans, self.shapes, strict=True)
        return [values[span].reshape(*shape, *values.shape[1:]) for span, shape in pairs]


def members(groups: Array) -> RandomDesign:
    """A column of ones for each cluster."""
    return RandomDesign.of([Clustering(groups, np.ones((len(groups), 1)))])

"""The Cholesky factor of a sparse matrix whose rows belong to nested or crossed clusters.

A term whose clusters do not meet each other is eliminated in small blocks, at a cost linear in
its clusters. That leaves the terms around it as they were, so nested terms all go this way. What
remains of crossed terms, once the largest has gone, is dense.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from semivary._arrays import Array, blocks, check_memory, group_sums, inverse_root

#: Rows are set against the dense part this many cells at a time.
_CELLS = 2**22
#: Above this share of non-zero entries, dense products are quicker than sparse ones.
_DENSE = 0.1


def diagonal_blocks(matrix: Any, q: int) -> tuple[Array, bool]:
    """The q by q blocks along a sparse matrix's diagonal, and whether they are all of it."""
    entries = matrix.tocoo()
    own = entries.row // q == entries.col // q
    found = np.zeros((matrix.shape[0], q))
    found[entries.row[own], entries.col[own] % q] = entries.data[own]
    return found.reshape(-1, q, q), not entries.data[~own].any()


def from_blocks(diagonal: Array) -> Any:
    """The sparse matrix that has these blocks along its diagonal."""
    m, q, _ = diagonal.shape
    columns = np.repeat(np.arange(m * q).reshape(m, q), q, axis=0).ravel()
    parts = np.ravel(diagonal), columns, q * np.arange(m * q + 1)
    return scipy.sparse.csr_array(parts, shape=(m * q, m * q))


@dataclass(frozen=True, eq=False)
class _Stage:
    """Among the rows still left, L is `lower` at `own`, and `across` transposed below that."""

    own: Array
    rest: Array
    lower: Array
    inverse: Any
    across: Any


class Cholesky:
    """A = LL', for an A whose rows run by term. `shapes` is as in `RandomDesign`."""

    def __init__(self, matrix: Any, shapes: Sequence[tuple[int, int]]) -> None:
        self.steps: list[_Stage] = []
        self.logdet = 0.0
        term = np.repeat(np.arange(len(shapes)), [m * q for m, q in shapes])
        while found := self._separable(matrix, term, shapes):
            own, diagonal = found
            rest, lower = (
                np.setdiff1d(np.arange(len(term)), own, True),
                np.linalg.cholesky(diagonal),
            )
            inverse = from_blocks(1 / lower if lower.shape[1] == 1 else np.linalg.inv(lower))
            across = inverse @ matrix[own][:, rest]
            matrix, term = (matrix[rest][:, rest] - across.T @ across).tocsr(), term[rest]
            self.steps.append(_Stage(own, rest, lower, inverse, across))
            self.logdet += 2 * float(np.log(lower.diagonal(0, 1, 2)).sum())
        check_memory(
            4 * len(term) ** 2,
            f"Crossing {len(term):,} random effects with the largest cluster() term",
            "Use fewer terms, or cluster(..., random=0) in each for cluster-robust errors.",
        )
        #: The inverse of the last block of L.
        self.dense = inverse_root(matrix.toarray()) if len(term) else np.zeros((0, 0))
        self.logdet -= 2 * float(np.log(self.dense.diagonal()).sum())

    @staticmethod
    def _separable(
        matrix: Any, term: Array, shapes: Sequence[tuple[int, int]]
    ) -> tuple[Array, Array] | None:
        """The rows and blocks of the largest term left whose clusters do not meet."""
        sizes = np.bincount(term)
        for k in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
            own, q = np.flatnonzero(term == k), shapes[k][1]
            if (part := matrix[own][:, own]).nnz <= q * len(own):
                diagonal, is_all = diagonal_blocks(part, q)
                if is_all:
                    return own, diagonal
        return None

    def forward(self, values: Array) -> list[Array]:
        """L^-1 values, with one part for each step and one for the dense block."""
        parts = []
        for step in self.steps:
            parts.append(step.inverse @ values[step.own])
            values = values[step.rest] - step.across.T @ parts[-1]
        return [*parts, self.dense @ values]

    def backward(self, parts: Sequence[Array], plus_one: bool = False) -> Array:
        """Solve L'x = parts; or, with `plus_one`, (L + I)'x = parts."""
        *inverses, dense = (
            self._plus_one if plus_one else [*(s.inverse for s in self.steps), self.dense]
        )
        solved = dense.T @ parts[-1]
        for step, inverse, part in reversed(list(zip(self.steps, inverses, parts, strict=False))):
            whole = np.empty((len(part) + len(solved), *part.shape[1:]))
            whole[step.own], whole[step.rest] = inverse.T @ (part - step.across @ solved), solved
            solved = whole
        return solved

    @cached_property
    def _plus_one(self) -> list[Any]:
        shifted = (step.lower + np.eye(step.lower.shape[1]) for step in self.steps)
        dense = np.linalg.solve(self.dense + np.eye(len(self.dense)), self.dense)
        return [*(from_blocks(np.linalg.inv(lower)) for lower in shifted), dense]

    def quadratic(self, rows: Any, q: int = 1) -> Array:
        """U A^-1 U' for each run U of q of the sparse `rows`: shape (runs, q, q)."""
        count = rows.shape[0] // q
        found = np.zeros((count, q, q))
        for runs in blocks(count, _CELLS // (q * max(len(self.dense), 16))):
            left = rows[runs.start * q : runs.stop * q]
            for step in self.steps:
                part = left[:, step.own] @ step.inverse.T
                left = left[:, step.rest] - part @ step.across
                found[runs] += _run_products(part, q)
            if len(self.dense):
                left = left.toarray() if left.nnz > _DENSE * np.prod(left.shape) else left
                part = (left @ self.dense.T).reshape(-1, q, len(self.dense))
                found[runs] += np.einsum("iad,ibd->iab", part, part)
        return found


def _run_products(rows: Any, q: int) -> Array:
    """U U' for each run U of q sparse rows."""
    entries, count = rows.tocoo(), rows.shape[0] // q
    if q == 1 or not entries.nnz:
        return np.bincount(entries.row // q, entries.data**2, count)[:, None, None]
    keys = entries.row.astype(np.int64) // q * rows.shape[1] + entries.col
    keys, place = np.unique(keys, return_inverse=True)
    table = np.zeros((len(keys), q))
    table[place, entries.row % q] = entries.data
    runs = keys // rows.shape[1]
    return np.stack([group_sums(table * column[:, None], runs, count) for column in table.T], 1)

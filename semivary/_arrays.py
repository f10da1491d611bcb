"""The array type, and small numerical helpers that every layer uses."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from semivary.errors import SemivaryError

Array = NDArray[Any]

#: Larger working arrays are refused up front, since the alternative is a killed process.
MOST_BYTES = 8 * 2**30


def blocks(length: int, size: int) -> Iterator[slice]:
    """Cut ``range(length)`` into consecutive slices of at most `size`."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """Add up the rows of `values` that share a code in `groups`."""
    n = len(groups)
    adder = scipy.sparse.csc_array((np.ones(n), groups, np.arange(n + 1)), shape=(n_groups, n))
    return (adder @ values.reshape(n, -1)).reshape(n_groups, *values.shape[1:])


def inverse_root(matrix: Array) -> Array:
    """Return the lower triangular R for which R'R inverts a positive definite matrix."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0]


def invert(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and log-determinant of a positive definite matrix."""
    if not matrix.size:
        return matrix, 0.0
    root = inverse_root(matrix)
    return root.T @ root, -2 * float(np.log(root.diagonal()).sum())


def matrix_root(covariance: Array) -> Array:
    """Return an L for which LL' is a covariance matrix, with any negative eigenvalue as zero."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def check_memory(cells: float, what: str, way_out: str) -> None:
    """Refuse a job that needs an array of more than `MOST_BYTES`."""
    if 8 * cells > MOST_BYTES:
        raise SemivaryError(
            f"{what} would need {8 * cells / 2**30:,.0f} GB, over the limit of "
            f"{MOST_BYTES // 2**30} GB. {way_out}"
        )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread: on matrices this small, waking more costs more than it saves."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield

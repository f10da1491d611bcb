"""The array type, and small numerical helpers that every layer uses."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from semivary.errors import SemivaryError

Array = NDArray[Any]

#: Larger working arrays are refused up front, since the alternative is a killed process.
MOST_BYTES = 8 * 2**30
#: Beyond this many rows, LAPACK inverts a factorised matrix quicker than a product does.
_LARGE = 120
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def blocks(length: int, size: int) -> Iterator[slice]:
    """Cut ``range(length)`` into consecutive slices of at most `size`."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def is_rising(values: Array) -> bool:
    return all((part[1:] > part[:-1]).all() for part in (values[:100], values))


def are_ones(weights: Array) -> bool:
    """Whether these are the weights of an unweighted fit, which take no memory."""
    return weights.strides == (0,) and bool(weights[0] == 1)


def rooted(weights: Array, values: Array) -> Array:
    """The values times the roots of their weights. With no weights it is the same array."""
    return values if are_ones(weights) else np.sqrt(weights) * values


def sum_of_squares(weights: Array, values: Array) -> float:
    return float(values @ (values if are_ones(weights) else weights * values))


def as_slice(rows: Array) -> Array | slice:
    """Positions as a slice if they are consecutive, since a slice selects without a copy."""
    consecutive = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and is_rising(rows)
    return slice(int(rows[0]), int(rows[-1]) + 1) if consecutive else rows


def different(values: Array) -> Array:
    """The different values in order, as `np.unique` gives them; quicker if they are so already."""
    return values if is_rising(values) else np.unique(values)


def ranks(values: Array) -> Array:
    """Each value's place among the different ones."""
    if is_rising(values):
        return np.arange(len(values))
    return np.unique(values, return_inverse=True)[1]


def index_type(largest: int) -> type[np.signedinteger[Any]]:
    """The integers that a long sparse matrix is quickest with."""
    return np.int32 if largest < 2**31 else np.int64


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """Add up the rows of `values` that share a code in `groups`."""
    n = len(groups)
    adder = scipy.sparse.csc_array((np.ones(n), groups, np.arange(n + 1)), shape=(n_groups, n))
    return (adder @ values.reshape(n, -1)).reshape(n_groups, *values.shape[1:])


def cholesky(matrix: Array) -> Array:
    """Return the lower triangular L for which LL' is a positive definite matrix."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def inverse_root(matrix: Array) -> Array:
    """Return the lower triangular R for which R'R inverts a positive definite matrix."""
    return scipy.linalg.lapack.dtrtri(cholesky(matrix), lower=True, overwrite_c=True)[0]


def inverse_of(factor: Array) -> Array:
    """Return the inverse of LL', from L."""
    if len(factor) > _LARGE:
        half = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
        half.flat[:: len(half) + 1] /= 2
        return np.add(half, half.T, order="C")
    root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0] if factor.size else factor
    return root.T @ root


def inverse(matrix: Array) -> Array:
    """Return that of a positive definite matrix."""
    return inverse_of(cholesky(matrix))


def invert(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and log-determinant of a positive definite matrix."""
    factor = cholesky(matrix)
    return inverse_of(factor), 2 * float(np.log(factor.diagonal()).sum())


def matrix_root(covariance: Array) -> Array:
    """Return an L for which LL' is a covariance matrix, with any negative eigenvalue as zero."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def could_be_counts(rates: Array, sizes: Array) -> bool:
    """Whether each rate is a whole number over its size, but for rounding to some decimals.

    Examples
    --------
    >>> shares = np.array([0.33, 0.57])
    >>> could_be_counts(shares, np.array([3, 7])), could_be_counts(shares, np.ones(2))
    (True, False)
    """
    slack = np.finfo(np.float32).eps * np.abs(rates)
    for decimals in range(7):
        if np.all(np.abs(rates - rates.round(decimals)) <= slack):
            slack = slack + 0.5 * 10.0**-decimals
            break
    counts = rates * sizes
    return bool(np.all(np.abs(counts - counts.round()) <= slack * sizes))


def machine_memory() -> float:
    """The bytes that the machine has, or any lower cap on this process or its container.

    What happens to be free does not count, so that a job is refused always or never.
    """
    limits = [np.inf, *_installed_memory()]
    with suppress(ImportError):  # Windows has no such caps
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


@cache
def _installed_memory() -> list[int]:
    found = []
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            found.append(int(Path(file).read_text()))
    return found


def check_memory(cells: float, what: str, way_out: str, copies: int = 1) -> None:
    """Refuse an array of more than `MOST_BYTES`, or whose `copies` the machine cannot hold."""
    limits = [(machine_memory(), copies, " on this machine"), (MOST_BYTES, 1, "")]
    for limit, count, whose in sorted(limits):
        if (need := 8 * cells * count) > limit:
            raise SemivaryError(
                f"{what} would need {_in_gb(need)}, over the limit of {_in_gb(limit)}{whose}. "
                f"{way_out}"
            )


def _in_gb(size: float) -> str:
    return f"{size / 2**30:,.1f}".removesuffix(".0") + " GB"


@contextmanager
def within_means(what: str, way_out: str) -> Iterator[None]:
    """Name the cause when a job runs out of memory or stack although its checks let it start."""
    try:
        yield
    except MemoryError as error:
        limit = f" (the limit is {_in_gb(size)})" if (size := machine_memory()) < np.inf else ""
        raise SemivaryError(f"{what} ran out of memory{limit}. {way_out}") from error
    except RecursionError:
        raise SemivaryError(
            f"{what} goes past Python's limit of {sys.getrecursionlimit():,} nested calls. "
            f"{way_out}"
        ) from None

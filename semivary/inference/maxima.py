"""Simultaneous bands for a surface, from the simulated maximum of its standardised error."""

from __future__ import annotations

import numpy as np
from scipy import special

from semivary._arrays import Array

#: The draws, and the least tail that they can resolve.
_DRAWS, _LEAST_TAIL = 4000, 0.01


def equivalent_length(rows: Array, covariance: Array, alpha: float) -> float:
    """The length of a path whose tube formula gives the critical value of these estimates.

    `bands.critical_value` then allows for the degrees of freedom. `rows` read the estimates off
    parameters of this `covariance`.
    """
    square = rows @ covariance @ rows.T
    errors = np.sqrt(square.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(square / np.outer(errors, errors))
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T  # whatever the vectors' signs
    draws = np.random.default_rng(0).standard_normal((len(rows), _DRAWS), np.float32)
    tail = max(alpha, _LEAST_TAIL)
    critical = float(np.quantile(np.abs(root.astype(np.float32) @ draws).max(axis=0), 1 - tail))
    length = np.pi * max(tail - 2 * special.ndtr(-critical), 0) * np.exp(critical**2 / 2)
    # Over an area, the tail has one more power of the critical value than along a path.
    return float(length * np.sqrt(1 + 2 * np.log(tail / alpha) / critical**2))

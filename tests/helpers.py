"""Simulated data and comparisons that the tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
REFERENCE, SAVED = ROOT / "tests" / "reference", ROOT / "tests" / "saved"
VALIDATE = ROOT.parent / "shared" / "data" / "validate"
FAMILIES = ["gaussian", "poisson", "binomial", "gamma", "negative_binomial"]
SMOOTHERS = ["spline", "kernel"]


def validation_file(name):
    """A real data file that may not be committed; the test skips if it is absent."""
    if not (VALIDATE / name).exists():
        pytest.skip(f"{name} is not beside the checkout")
    return VALIDATE / name


def simulate(n=300, family="gaussian", seed=0, cluster_sd=0.0, n_clusters=30):
    """Simulated rows in which the intercept and x vary with u, and z has the constant 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.normal(size=n) for name in ("x", "z", "x2")})
    data["u"], data["v"] = rng.uniform(size=(2, n))
    data["g"] = rng.choice(["a", "b", "c"], n)
    data["w"] = rng.integers(1, 4, n).astype(float)
    data["id"] = rng.permutation(n) % n_clusters
    eta = (
        0.7 * np.sin(2 * np.pi * data.u) + (0.2 + 2 * data.u * (1 - data.u)) * data.x + 0.5 * data.z
    )
    eta += cluster_sd * rng.normal(size=n_clusters)[data.id]
    data["y"] = {
        "gaussian": lambda: eta + 0.5 * rng.normal(size=n),
        "poisson": lambda: rng.poisson(np.exp(eta + 0.5)),
        "binomial": lambda: rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "gamma": lambda: rng.gamma(5, np.exp(eta) / 5),
        "negative_binomial": lambda: rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, n)),
    }[family]()
    return data


def close(actual, expected, tolerance=1e-7):
    """Assert equality to a tolerance relative to the largest expected value."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    size = np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * size, strict=expected.ndim > 0
    )


def same_fit(actual, expected, tolerance=1e-7):
    """Assert that two `vcm` results agree in their constants, curves, bands and tests."""
    close(actual.params, expected.params, tolerance)
    close(actual.bse, expected.bse, tolerance)
    columns = ["estimate", "se", "lower", "upper"]
    close(actual.bands()[columns], expected.bands()[columns], tolerance)
    close(actual.test_constant(), expected.test_constant(), 100 * tolerance)


def assert_draws(panel, values):
    """Assert that some line of a plot's panel passes through exactly these heights."""
    values = np.asarray(values, dtype=float)
    heights = [np.asarray(line.get_ydata(), dtype=float) for line in panel.lines]
    assert any(y.shape == values.shape and np.allclose(y, values) for y in heights)


def assert_draws_band(panel, band):
    """Assert that a panel shows a frame from `bands`: its estimate, and both its limits."""
    assert_draws(panel, band["estimate"])
    outlines = [path.vertices[:, 1] for drawn in panel.collections for path in drawn.get_paths()]
    limits = np.concatenate([band["lower"], band["upper"]])
    assert any(np.isclose(limits[:, None], outline).any(axis=1).all() for outline in outlines)


def assert_draws_bands(figure, results, terms):
    for panel, term in zip(figure.axes, terms, strict=True):
        assert_draws_band(panel, results.bands(terms=term))

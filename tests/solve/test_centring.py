"""A covariate that stands still along the index must not take the intercept's features there."""

import numpy as np
import pandas as pd
import pytest

import semivary as sv
from semivary.solve.penalty.centring import LocalCentring

FORMULA = "y ~ vc(x, by=u) + cluster(id)"


def panel(seed, kind, effect=0.0):
    """A shock comes before a policy that reaches half of the units, or in time all of them."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(50), 25), "u": np.tile(range(25), 50)})
    started = data.u >= rng.integers(2, 6, 50)[data.id]
    data["x"] = {
        "half": 1.0 * started * (data.id % 2),
        "all": 1.0 * (data.u >= rng.integers(6, 20, 50)[data.id]),
        "arms": np.array(list("abc"))[started * (data.id % 2) * (1 + data.id % 4 // 2)],
        "gradual": 1 / (1 + np.exp((rng.normal(14, 3, 50)[data.id] - data.u) / 3)),
    }[kind]
    noise = rng.normal(size=50)[data.id] + 0.7 * rng.normal(size=len(data))
    data["y"] = 3 * np.exp(-data.u / 0.8) + noise
    return data.assign(y=data.y + effect * np.sin(data.u / 3) * data.x) if effect else data


@pytest.mark.parametrize("kind", ["half", "all", "arms", "gradual"])
def test_a_shock_before_a_policy_is_not_its_effect(kind):
    for seed in range(3):
        results = sv.vcm(FORMULA, panel(seed, kind)).fit(noise="independent")
        assert results.test_zero().loc["x", "pvalue"] > 0.002
        bands = results.bands([0, 1]).query("term != 'Intercept'")
        assert (bands.estimate.abs() < 3 * bands.se).all()


@pytest.mark.filterwarnings("ignore:x hardly varies")
@pytest.mark.parametrize("options", [{"spline": "curvature"}, {"smoother": "kernel"}])
def test_nor_do_the_other_smoothers_tests_find_it(options):
    fits = (sv.vcm(FORMULA, panel(seed, "half")).fit(**options) for seed in range(6))
    assert np.prod([fit.test_zero().loc["x", "pvalue"] for fit in fits]) > 1e-5


def test_a_real_effect_is_still_found():
    at = np.arange(7, 24)
    results = sv.vcm(FORMULA, panel(0, "half", effect=1.0)).fit(noise="independent")
    np.testing.assert_allclose(results.curves(at)["x"], np.sin(at / 3), atol=0.35)


def test_the_fit_does_not_depend_on_the_coding():
    data = panel(0, "half", effect=1.0)
    first, second = (sv.vcm(FORMULA, d).fit() for d in (data, data.assign(x=5 - 2 * data.x)))
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-3)


def test_a_centring_is_a_change_of_coordinates():
    rng = np.random.default_rng(0)
    root, block, change = rng.normal(size=(9, 6)), rng.normal(size=(2, 2)), np.eye(6)
    change[np.ix_([1, 2], [4, 5])] = block
    centring, square = LocalCentring(1, np.array([1, 2]), np.array([4, 5]), block), root.T @ root
    back = np.linalg.inv(change)
    np.testing.assert_allclose(centring.penalty(square), change.T @ square @ change)
    np.testing.assert_allclose(centring.gram(square), back.T @ square @ back)

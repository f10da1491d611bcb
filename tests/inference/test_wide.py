"""The shortcuts of wide models, against the plain calculations."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, simulate

import semivary as sv
from semivary.inference.freed import Freed
from semivary.inference.widening import POINTWISE
from semivary.settings.inference import RESIDUAL_PENALTY

FORMULA = "y ~ vc(., by=u)"


def many_curves(count=17, n=1500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, count))).add_prefix("x").assign(u=rng.uniform(size=n))
    data["x0"] += 5  # so that its effect pivots
    effects = np.sin(5 * data.u) * data.x0 + np.sin(15 * data.u) * data.x1 + data.x2
    return data.assign(y=effects + rng.normal(size=n))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_tested_curve_is_freed_as_by_a_whole_refit(cov_type):
    data = simulate().assign(x=lambda d: d.x + 4, y=lambda d: d.y + 4 * np.sin(6 * d.u))
    fit = sv.vcm("y ~ vc(x + g, by=u) + s(v) + z", data).fit(cov_type=cov_type)
    inference, layout = fit._fitted._spline_inference, fit._fit.layout
    for term in range(3):
        tested = layout.columns.term[layout.column_of] == term
        information, wiggly = inference.own_information, tested & layout.is_wiggle
        others = POINTWISE.penalty(fit._fit, information, tested)
        wiggles = layout.reparameterisation[wiggly]
        ridge = RESIDUAL_PENALTY * np.median(information[wiggly]) * wiggles.T @ wiggles
        params, inverse = inference.refit(others + ridge)
        rows, freed = layout.reparameterisation[tested][:6], Freed(inference, tested, None)
        found, loadings = freed.read(rows, freed.solve(rows.T)), inverse @ rows.T
        close(found.centre, rows @ params, 1e-6)
        close(found.covariance, loadings.T @ (inference.meat + fit.scale * others) @ loadings, 1e-6)


def test_blocks_and_a_rough_start_leave_a_wide_fit_as_it_is(monkeypatch):
    quick = sv.vcm(FORMULA, many_curves()).fit()
    tests = quick.test_constant()
    monkeypatch.setattr("semivary._blocks._SMALLEST", np.inf)
    monkeypatch.setattr("semivary.solve.penalty.shrinkage._MOST_ROUGH", 10**6)
    plain = sv.vcm(FORMULA, many_curves()).fit()
    close(quick.curves(), plain.curves(), 1e-4)
    close(tests, plain.test_constant(), 1e-4)


def test_many_levels_are_tested_in_their_smoothest_shapes():
    rng, n = np.random.default_rng(1), 1200
    data = pd.DataFrame({"u": rng.uniform(size=n), "g": rng.integers(30, size=n)})
    data["y"] = np.sin(6 * data.u) + rng.normal(size=n)
    slopes = data.assign(y=data.y + 2 * (data.g % 2) * data.u)
    for frame, differ in ((data, False), (slopes, True)):
        fit = sv.vcm("y ~ vc(C(g), by=u)", frame).fit(n_basis=15)
        assert (fit.test_constant().loc["C(g)", "pvalue"] < 0.01) == differ


def test_a_wiggle_beyond_the_smoothest_shapes_is_found_among_many_curves():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 25))).add_prefix("x").assign(u=rng.random(3000))
    data["y"] = np.sin(12 * np.pi * data.u) * data.x0 / 4 + rng.normal(size=3000)
    curve = sv.vcm("y ~ vc(., by=u)", data).fit(noise="independent").curves()["x0"]
    assert np.corrcoef(curve, np.sin(12 * np.pi * curve.index))[0, 1] > 0.85

"""Bends, steps and seasons that could pass for an effect that varies. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import signal

import semivary as sv

FORMULA, BESIDE = "y ~ vc(x, by=u)", "y ~ vc(x, by=u) + s(x)"


def following(mean, n=500, seed=0):
    """x and z follow u, and w does not."""
    u, x, z, w, e = np.random.default_rng(seed).normal(size=(5, n))
    data = pd.DataFrame({"u": u, "x": 0.6 * u + 0.8 * x, "z": 0.6 * u + 0.5 * x + 0.6 * z, "w": w})
    return data.assign(y=data.eval(mean) + e, w2=w[::-1])


BENT, CROSSED = following("u + x + 0.5 * x**2"), following("u + x + 0.5 * x * u")


def text(results):
    return " ".join(str(results.summary()).split())


def test_a_bend_beside_a_curve_takes_what_is_its_own():
    results = sv.vcm(BESIDE, BENT).fit()
    assert results.test_constant().pvalue["x"] > 0.05 and results.test_zero().pvalue["s(x)"] < 1e-4
    bend = results.bands(BENT.x, terms="s(x)")["estimate"].to_numpy()
    close(np.polyfit(BENT.x, bend, 1) + 1, [1, 1])
    assert np.corrcoef(bend, BENT.x**2)[0, 1] > 0.97 and "Caution" not in text(results)


def test_a_slope_and_a_bend_are_one_curve():
    options = {"spline": "curvature", "noise": "independent"}
    both, one = (sv.vcm(f, BENT).fit(**options) for f in ("y ~ I(2 * x) + s(x)", "y ~ s(x)"))
    close(both.fittedvalues, one.fittedvalues, 1e-5)
    close(2 * both.params.iloc[-1], np.polyfit(BENT.x, one.fittedvalues, 1)[0], 1e-5)


def test_a_model_with_a_bend_is_saved_and_compared(tmp_path):
    results = sv.vcm(BESIDE, CROSSED).fit()
    results.save(tmp_path / "model.zip")
    close(sv.load(tmp_path / "model.zip").predict(CROSSED), results.predict(CROSSED))
    additive = sv.vcm("y ~ s(u) + s(x)", CROSSED).fit()
    assert sv.compare(additive, results)["pvalue"].iloc[1] < 0.001


@pytest.mark.parametrize("model", [sv.vcm, sv.sparse_vcm, sv.grouped_vcm])
def test_the_summary_names_a_bend_that_explains_variation(model):
    formula = "y ~ vc(x + w + w2, by=u)"
    said = text(model(formula, BENT).fit())
    assert "x need not vary with u: a bend in x explains it" in said and "Add s(x)" in said
    assert "Caution" not in text(model(formula, CROSSED).fit())


@pytest.mark.parametrize("search", [sv.sparse_vcm, sv.grouped_vcm])
@pytest.mark.parametrize(("data", "kind"), [(BENT, "constant"), (CROSSED, "varying")])
def test_a_search_decides_a_slope_beside_its_bend(search, data, kind):
    results = search("y ~ vc(x + w + w2, by=u) + s(x)", data).fit()
    assert list(results.structure["kind"][["x", "w", "w2"]]) == [kind, "zero", "zero"]


def test_the_summary_says_when_the_data_cannot_tell():
    data = following("u + x + 0.5 * x * u").eval("x = u + 0.2 * w").eval("y = 0.15 * x * u + w2")
    said = text(sv.vcm("y ~ vc(0 + x, by=u) + u", data).fit())
    assert "the data cannot tell whether x varies with u, or there is a bend in x" in said


def test_a_bend_in_another_covariate_is_left_to_the_checks():
    results = sv.vcm("y ~ vc(x, by=u) + z", following("u + x + 0.5 * z**2")).fit()
    row = results.check().loc["bends"]
    assert not row["ok"] and "s(z)" in row["advice"] and "s(z)" not in text(results)
    assert sv.vcm("y ~ vc(x, by=u) + z", CROSSED).fit().check().loc["bends", "ok"]


def cycles(seed, n=300):
    """Quick cycles about a slow swell, and a policy that has no effect."""
    rng, u = np.random.default_rng(seed), np.arange(n)
    y = signal.lfilter([1], [1, -1.3, 0.7], rng.normal(size=n)) + 2 * np.sin(u / 16) * (u > 140)
    return pd.DataFrame({"u": u, "y": y, "x": 1.0 * (u >= 120 + 5 * seed)})


def test_a_policy_that_starts_once_does_not_take_the_trends_movements():
    fits = [sv.vcm(FORMULA, cycles(seed)).fit() for seed in range(4)]
    assert min(each.test_constant().pvalue["x"] for each in fits) > 0.01
    assert "x changes only once along u" in text(fits[0])


def test_a_large_jump_is_still_found():
    assert sv.vcm(FORMULA, cycles(0).eval("y = y + 12 * x")).fit().test_zero().pvalue["x"] < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_weekly_pattern_is_not_taken_for_a_multiple_of_a_week(seed):
    x, e = np.random.default_rng(seed).normal(size=(2, 365))
    data = pd.DataFrame({"u": np.arange(365), "x": x, "y": e + 3 * (np.arange(365) % 7 > 4)})
    assert "seasonal7" in sv.vcm(FORMULA, data).fit().noise.serial


def test_a_kernel_band_widens_in_a_gap_enough_to_hold_a_hidden_bump():
    rng = np.random.default_rng(0)
    u = np.append(rng.uniform(0, 0.1, 200), rng.uniform(0.9, 1, 200))
    results = sv.vcm("y ~ vc(1, by=u)", pd.DataFrame({"u": u, "y": rng.normal(size=400)}))
    band = results.fit(smoother="kernel", bandwidth=0.9).bands([0.5])
    assert band["se"].item() > 0.4

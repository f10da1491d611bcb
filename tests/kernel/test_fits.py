import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from helpers import REFERENCE, close, simulate
from hypothesis import given
from hypothesis import strategies as st

import semivary as sv
from semivary.kernel import windows

FORMULA = "y ~ vc(x, by=u) + z"


def arrays(data):
    return (
        data.y.to_numpy(),
        sm.add_constant(data.x.to_numpy()),
        data[["z"]].to_numpy(),
        data.u.to_numpy(),
    )


@pytest.mark.parametrize("overlap", [0, np.inf])
def test_boston_equals_tvreg(boston, overlap, monkeypatch):
    monkeypatch.setattr(windows, "_MOST_OVERLAP", overlap)
    expected = pd.read_csv(REFERENCE / "boston_local_linear.csv", index_col="u")
    model = sv.vcm("medv ~ vc(rm + ptratio + nox, by=np.sqrt(lstat))", boston)
    results = model.fit(smoother="kernel", bandwidth=1.0)
    np.testing.assert_allclose(results.curves(expected.index), expected, rtol=0, atol=1e-8)
    assert results.cv_score == pytest.approx(19.72231524397, abs=1e-8)


@given(st.floats(0.01, 5), st.sampled_from([1, 2, 3]), st.sampled_from([1, 3, 15]), st.booleans())
def test_window_sums_equal_the_plain_double_sum(bandwidth, power, decimals, running):
    rng = np.random.default_rng(0)
    index, values = np.sort(rng.beta(1, 3, 400).round(decimals)), rng.normal(size=(400, 2))
    at = np.sort(rng.uniform(size=60))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "_MOST_OVERLAP", -1 if running else np.inf)
        patch.setattr(windows, "_STRIDE", 16)
        sums = np.concatenate(
            [s for _, s in windows.window_sums(index, values, at, bandwidth, power, 3)]
        )
    weights = plain.kernel_weights(index, at[:, None], bandwidth, power)
    distance = (index - at[:, None]) / min(bandwidth, 1)
    close(sums, np.stack([weights * distance**p @ values for p in range(3)], axis=1), 1e-10)


@given(st.integers(0, 1000), st.sampled_from([1, 2, 3]), st.booleans())
def test_each_point_may_have_its_own_width(seed, power, running):
    rng = np.random.default_rng(seed)
    index, values = np.sort(rng.beta(1, 3, 400)), rng.normal(size=(400, 2))
    at = np.sort(rng.uniform(size=60))
    widths = np.interp(at, np.linspace(0, 1, 6), np.exp(rng.uniform(-5, 1, 6)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "_MOST_OVERLAP", -1 if running else np.inf)
        patch.setattr(windows, "_STRIDE", 16)
        parts = [s for _, s in windows.window_sums(index, values, at, widths, power, 3)]
    weights = plain.kernel_weights(index, at[:, None], widths[:, None], power)
    distance = (index - at[:, None]) / np.minimum(widths, 1)[:, None]
    expected = np.stack([weights * distance**p @ values for p in range(3)], axis=1)
    close(np.concatenate(parts), expected, 1e-10)


@pytest.mark.parametrize("degree", [0, 1])
def test_profile_least_squares_equals_the_dense_formulas(degree):
    data = simulate(120)
    (y, x, f, u), w = arrays(data), data.w.to_numpy()
    results = sv.vcm(FORMULA, data, weights="w").fit(
        smoother="kernel", bandwidth=0.3, degree=degree
    )
    weights = plain.profile_weights(x, f, u, 0.3, np.diag(w), degree, w)
    partial = y - f @ weights @ y
    close(results.params, weights @ y)
    close(results.bse**2, results.scale * (weights**2 / w).sum(axis=1))
    close(results.curves([0.37]).iloc[0], plain.local_weights(x, u, 0.37, 0.3, degree, w) @ partial)
    smoother = plain.smoother_matrix(x, u, 0.3, degree, w)
    close(results.resid, partial - smoother @ partial)
    close(results.edf, np.trace(smoother) + 1)

    quadratic = plain.local_weights(x, u, 0.37, 0.3 * np.ptp(u), 2, w)[1] @ (
        np.eye(120) - f @ weights
    )
    band = results.bands([0.37], terms="x").iloc[0]
    close((band.lower + band.upper) / 2, quadratic @ y)
    close(band.se**2, results.scale * np.sum(quadratic**2 / w))
    hat = smoother + (f - smoother @ f) @ weights
    close(results.get_prediction().se_mean ** 2, results.scale * (hat**2 / w).sum(axis=1))


def test_the_cv_score_is_the_error_of_refits_without_each_row():
    data = simulate(80)
    y, x, _, u = arrays(data)
    errors = [
        y[i] - x[i] @ plain.local_weights(x, u, u[i], 0.4, 1, np.arange(80) != i, 2) @ y
        for i in range(80)
    ]
    results = sv.vcm("y ~ vc(x, by=u)", data).fit(
        smoother="kernel", bandwidth=0.4, kernel="biweight"
    )
    close(results.cv_score, np.mean(np.square(errors)))


@pytest.mark.parametrize(
    ("name", "family"), [("poisson", sm.families.Poisson()), ("binomial", sm.families.Binomial())]
)
def test_local_likelihood_equals_weighted_glms(name, family):
    data = simulate(100, name)
    y, x, f, u = arrays(data)
    results = sv.vcm(FORMULA, data, family=name).fit(smoother="kernel", bandwidth=0.6)

    def profile_likelihood(b):
        offset = f[:, 0] * b
        eta = [x[i] @ plain.local_glm(y, x, u, u[i], 0.6, family, offset) for i in range(100)]
        return family.loglike(y, family.fitted(eta + offset))

    b = results.params.z
    close(
        results.curves([0.3]).iloc[0], plain.local_glm(y, x, u, 0.3, 0.6, family, f[:, 0] * b), 1e-6
    )
    below, above = profile_likelihood(b - 1e-3), profile_likelihood(b + 1e-3)
    assert max(below, above) < results.llf
    assert below == pytest.approx(above, abs=1e-6)


@pytest.mark.parametrize(("family", "n"), [("gaussian", 300), ("gaussian", 5000), ("poisson", 400)])
def test_the_chosen_bandwidth_beats_a_scan(family, n):
    model = sv.vcm(FORMULA, simulate(n, family), family=family)
    chosen = model.fit(smoother="kernel").cv_score
    scan = [model.fit(smoother="kernel", bandwidth=h).cv_score for h in (0.1, 0.14, 0.2, 0.3, 0.5)]
    assert chosen <= min(scan) * 1.001


def test_a_singular_window_is_located_and_the_advice_works():
    model = sv.vcm(FORMULA, simulate(60))
    with pytest.raises(sv.SemivaryError, match="singular at u = ") as caught:
        model.fit(smoother="kernel", bandwidth=0.02)
    advised = float(str(caught.value).split("A bandwidth of ")[1].split()[0])
    assert np.isfinite(model.fit(smoother="kernel", bandwidth=advised).fittedvalues).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ vc(x, by=u) + vc(z, by=v)", {"smoother": "kernel"}, "one index"),
        ("y ~ s(u)", {"smoother": "kernel"}, r"vc\(1, by=u\)"),
        (FORMULA, {"bandwidth": 0.2}, "does not apply to the spline"),
        (FORMULA, {"smoother": "kernel", "n_basis": 9}, "does not apply to the kernel"),
        (FORMULA, {"smoother": "kernel", "bandwidth": -1}, "positive distance"),
        (FORMULA, {"smoother": "kernel", "degree": 2}, "degree=2"),
        (FORMULA, {"smoother": "loess"}, "'spline', 'kernel'"),
        ("y ~ x", {"smoother": "kernel", "bandwidth": 1}, "no vc"),
    ],
)
def test_options_that_do_not_apply_are_refused(formula, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(formula, simulate()).fit(**options)

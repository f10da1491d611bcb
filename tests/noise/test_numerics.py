"""The noise layer against dense algebra, and against stored numbers from nlme and mgcv."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acf

import semivary as sv
from semivary.noise.serial import Correlation
from semivary.noise.serial_fit import SerialFit, SerialModel, _larger_forms
from semivary.noise.times import Times
from semivary.noise.variance import _likeness

DATA = pd.read_csv(REFERENCE / "noise_data.csv")
STORED = dict(list(pd.read_csv(REFERENCE / "noise_fits.csv").groupby("name")["value"]))


def constants(results):
    return np.concatenate([results.params, results.bse])


@pytest.mark.parametrize(
    ("name", "formula"), [("gls", "plain ~ x + z"), ("lme", "grouped ~ x + z + cluster(id)")]
)
def test_ar1_errors_with_gaps_equal_nlme(name, formula):
    results = sv.vcm(formula, DATA).fit(noise="ar1", time="t")
    close(results.noise.serial["ar1"], STORED[f"{name}_rho"].item(), 0.01)
    np.testing.assert_allclose(constants(results), STORED[name], rtol=0.01, atol=1e-3)


def test_a_stated_variance_is_near_nlmes():
    results = sv.vcm("uneven ~ x + z", DATA).fit(noise="independent", variance="z")
    np.testing.assert_allclose(constants(results), STORED["varexp"], rtol=0.02, atol=2e-3)


def test_curves_under_serial_errors_are_near_those_of_gamm():
    results = sv.vcm("serial ~ vc(x, by=t)", DATA).fit(spline="curvature")
    close(results.noise.serial["ar1"], STORED["gamm_rho"].item(), 0.03)
    close(results.fittedvalues[::15], STORED["gamm"], 0.03)


def test_curves_and_spread_are_near_those_of_gaulss():
    results = sv.vcm("spread ~ vc(x, by=t)", DATA).fit(noise="independent", variance="s(t) + z")
    close(results.fittedvalues[::15], STORED["gaulss"], 0.03)
    np.testing.assert_allclose(results.noise.variance[::15] ** 0.5, STORED["gaulss_sd"], rtol=0.15)


@pytest.mark.parametrize(
    ("correlation", "ar", "ma", "tolerance"),
    [
        (Correlation((0.7,)), [1, -0.7], [1], 1e-9),
        (Correlation((0.5, 0.3)), [1, -0.35, -0.3], [1], 1e-9),
        (Correlation((0.8,), ma=-0.4), [1, -0.8], [1, -0.4], 1e-4),
    ],
)
def test_the_filter_is_the_inverse_root_of_the_correlation(correlation, ar, ma, tolerance):
    order = np.random.default_rng(0).permutation(40)
    dense = linalg.toeplitz(arma_acf(ar, ma, 40))[np.ix_(order, order)]
    white = correlation.filter(Times.of(1.0 * order, None))
    close(white.matrix @ dense @ white.matrix.T.toarray(), np.eye(40), tolerance)
    close(white.logdet, np.linalg.slogdet(dense)[1], tolerance)


def test_irregular_series_are_filtered_apart():
    times, series = np.random.default_rng(0).uniform(0, 10, 30), np.arange(30) % 3
    line = Times.of(times, series)
    dense = 0.6 ** (np.abs(times[:, None] - times) / line.step) * (series[:, None] == series)
    white = Correlation((0.6,)).filter(line).matrix.toarray()
    close(white @ dense @ white.T, np.eye(30))


def test_many_patterns_of_lags_are_filtered_exactly():
    """Four visits each, so every row is predicted from all of its subject's earlier ones."""
    times, series = np.random.default_rng(0).uniform(0, 10, 800), np.arange(800) // 4
    line = Times.of(times, series)
    dense = 0.7 * 0.6 ** (np.abs(times[:, None] - times) / line.step) * (series[:, None] == series)
    np.fill_diagonal(dense, 1)
    white = Correlation((0.6,), share=0.7).filter(line).matrix
    close(white @ (white @ dense).T, np.eye(800))


def test_the_likelihood_is_that_of_the_dense_normal():
    results = sv.vcm("plain ~ x", DATA).fit(noise="ar1", time="t")
    dense = results.noise.serial["ar1"] ** np.abs(np.subtract.outer(*[DATA.t.to_numpy()] * 2))
    variance = results.resid @ np.linalg.solve(dense, results.resid) / len(DATA)
    close(results.llf, -(np.linalg.slogdet(2 * np.pi * variance * dense)[1] + len(DATA)) / 2)


@pytest.mark.parametrize("size", [2, 3, 8])
def test_the_likeness_of_squared_residuals_is_that_of_the_hat_matrix(size):
    shared = 2.0 * np.ones((size, size))
    hat = shared @ np.linalg.inv(shared + np.eye(size))
    correlation = (np.eye(size) - hat) / (1 - hat[0, 0])
    found = _likeness(np.zeros(size, dtype=int), hat.diagonal(), 1)
    close(found, [np.sum(correlation[0, 1:] ** 2)])


def test_a_lag_that_is_only_negatively_correlated_may_be_tried_as_a_season():
    errors = np.tile([1.0, 1, 1, -1, -1, -1], 2)
    model = SerialModel(Times.of(np.arange(12.0), None), errors, np.zeros((12, 0)), np.zeros(0))
    fit = SerialFit(Correlation(), (0.0, 0.0), 0.0, errors)
    assert [form.season for form, _ in _larger_forms(model, fit, 1.0)][-1] == 3

"""The default's standard errors and tests, against the equations of the manual written out."""

import numpy as np
import pytest
from helpers import close, simulate
from scipy import signal, stats

import semivary as sv
from semivary.inference.bands import critical_value
from semivary.inference.ladder import ladder_test
from semivary.inference.score import Score
from semivary.inference.tails import smallest_of_nested

AT = np.linspace(0.05, 0.95, 7)


class Dense:
    """A Gaussian fit's columns B and fitted prior covariance C, before any reparameterisation."""

    def __init__(self, data, **options):
        self.results = sv.vcm("y ~ vc(x + z, by=u)", data).fit(noise="independent", **options)
        fit, self.y = self.results._fit, data.y.to_numpy()
        layout, self.scale = fit.layout, fit.scale
        back = np.linalg.inv(layout.reparameterisation)
        self.columns = self.results._fitted.inference.matrix.dot(back)
        self.rows = layout.reader(AT, np.tile([0, 1.0, 0], (len(AT), 1))) @ back
        self.gram, self.size = self.columns.T @ self.columns, layout.bases[0].size
        self.shapes = np.arange(3 * self.size) % self.size > 0
        self.penalty = back.T @ np.diag(fit.penalty) @ back

    def widened(self, times, floor, last):
        """The penalty of `times` C, plus a line and wiggles of `floor` sampling variances."""
        prior = times * np.linalg.inv(self.penalty[np.ix_(self.shapes, self.shapes)])
        information = self.gram.diagonal().reshape(3, -1)
        added = np.repeat(floor / information[:, [1 + last]], self.size - 1, axis=1)
        added[:, 0] = floor / information[:, 1]
        penalty = np.zeros_like(self.penalty)
        penalty[np.ix_(self.shapes, self.shapes)] = np.linalg.inv(prior + np.diag(added.ravel()))
        return penalty

    def params(self, penalty):
        return np.linalg.solve(self.gram + penalty, self.columns.T @ self.y)

    def variances(self, meat, penalty, share=1.0):
        left = np.linalg.solve(self.gram + penalty, self.rows.T).T
        return np.sum(left @ (meat + share * self.scale * penalty) * left, axis=1)

    def hc3(self):
        hat = np.linalg.solve(self.gram + self.penalty, self.columns.T)
        leverage = np.sum(self.columns * hat.T, axis=1)
        deleted = (self.y - self.columns @ self.params(self.penalty)) / (1 - leverage)
        return (self.columns.T * deleted**2) @ self.columns


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_pointwise_errors_are_those_of_the_wider_prior_plus_the_shift(cov_type):
    dense = Dense(simulate(500), cov_type=cov_type)
    meat = dense.hc3() if cov_type == "HC1" else dense.scale * dense.gram
    shift = dense.rows @ (dense.params(dense.widened(6, 2, 2)) - dense.params(dense.penalty))
    variances = dense.variances(meat, dense.widened(1.5, 0.3, 1)) + shift**2
    band = dense.results.bands(AT, terms="x")
    close(band["estimate"], dense.rows @ dense.params(dense.penalty), 1e-6)
    close(band["se"], np.sqrt(variances), 1e-4)


def test_a_simultaneous_band_is_that_of_the_undersmoothed_fit():
    dense = Dense(simulate(500))
    penalty, results = dense.widened(4, 1, 4), dense.results
    centre = dense.rows @ dense.params(penalty)
    errors = np.sqrt(dense.variances(dense.scale * dense.gram, penalty, 0.3))
    band, pointwise = (results.bands(AT, terms="x", simultaneous=s) for s in (True, False))
    own = (band["upper"] > pointwise["upper"]) & (band["lower"] < pointwise["lower"])
    assert own.sum() >= 5
    close(((band["upper"] + band["lower"]) / 2)[own], centre[own], 1e-5)
    multiples = ((band["upper"] - centre) / errors)[own]
    assert np.ptp(multiples) < 1e-4 and 2.7 < multiples.mean() < 3.2


def test_the_critical_value_solves_the_tube_formula():
    value = float(critical_value(0.05, np.array(np.inf), 6.0))
    close(6 / np.pi * np.exp(-(value**2) / 2) + 2 * stats.norm.sf(value), 0.05, 1e-4)


def test_a_gap_adds_the_variance_of_a_walk_that_is_tied_at_its_ends():
    data = simulate(600).query("u < 0.3 or u > 0.7")
    results = sv.vcm("y ~ vc(1, by=u)", data).fit(noise="independent")
    inference, at = results._fitted.inference, np.array([0.5])
    start, end = data.u[data.u < 0.5].max(), data.u[data.u > 0.5].min()
    walk = results.scale * (0.5 - start) * (end - 0.5) / (end - start) / np.ptp(data.u)
    rows = results._fit.layout.reader(at, np.ones((1, 1)))
    found = inference.estimate(at, np.ones((1, 1))).variance
    close(found, (rows @ inference.covariance @ rows.T)[0] + walk)


def test_a_ladder_takes_its_best_rung_and_pays_for_the_others():
    found = ladder_test(np.array([1.0, 3, 0, 1]), np.eye(4), np.full(4, 30.0), [1, 2, 4], False)
    assert found.statistic == 5
    close(found.pvalue, smallest_of_nested(stats.f.sf(5, 2, 30), [1, 2, 4]))


def test_a_robust_rung_draws_together_eigenvalues_that_chance_would_part():
    found = ladder_test(np.array([2.0, 2]), np.diag([0.8, 1.2]), np.full(2, 5.0), [2], True)
    close(found.pvalue, stats.f.sf(4, 2, 20))


def test_tests_of_proportions_allow_for_the_degrees_of_freedom_spent():
    results = sv.vcm("y ~ vc(x, by=u)", simulate(family="binomial"), family="binomial").fit()
    close(results._fitted.inference.overfitting, 300 / (300 - results.edf))


def test_cluster_robust_errors_with_curves_are_cr2():
    data = simulate(400, cluster_sd=0.5, n_clusters=40)
    dense = Dense(data, cov_type="cluster", cov_kwds={"groups": "id"})
    residuals = dense.y - dense.columns @ dense.params(dense.penalty)
    meat = np.zeros_like(dense.gram)
    for rows in data.groupby("id").indices.values():
        own = dense.columns[rows]
        values, vectors = np.linalg.eigh(own @ np.linalg.solve(dense.gram + dense.penalty, own.T))
        score = own.T @ (vectors / np.sqrt(1 - values)) @ vectors.T @ residuals[rows]
        meat += np.outer(score, score)
    shift = dense.rows @ (dense.params(dense.widened(6, 2, 2)) - dense.params(dense.penalty))
    variances = dense.variances(meat, dense.widened(1.5, 0.3, 1)) + shift**2
    close(dense.results.bands(AT, terms="x")["se"], np.sqrt(variances), 2e-3)


def test_that_allowance_divides_the_statistic(monkeypatch):
    model = sv.vcm("y ~ vc(x, by=u)", simulate(family="binomial"), family="binomial")
    results = model.fit()
    expected = results.test_zero()["statistic"] * 300 / (300 - results.edf)
    monkeypatch.setattr(Score, "overfitting", 1.0)
    close(model.fit().test_zero()["statistic"], expected)


def test_robust_degrees_of_freedom_are_satterthwaites():
    inference = Dense(simulate(500), cov_type="HC1").results._fitted.inference
    loadings = inference.fit.inverse[:, :3]
    shares = inference.matrix.dot(loadings) ** 2
    close(inference.dof(loadings), shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0))


def test_serial_errors_get_newey_and_wests_sandwich_on_their_innovations():
    data, draws = simulate(300).assign(t=np.arange(300)), np.random.default_rng(1).normal(size=300)
    data["y"] += signal.lfilter([1], [1, -0.6], draws)
    results = sv.vcm("y ~ vc(x, by=u)", data).fit(time="t")
    inference, (rho,) = results._fitted.inference, results.noise.serial
    fit, lags = inference.fit, np.abs(np.subtract.outer(*[np.arange(300)] * 2))
    columns, root = inference.matrix.dot(np.eye(len(fit.params))), np.linalg.cholesky(rho**lags)
    leverage = np.sum(columns @ fit.gain * columns, axis=1)
    innovations = np.linalg.solve(root, results.resid) / (1 - leverage)
    bartlett = (1 - lags / (inference.spec.maxlags + 1)).clip(0)
    loadings = root.T @ columns @ fit.weighting.T
    close(
        inference.meat,
        loadings.T @ (np.outer(innovations, innovations) * bartlett) @ loadings,
        1e-3,
    )

    shares = (loadings @ fit.inverse[:, :3]) ** 2
    periods = shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0)
    estimated = 2 * (1 + rho) / (1 - rho) / 300
    close(
        inference.dof(fit.inverse[:, :3]), 1 / (bartlett[150] @ bartlett[150] / periods + estimated)
    )

"""A curve for each cluster: ``cluster(id, random=s(u))``."""

import numpy as np
import pandas as pd
import pytest
import real_terms
from helpers import assert_draws, close, same_fit
from real_terms import from_r
from scipy import optimize

import semivary as sv

CURVES = "cluster(id, random=s(u))"


def growth(clusters=25, rows=10, seed=0):
    rng, n = np.random.default_rng(seed), clusters * rows
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "idle"])
    data["id"], data["u"] = np.arange(n) // rows, rng.uniform(size=n)
    data["site"] = data.id % 5
    waves = np.cos(np.pi * np.outer(data.u, np.arange(4))) * [0.6, 0.5, 0.5, 0.25]
    data["own"] = np.sum(waves * rng.normal(size=(clusters, 4))[data.id], axis=1)
    data["eta"] = 2 * data.u**2 + np.sin(4 * data.u) * data.x + 0.5 * data.z + data.own
    data["y"], data["count"] = (
        data.eta + 0.3 * rng.normal(size=n),
        rng.poisson(np.exp(1 + data.eta / 2)),
    )
    return data


DATA = growth()
FORMULA = f"y ~ vc(x, by=u) + z + {CURVES}"


@pytest.fixture(scope="module")
def fit():
    return sv.vcm(FORMULA, DATA).fit()


def test_the_variances_minimise_a_plain_reml_criterion():
    data = DATA[:150].assign(y=DATA.y - DATA.eta + DATA.own + DATA.z)
    fit = sv.vcm(f"y ~ z + {CURVES}", data).fit(noise="independent")
    z, x, y = fit.design.rows.random, fit.design.rows.matrix, data.y.to_numpy()
    close(z[:, :2].T @ z / 150, np.eye(2, 10))
    close(np.sum(z[:, 2:] ** 2) / 150, 1)

    def covariance(p):
        root = np.diag([p[0], p[2], *[p[3]] * 8])
        root[1, 0] = p[1]
        return root @ root.T

    def criterion(p):
        own, both = z.reshape(15, 10, 10), np.column_stack([x, y]).reshape(15, 10, 3)
        v = own @ covariance(p) @ own.mT + p[4] ** 2 * np.eye(10)
        gram = np.sum(both.mT @ np.linalg.solve(v, both), axis=0)
        left = 1 / np.linalg.inv(gram)[-1, -1]
        return np.linalg.slogdet(v)[1].sum() + np.linalg.slogdet(gram[:-1, :-1])[1] + left

    best = optimize.minimize(criterion, [0.5, 0, 0.4, 0.4, 0.3]).x
    close(fit.cov_re, covariance(best), 1e-3)
    close(fit.scale, best[4] ** 2, 1e-3)
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (2 + 4))


def test_fertility_agrees_with_mgcv():
    data = real_terms.births()
    model = sv.vcm("fertility ~ vc(1, by=year) + cluster(country, random=s(year))", data)
    fit = model.fit(noise="independent", spline="curvature", n_basis=10)
    assert np.sqrt(np.mean((fit.fittedvalues[::7] - from_r("births fitted")) ** 2)) < 0.05
    band = fit.bands(np.arange(1960, 2011, 5))
    assert np.abs(band["estimate"] - from_r("births curve")).max() < 0.03
    close(band["se"], from_r("births se"), 0.25)


def test_curves_are_recovered_where_slopes_fall_short(fit):
    straight = sv.vcm("y ~ vc(x, by=u) + z + cluster(id, random=u)", DATA).fit()
    errors = [np.sqrt(np.mean((each.fittedvalues - DATA.eta) ** 2)) for each in (fit, straight)]
    assert errors[0] < 0.22 and errors[0] < 0.7 * errors[1]
    assert np.sqrt(fit.scale) == pytest.approx(0.3, rel=0.15)
    assert "id: s(u) bends" in str(fit.summary()) and "bend 2" not in str(fit.summary())


def test_a_difference_between_groups_is_kept_when_clusters_differ_far_more_than_rows():
    rng, time = np.random.default_rng(3), np.tile(np.linspace(0, 1, 8), 30)
    data = pd.DataFrame({"id": np.arange(240) // 8, "u": time})
    data["fed"], own = data.id % 2, rng.normal(size=(2, 30))[:, data.id]
    data["y"] = (2 + 1.5 * data.fed + own[0]) * time + 0.3 * own[1] * time**2
    data["y"] += 0.01 * rng.normal(size=240)
    fit = sv.vcm(f"y ~ vc(fed, by=u) + {CURVES}", data).fit()
    last = data[data.u == 1].groupby("fed").y.mean()
    assert fit.curves([1])["fed"].item() == pytest.approx(last[1] - last[0], rel=0.2)


def test_serial_errors_do_not_take_over_from_the_curves_unless_a_time_is_stated():
    data = real_terms.births().query("year % 4 == 0 and country < 'K'")
    formula = "fertility ~ s(year) + cluster(country, random=s(year))"
    fit = sv.vcm(formula, data).fit()
    assert fit.cov_type == "cluster" and "serial" not in str(fit.noise)
    assert fit.cov_re.iloc[-1, -1] > fit.scale
    assert "serial" in str(sv.vcm(formula, data).fit(time="year").noise)


def test_the_units_of_the_index_do_not_matter(fit):
    dated = DATA.assign(u=pd.Timestamp("2020-01-01") + pd.to_timedelta(1000 * DATA.u, "D"))
    other = sv.vcm(FORMULA, dated).fit(noise="independent")
    close(other.cov_re, fit.cov_re, 1e-3)
    close(other.predict(dated), fit.fittedvalues, 1e-3)


def test_the_plot_shows_the_predictions(fit):
    (panel,) = fit.plot_clusters([3]).axes
    assert_draws(panel, fit.predict(fit.grid("u")))
    assert_draws(panel, fit.predict(fit.grid("u", id=24)))
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["population", "3"]
    assert [each.get_title() for each in fit.plot_random_effects().axes] == [
        "Intercept",
        "s(u) line",
    ]
    with pytest.raises(sv.SemivaryError, match="no cluster 99"):
        fit.plot_clusters(99)


def test_a_new_cluster_has_the_variance_of_a_whole_curve(fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    loaded = sv.load(tmp_path / "fit.zip")
    same_fit(loaded, fit)
    new = growth(100, seed=1).assign(id=-1)
    new = new[new.u.between(0.01, 0.99)]
    frame = loaded.get_prediction(new).summary_frame()
    assert 0.88 < new.y.between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean() < 0.99
    close(loaded.predict(DATA), fit.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (FORMULA, "gaussian", {"smoother": "kernel"}),
        (FORMULA, "gaussian", {"cov_type": "cluster"}),
        (FORMULA + " + cluster(site)", "gaussian", {}),
        (FORMULA.replace("s(u)", "z + s(u, period=2)"), "gaussian", {}),
        ("count" + FORMULA[1:], "poisson", {}),
    ],
)
def test_curves_combine_with_other_options(formula, family, options):
    fit = sv.vcm(formula, DATA, family=family).fit(**options)
    assert fit.converged
    assert abs(fit.params["z"] - (0.25 if family == "poisson" else 0.5)) < 3 * fit.bse["z"] < 0.15
    assert fit.test_constant().loc["x", "pvalue"] < 0.001
    assert_draws(fit.plot_clusters().axes[0], fit.predict(fit.grid("u", id=0)))


def test_the_search_does_not_take_clusters_curves_for_a_varying_effect():
    data = DATA.assign(trait=np.random.default_rng(0).normal(size=25)[DATA.id])
    fit = sv.sparse_vcm(f"y ~ vc(x + z + idle + trait, by=u) + {CURVES}", data).fit()
    assert fit.selected_formula == FORMULA
    assert_draws(fit.plot_clusters().axes[0], fit.predict(fit.grid("u", id=0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sv.vcm("y ~ x + cluster(id, random=s(I(1.0 * (u > 0.5))))", DATA),
            "a slope serves",
        ),
        (lambda: sv.vcm("y ~ x + cluster(id, random=u + s(u))", DATA).fit(), "collinear with"),
        (lambda: sv.vcm(FORMULA, DATA).fit(smoother="kernel", bandwidth=0.3), "'adaptive'"),
        (lambda: sv.sparse_vcm(FORMULA, DATA).fit(method="cv"), "no random curves"),
        (lambda: sv.panel_vcam(f"y ~ vc(s(x), by=u) + {CURVES}", DATA), "no random curve"),
        (lambda: sv.subgroup_aplm(f"y ~ subgroup(s(x)) + {CURVES}", DATA), "no random curve"),
        (
            lambda: sv.vcm("y ~ x + cluster(id)", DATA).fit(noise="independent").plot_clusters(),
            "no random curves",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(call, message):
    with pytest.raises(sv.SemivaryError, match=message):
        call()

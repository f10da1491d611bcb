"""The default panel fit under ordinary noise: against dense algebra, and as a user meets it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import plain_panel as plain
import pytest
import scipy.linalg
from helpers import close
from matplotlib import pyplot
from scipy import stats

import semivary as sv
from semivary.formula.table import DataTable
from semivary.models.panel.stability import overlap
from semivary.replication.designs.panel import NOISY_FORMULA, make_noisy_panel
from semivary.replication.metrics import same_partition
from semivary.replication.studies.panel import Covid

LAGGED = "y ~ vc(lag(y), by=t) + cluster(unit, time=t)"


def fit(data, formula=NOISY_FORMULA, **options):
    model = {k: options.pop(k) for k in ("family", "weights", "offset", "exposure") if k in options}
    return sv.panel_vcam(formula, data, **model).fit(**options)


def small(kind, **options):
    return make_noisy_panel(kind, **{"n_units": 10, "n_times": 40, "seed": 1} | options)


def autoregression(n=12, times=40, slope=0.7):
    rng, y = np.random.default_rng(0), np.zeros((times, n))
    y[0] = rng.normal(size=n)
    for t in range(1, times):
        y[t] = slope * y[t - 1] + rng.normal(size=n)
    t, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "t": t, "y": y.ravel()})


@pytest.fixture(scope="module")
def everything():
    """Groups, gaps, weights, serial errors, shocks and own trends; some rows are kept back."""
    data, labels = small("serial", n_units=8, n_times=31)
    rng = np.random.default_rng(0)
    data["y"] += 0.6 * rng.normal(size=31)[data.t] + rng.normal(size=8)[data.unit] * data.t / 2
    data["w"] = rng.uniform(0.8, 1.3, len(data))
    held = (rng.random(len(data)) < 0.05) | (data.t == 30)
    found = fit(data[~held], weights="w", groups=dict(enumerate(labels)), n_basis=6)
    return found, data[held]


def test_the_posterior_is_that_of_the_mixed_model_written_out(everything):
    found, held = everything
    estimates, shrunk, coding = found._estimates, found._fit, found._coding
    noise, layout, panel, width = shrunk.noise, estimates.layout, estimates.panel, coding.y.width
    assert noise.shock and noise.own_trends and len(noise.correlation.values) == 1
    assert noise.variance is None
    held = held[held.t < 30]
    new = found._predictor.new_rows(DataTable(held), found._encode(held, True))
    extra = coding.code(new.rows, np.arange(len(held)), new.codes, None, new.time, new.weights)
    unit, time = np.r_[panel.unit, extra.unit], np.r_[panel.time, extra.time]
    own = np.vstack([estimates.fitter.own(rows, rows.unit) for rows in (panel, extra)])
    lags = noise.correlation.partial[0] ** np.abs(time[:, None] - time)
    errors = shrunk.scale * lags / np.sqrt(np.outer(*[np.r_[panel.weight, extra.weight]] * 2))
    among = own * noise.own[estimates.fitter.own.part] @ own.T
    whole = (unit[:, None] == unit) * (errors + among) + noise.shock * lags

    def mean(params):
        return np.concatenate([plain.mean(r, shrunk.bases, layout, params) for r in (panel, extra)])

    prior, n = np.zeros((layout.size, layout.size)), len(panel)
    for each, variances in zip(estimates.fitter.priors, shrunk.variances, strict=True):
        parent, departure = (np.diag(v[each.parts]) for v in variances)
        count, cells = len(each.columns), np.ix_(each.columns.ravel(), each.columns.ravel())
        shapes = np.kron(np.ones((count, count)), parent) + np.kron(np.eye(count), departure) * (
            count > 1
        )
        reader = np.kron(np.eye(count), each.reader)
        prior[cells] = reader.T @ np.linalg.inv(shapes) @ reader
    params, slopes = estimates.params, plain.jacobian(mean, estimates.params)
    anchors = np.array(
        [params * np.isin(range(layout.size), np.r_[layout.span(k)]) for k in shrunk.anchors]
    )
    free, precision = scipy.linalg.null_space(anchors), np.linalg.inv(whole[:n, :n])
    information = slopes[:n].T @ precision @ slopes[:n]
    inverse = free @ np.linalg.inv(free.T @ (information + prior) @ free) @ free.T
    residuals = panel.y - mean(params)[:n]
    gradient = slopes[:n].T @ precision @ residuals - prior @ params
    assert gradient @ inverse @ gradient < 0.2
    close(estimates.joint.leverage().sum(), n - found.df_resid, 1e-3)
    close(found.edf, np.trace(inverse @ information), 2e-3)
    close(
        found.llf, stats.multivariate_normal(cov=whole[:n, :n] * width**2).logpdf(residuals * width)
    )
    weights = whole[n:, :n] @ precision
    left = slopes[n:] - weights @ slopes[:n]
    variance = np.diag(whole[n:, n:] - weights @ whole[:n, n:] + left @ inverse @ left.T)
    predicted = found.get_prediction(held).summary_frame()
    close(predicted["mean"], coding.y.origin + width * (mean(params)[n:] + weights @ residuals))
    critical = stats.t.ppf(0.975, found.df_resid)
    close(predicted.obs_ci_upper - predicted["mean"], critical * width * np.sqrt(variance), 1e-3)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("iid", "no serial correlation, shocks or change in variance found"),
        ("serial", "serially correlated along t: AR(1)"),
        ("spread_in_covariate", "fold with x1"),
        ("spread_by_unit", "fold with unit"),
        ("outliers", "heavy tails"),
        ("shocks", "shocks common to each t"),
        ("own_trends", "units have their own trends"),
    ],
)
def test_the_noise_is_named_and_does_not_mislead_the_search(kind, words):
    data, labels = small(kind, n_units=12, n_times=50)
    found = fit(data)
    assert words in repr(found.noise) and found.converged
    assert found.noise.adopted == (kind not in ("iid", "outliers"))
    assert found.n_groups == (3, 2) and same_partition(found.groups.a_group[::2], labels)


def test_units_that_differ_in_a_few_periods_only_are_not_split():
    data = small("iid", groups=1)[0]
    data["y"] += 6 * data.x1 * (data.unit % 2) * (data.t < 4)
    assert fit(data).n_groups == (2, 2)
    with warnings.catch_warnings(action="ignore"):
        assert fit(data, noise="independent").n_groups != (2, 2)


def test_short_panels_are_pooled_and_say_so():
    found = fit(small("iid", n_units=30, n_times=8)[0])
    assert found.n_groups == (2, 2) and "too short to tell" in " ".join(
        str(found.summary()).split()
    )
    assert not found.check().loc["groups", "ok"]
    assert np.sqrt(found.scale) < 0.8 and not found.stability()["firm"].any()


def test_the_a_of_a_term_with_no_effect_stays_near_one():
    data = small("iid", groups=1)[0].assign(z=np.random.default_rng(5).normal(size=400))
    found = fit(data, NOISY_FORMULA.replace("s(x2)", "s(x2) + s(z)"), groups="pooled")
    assert np.abs(found.bands(terms="s(z)", by="t").estimate - 1).max() < 0.3
    zero, constant = found.test_zero().pvalue, found.test_constant().pvalue
    assert zero["s(z)"] > 0.01 and zero[["s(x1)", "s(x2)"]].max() < 1e-10
    assert constant["s(z)"] > 0.01 and constant[["Intercept", "s(x1)", "s(x2)"]].max() < 1e-3
    plainly = fit(data, groups="pooled", noise="independent")
    assert plainly.test_constant("s(x2)").pvalue.item() < 1e-3


def test_an_a_that_averages_zero_is_found_to_vary():
    data = small("iid", groups=1)[0].assign(z=np.random.default_rng(5).normal(size=400))
    data["y"] += np.cos(np.pi * data.t / 39) * data.z**2
    found = fit(data, NOISY_FORMULA.replace("s(x2)", "s(x2) + s(z)"), groups="pooled")
    assert max(found.test_zero().pvalue["s(z)"], found.test_constant().pvalue["s(z)"]) < 1e-6
    assert "averages nearly zero" in str(found.summary())


def test_groups_that_do_not_differ_are_drawn_together():
    data, given = small("iid", groups=1)[0], {i: i % 2 for i in range(10)}
    gaps = [
        np.ptp(
            fit(data, groups=given, noise=noise)
            .bands(terms="s(x2)", by="t")
            .estimate.values.reshape(2, -1),
            axis=0,
        ).mean()
        for noise in ("auto", "independent")
    ]
    assert gaps[0] < 0.7 * gaps[1]


def test_stability():
    data, _ = small("iid", n_units=6, n_times=50)
    found = fit(data)
    table = found.stability(n_resamples=2)
    assert found.n_groups == (3, 2) and table["firm"].all() and len(table) == 12
    close(
        overlap(np.array([[0, 0, 0, 1]]).T, np.array([[0, 0, 1, 1]]).T).ravel(),
        [2 / 3, 2 / 3, 1 / 4, 1 / 2],
    )
    with pytest.raises(sv.SemivaryError, match="were given"):
        fit(data, groups="pooled").stability()


@pytest.fixture(scope="module", params=["poisson", "negative_binomial"])
def counts(request):
    data, labels = small("counts")
    return request.param, data, labels, fit(data, family=request.param, exposure="exposure")


def test_counts_with_an_exposure(counts, tmp_path):
    family, data, labels, found = counts
    assert np.isnan(found.aic) == (family == "poisson") and found.check().loc["dispersion", "ok"]
    assert same_partition(found.groups.a_group[::2], labels) and found.n_groups == (3, 2)
    x = np.array([-1.0, 1.0])
    close(np.diff(found.bands(x, by="x2").estimate), np.sin(1), 0.1)
    assert found.noise.overdispersed if family == "poisson" else 0.015 < found._family.alpha < 0.04
    table = found.get_prediction(data).summary_frame()
    assert 0.93 < data.y.between(table.obs_ci_lower, table.obs_ci_upper).mean() < 0.995
    close(found.predict(data, exposure=2 * data.exposure), 2 * found.fittedvalues)
    found.save(tmp_path / "counts.zip")
    assert str(sv.load(tmp_path / "counts.zip").summary()) == str(found.summary())


def test_marginal_effects_are_the_slopes_of_the_predictions(counts):
    _, data, _, found = counts
    data = data[data.x1.between(data.x1.min(), data.x1.max(), "neither")]
    for effects in (True, False):
        ends = [
            found.predict(data.assign(x1=data.x1 + step), random_effects=effects)
            for step in (1e-5, -1e-5)
        ]
        slopes = found.get_margeff("all", random_effects=effects).margeff["x1"]
        close(slopes[data.index], np.subtract(*ends) / 2e-5, 1e-4)


def test_ratios_leave_the_multipliers_alone(counts):
    found = counts[-1]
    logs, ratios = found.bands(), found.bands(exponentiate=True)
    close(ratios.lower, logs.lower.where(logs.curve == "a", np.exp(logs.lower)))
    table = found.tidy(exponentiate=True)
    close(table["max"], ratios.groupby(["term", "curve", "group"], sort=False).estimate.max())
    close(table["pvalue"].dropna(), found.test_zero().pvalue)
    close(table["pvalue_constant"].dropna(), found.test_constant().pvalue)
    panel = found.plot("s(x2)", by="x2", exponentiate=True).axes[0]
    assert (panel.get_ylabel(), panel.get_yscale()) == ("rate ratio", "log")
    figure = found.plot_diagnostics(seed=np.random.default_rng(0))
    assert figure.axes[0].get_ylabel() == "quantile residual"


def test_a_marginal_effect_has_the_error_of_its_coefficient():
    data = small("iid", groups=1)[0].assign(z=np.arange(400) % 3)
    found = fit(data, "y ~ vc(s(x1) + x2, by=t) + z + cluster(unit, time=t)", groups="pooled")
    for at in ("overall", "mean"):
        table = found.get_margeff(at, atexog={"t": 10}).summary_frame()
        close(table.loc["z"].iloc[:2], [found.params["z"], found.bse["z"]])
    close(table.loc["x2"].iloc[:2], found.bands([10], terms="x2")[["estimate", "se"]].iloc[0], 1e-4)
    rises = found.regions("s(x1)", derivative=1, by="x1")
    assert (rises.sign == 1).all() and rises.start.min() < -0.5 and rises.end.max() > 0.5


@pytest.mark.filterwarnings("ignore:The units' residuals")
def test_checks_notice_correlation_that_the_fit_ignored():
    data = small("serial", groups=1)[0]
    learnt, plain = (fit(data, groups="pooled", noise=noise) for noise in ("auto", "independent"))
    assert learnt.check()["ok"].all() and not plain.check().loc["noise", "ok"]
    drawn = learnt.plot_diagnostics().axes[0].collections[0].get_offsets()[:, 1]
    assert abs(np.corrcoef(drawn[1:], drawn[:-1])[0, 1]) < 0.15 and 0.85 < drawn.std() < 1.05


def test_overdispersed_counts_warn_if_they_are_stated_to_be_independent():
    with pytest.warns(sv.SemivaryWarning, match="overdispersed"):
        fit(
            small("counts")[0],
            family="poisson",
            exposure="exposure",
            groups="pooled",
            noise="independent",
        )


def test_weights_and_offsets():
    data = small("iid", groups=1)[0].assign(w=np.tile([1, 9], 200))
    data["y"] += 1.4 * (data.w == 1) * np.random.default_rng(3).normal(size=400)
    found = fit(data, weights="w", groups="pooled")
    moved = fit(
        data.assign(w=100 * data.w, y=data.y + data.x1**2),
        weights="w",
        offset=data.x1**2,
        groups="pooled",
    )
    close(moved.resid, found.resid, 1e-4)
    close(moved.scale, 100 * found.scale, 1e-4)
    assert found.scale == pytest.approx(9 * 0.25, rel=0.2)
    widths = found.get_prediction(data.head(2)).conf_int(obs=True).diff(axis=1)[1]
    assert widths[0] > 2.5 * widths[1]


def test_forecasts_of_several_steps_follow_an_autoregression():
    data = autoregression()
    found = fit(data, LAGGED, groups="pooled")
    table = found.get_forecast(steps=6).summary_frame()
    assert table.index.names == ["unit", "t"] and table.loc[3].index.tolist() == [*range(40, 46)]
    future = table.index.to_frame(index=False)
    filled = pd.concat([data, future.assign(y=table["mean"].to_numpy())], ignore_index=True)
    with pytest.warns(sv.SemivaryWarning, match="t lies outside"):
        close(found.predict(filled).tail(72), table["mean"], 1e-6)
        close(found.curves([60])["estimate"], found.curves([39])["estimate"], 1e-12)
    slope = found.curves([39])["estimate"].iloc[1]
    expected = np.sqrt(found.scale * np.cumsum(slope ** (2 * np.arange(6))))
    half = (table.obs_ci_upper - table["mean"]).groupby("t").mean() / 1.96
    assert (expected < half).all() and (half < 1.12 * expected).all()


def test_a_transformed_response_dates_and_counts_are_forecast_too():
    data = autoregression(8, 30)
    data = data.assign(
        v=np.exp(data.y), day=pd.date_range("2020-01-31", periods=30, freq="ME")[data.t]
    )
    logged = fit(
        data, "np.log(v) ~ vc(lag(np.log(v)), by=t) + cluster(unit, time=t)", groups="pooled"
    )
    close(logged.forecast(steps=3), fit(data, LAGGED, groups="pooled").forecast(steps=3), 1e-4)
    data["n"] = np.random.default_rng(0).poisson(20 * np.exp(data.y / 3))
    formula = "n ~ vc(np.log1p(lag(n)), by=day) + cluster(unit, time=day)"
    table = fit(data, formula, family="negative_binomial").get_forecast(steps=4).summary_frame()
    assert table.loc[0].index[-1] == pd.Timestamp("2022-10-31")
    assert table["mean"].between(8, 45).all() and (table.obs_ci_lower >= 0).all()
    widths = ((table.obs_ci_upper - table.obs_ci_lower) / table["mean"]).groupby("day").mean()
    assert widths.iloc[-1] > 1.1 * widths.iloc[0]


def test_forecasts_use_the_serial_errors_and_do_not_run_away():
    data = small("serial", groups=1, n_units=20)[0]
    found, future = fit(data[data.t < 34], groups="pooled"), data[data.t >= 34]
    informed, blind = (
        found.forecast(rows) - future.y for rows in (future, future.drop(columns="y"))
    )
    assert np.mean(informed**2) < 0.75 * np.mean(blind**2)
    far = found.forecast(future.head(1).iloc[[0, 0]].assign(t=[200, 2000]).drop(columns="y"))
    assert abs(far.diff().iloc[1]) < 1e-3
    with pytest.raises(sv.SemivaryError, match="steps= needs a lagged formula"):
        found.forecast(steps=2)


def test_a_last_row_that_is_an_outlier_is_not_carried_forward():
    data = small("serial", groups=1)[0]
    data["y"] += 15 * ((data.unit == 0) & (data.t == 36)) + 15 * ((data.unit == 1) & (data.t == 37))
    found = fit(data[data.t < 37], groups="pooled")
    assert found.noise.serial["ar1"] > 0.5 and 36 in found.noise.outliers
    errors = data.y - found.forecast(data[data.t >= 37])
    assert abs(errors[37]) < 2.5 and abs(errors[40 + 38]) < 2.5


def test_the_noise_saves_and_the_rows_order_does_not_matter(everything, tmp_path):
    found, held = everything
    found.save(tmp_path / "panel.zip")
    expected = found.get_forecast(held).summary_frame()
    for copy in (sv.load(tmp_path / "panel.zip"), pickle.loads(pickle.dumps(found))):
        close(copy.get_forecast(held[::-1]).summary_frame()[::-1], expected, 1e-9)
        assert str(copy.summary()) == str(found.summary())
    assert max(map(len, str(found.summary()).splitlines())) <= 80
    assert found.noise.cluster_slopes[0] == "t" and found.noise.shocks.nunique() == 30
    close(found.noise.autocorrelation(1)["fitted"], found.noise.serial)


def test_derivatives_and_plots_on_given_axes(everything):
    found = everything[0]
    for by, at in (("t", 12.0), ("x1", 0.3)):
        ends = [found.curves([at + step], by=by)["estimate"].to_numpy() for step in (0.01, -0.01)]
        close(found.bands([at], by=by, derivative=1)["estimate"], np.subtract(*ends) / 0.02, 1e-3)
    figure, ax = pyplot.subplots()
    assert found.plot("s(x1)", by="x1", ax=ax, color="red") is figure
    assert [line.get_color() for line in ax.lines[-2:]] == ["red", "red"]
    with pytest.raises(sv.SemivaryError, match="5 panels, but ax holds 1"):
        found.plot(ax=ax)


def test_one_day_does_not_move_the_covid_curves_out_of_their_bands():
    covid = Covid.of(None)
    whole = fit(covid.data, covid.formula(), groups="pooled")
    shorter = fit(covid.data[covid.data.date < "2020-04-08"], covid.formula(), groups="pooled")
    one, other = (each.bands(["2020-04-01"]) for each in (whole, shorter))
    assert (other.lower < one.upper).all() and (one.lower < other.upper).all()
    assert "stand in for each other" in str(whole.summary())


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_many_short_units_with_even_errors_show_no_change_in_variance(family):
    rng, (unit, t) = np.random.default_rng(0), np.indices((600, 5)).reshape(2, -1)
    x, level = rng.normal(size=len(t)), rng.normal(size=600)[unit]
    counts = rng.poisson(np.exp(0.5 + 0.3 * x + 0.7 * level) * rng.gamma(3, 1 / 3, len(t)))
    y = x + 2 * level + rng.normal(size=len(t)) if family == "gaussian" else counts
    data = pd.DataFrame({"unit": unit, "t": t, "x": x, "y": y})
    found = fit(data, "y ~ vc(s(x), by=t) + cluster(unit, time=t)", family=family, groups="pooled")
    assert "-fold" not in str(found.noise)


@pytest.mark.parametrize("weight", [1.0, 3.0])
def test_equal_weights_change_nothing_under_independent_noise(weight):
    data = small("iid")[0].assign(w=weight)
    plain_fit, weighted = (fit(data, noise="independent", **w) for w in ({}, {"weights": "w"}))
    close(weighted.fittedvalues, plain_fit.fittedvalues)
    close(
        weighted.get_prediction(data).conf_int(obs=True),
        plain_fit.get_prediction(data).conf_int(obs=True),
    )

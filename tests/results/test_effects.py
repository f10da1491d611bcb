"""Marginal effects, grids and plots, against finite differences of the predictions."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from every_model import CASES, panel
from helpers import assert_draws, assert_draws_band, close, simulate
from matplotlib import pyplot

import semivary as sv

DATA = simulate(family="poisson", cluster_sd=0.3)
FORMULA = "y ~ vc(x + g, by=np.sqrt(u)) + z + I(z ** 2) + np.log(v)"


@cache
def counts(more="", **options):
    model = sv.vcm(FORMULA + more, DATA, family="poisson", exposure="w")
    return model.fit(noise="independent", cov_type="nonrobust", **options)


@cache
def plain():
    data = simulate().eval("x = x + 4")
    return sv.vcm("y ~ vc(x + x2, by=u) + z", data).fit(noise="independent"), data


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def differences(results, data, name, step=1e-7):
    """One-sided at the ends of the data, beyond which the curves are flat."""
    low, high = ((data[name] + h).clip(DATA[name].min(), DATA[name].max()) for h in (-step, step))
    ends = [results.predict(data.assign(**{name: values})) for values in (low, high)]
    return (ends[1] - ends[0]) / (high - low)


pytestmark = pytest.mark.filterwarnings("ignore:.*(outside the fitted range|overdispersed)")


@pytest.mark.parametrize(
    "more, options",
    [("", {}), (" + cluster(id)", {}), ("", {"smoother": "kernel", "bandwidth": 0.5})],
)
def test_effects_are_finite_differences_of_the_predictions(more, options):
    results = counts(more, **options)
    effects = results.get_margeff(dummy=True).margeff
    for name in ("x", "z", "v", "u"):
        close(effects[name], differences(results, DATA, name).mean(), 1e-3)
    step = results.predict(DATA.assign(g="c")) - results.predict(DATA.assign(g="a"))
    close(effects["g[T.c]"], step.mean())


def test_effects_at_chosen_values_and_in_each_row():
    results = counts()
    effects = results.get_margeff({"u": [0.2, 0.7], "g": "b"}).margeff
    close(effects["x", 0.7], differences(results, DATA.assign(u=0.7, g="b"), "x").mean(), 1e-5)
    close(results.get_margeff("all").margeff["z"], differences(results, DATA, "z"), 1e-5)


def test_standard_errors_equal_those_of_the_curves_and_their_slopes():
    results, data = plain()
    errors = results.get_margeff("mean", atexog={"u": 0.3}).margeff_se
    close(errors["x"], results.bands(0.3, terms="x")["se"][0], 1e-6)
    mean = {"Intercept": 1, "x": data.x.mean(), "x2": data.x2.mean()}
    close(errors["u"], results.bands(0.3, terms=mean, derivative=1)["se"][0], 1e-3)


def test_a_threshold_is_its_own_variable_and_a_jump_is_warned_of():
    data = simulate().assign(age=np.arange(300) % 9)
    results = sv.vcm("y ~ age + I(age >= 4)", data).fit()
    effects = results.get_margeff().margeff
    close(effects, results.params[effects.index])
    with pytest.warns(sv.SemivaryWarning, match="jumps"):
        sv.vcm("y ~ np.floor(age / 2)", data).fit().get_margeff()


def test_dates_lags_and_reference_levels():
    data = panel().assign(day=lambda d: pd.Timestamp("2021-03-01") + pd.to_timedelta(d.t, "D"))
    formula = "y ~ vc(x, by=day) + lag(y) + C(g, Treatment('b')) + cluster(id, time=t)"
    results = sv.vcm(formula, data).fit(noise="independent")
    effects = results.get_margeff("mean").margeff
    close(effects[results.params.index], results.params)
    rows = results.grid({"lag(y)": [0, 1]})
    close(results.predict(rows).diff()[1], results.params["lag(y)"])
    slopes = results.curves(rows["day"][:1], derivative=1).iloc[0]
    close(effects["day"], slopes["Intercept"] + rows["x"][0] * slopes["x"], 1e-3)


def test_a_grid_varies_some_columns_and_predicts_the_population():
    results = counts(" + cluster(id)")
    rows = results.grid("g", u=[0.2, 0.6])
    assert list(zip(rows.g, rows.u, strict=True))[:3] == [("a", 0.2), ("a", 0.6), ("b", 0.2)]
    close(rows[["x", "z"]].iloc[5], DATA[["x", "z"]].mean())
    assert results.grid()["g"].tolist() == DATA.g.mode().tolist()
    close(results.predict(rows), results.predict(rows, random_effects=False))


def test_saved_and_pickled_results_answer_the_same(tmp_path):
    data = DATA.assign(g=pd.Categorical(DATA.g), flag=DATA.x2 > 0, secret=1.0)
    results = sv.vcm("y ~ vc(g, by=np.sqrt(u)) + flag", data).fit(noise="independent")
    results.save(tmp_path / "model.zip")
    for other in (sv.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(results))):
        close(other.get_margeff().summary_frame(), results.get_margeff().summary_frame())
        assert other.grid("g", "flag").equals(results.grid("g", "flag"))
        assert "secret" not in other._columns


def test_data_changed_after_the_fit_is_never_used():
    data = simulate()
    results = sv.vcm("y ~ x + z", data).fit()
    mean = data.x.mean()
    data.loc[:, "x"] += 1
    try:
        close(results.grid()["x"][0], mean)
    except sv.SemivaryError as error:
        assert "changed since the fit" in str(error)


@pytest.mark.parametrize("name", ["sparse", "grouped", "panel", "subgroup"])
def test_every_model_answers(name):
    results = CASES[name].fit(panel())
    rows = results.grid("u")
    assert_draws(results.plot_prediction("u").axes[0], results.predict(exog=rows))
    assert set(results.tidy()["term"]) == set(results.structure.index)
    assert set(results.regions()["sign"]) == {-1, 1}
    assert results.check()["ok"]["fit"]
    assert "center(z)" in str(sv.side_by_side(results))


def test_the_baseline_is_the_prediction_at_average_covariates():
    results, _ = plain()
    figure = results.plot()
    band = results.get_prediction(results.grid("u")).summary_frame()
    names = {"mean": "estimate", "mean_ci_lower": "lower", "mean_ci_upper": "upper"}
    assert_draws_band(figure.axes[0], band.rename(columns=names))
    assert [panel.get_title() for panel in figure.axes] == [
        "baseline, at average covariates",
        "x varies with u",
        "x2: no clear change with u",
    ]
    assert_draws(results.plot(baseline=False).axes[0], results.curves()["Intercept"])


def test_the_baseline_holds_another_index_at_its_median():
    data = plain()[1]
    results = sv.vcm("y ~ vc(z, by=u) + vc(0 + x, by=v)", data).fit(noise="independent")
    expected = results.predict(results.grid("u", v=data.v.median()))
    assert_draws(results.plot("Intercept").axes[0], expected)


def test_plots_take_axes_and_style():
    results, _ = plain()
    figure, axes = pyplot.subplots(1, 2)
    assert results.plot("x", ax=axes[1], c="red", ls=":", derivative=1) is figure
    line = axes[1].lines[0]
    assert (line.get_color(), line.get_linestyle(), len(axes[0].lines)) == ("red", ":", 0)
    assert_draws_band(axes[1], results.bands(terms="x", derivative=1))
    with pytest.raises(sv.SemivaryError, match="3 panels, but ax holds 2"):
        results.plot(ax=axes)
    with pytest.raises(TypeError, match="'simultanous' is not an option"):
        results.plot(simultanous=True)


def test_partial_residuals_scatter_about_their_curve():
    results, data = plain()
    baseline, slope = results.plot(["Intercept", "x"], residuals=True).axes
    at, heights = baseline.collections[-1].get_offsets().T
    close(heights - np.interp(at, *baseline.lines[0].get_data()), results.resid, 1e-9)
    at, heights = slope.collections[-1].get_offsets().T
    gaps = heights - results.curves(np.asarray(at))["x"].to_numpy()
    assert abs(gaps.mean()) < 0.1 and 0.05 < gaps.std() < 2 * 0.5 / np.sqrt(len(data) / len(at))


def test_levels_are_overlaid_beside_their_differences():
    results = counts()
    figure = results.plot_differences()
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == list("abc")
    assert_draws_band(figure.axes[3], results.bands(terms="g[T.c] - g[T.b]"))


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda r: r.grid("uu"), "no column 'uu'. Did you mean 'u'"),
        (lambda r: r.grid("np.sqrt(u)"), "Name the column 'u'"),
        (lambda r: r.grid(x=[]), "at least one value"),
        (lambda r: r.get_margeff("zero"), "infinite"),
        (lambda r: r.get_margeff({"g": "d"}), "level 'd'"),
        (lambda r: r.get_margeff("all").margeff_se, "no standard errors"),
        (lambda r: r.plot_prediction("u", at={"x": [1, 2]}), "only as x or by"),
        (lambda r: r.plot_prediction("u", group=1), "without subgroups"),
        (lambda r: r.predict(DATA, exog=DATA), "another name"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(sv.SemivaryError, match=message):
        ask(counts())


@cache
def selected(model, **options):
    data = simulate().eval("x = x + 4").eval("y = y + 0.5 * x2")
    return model("y ~ vc(x + z + x2 + v, by=u)", data).fit(noise="independent", **options), data


def test_effects_and_slopes_allow_for_the_selection():
    results, data = selected(sv.sparse_vcm)
    assert list(results.structure["kind"]) == ["varying", "varying", "constant", "constant", "zero"]
    close(results.get_margeff().conf_int().loc[["z", "x2"]], results.conf_int())
    ours = results.get_margeff({"u": 0.05})
    naive = selected(sv.sparse_vcm, inference="conditional")[0].get_margeff({"u": 0.05})
    close(ours.margeff, naive.margeff)
    freed = sv.vcm("y ~ vc(x + z, by=u) + x2", data).fit(noise="independent").bands(0.05, terms="z")
    expected = np.hypot(freed["se"][0], freed["estimate"][0] - results.params["z"])
    close(ours.margeff_se["z"], expected, 0.02)
    assert expected > 1.1 * naive.margeff_se["z"]
    slopes = results.bands(terms=["z", "v"], derivative=1)
    assert (slopes["estimate"] == 0).all() and (slopes["upper"] > slopes["lower"]).all()


def test_a_member_of_a_constant_group_has_its_own_error():
    results = selected(sv.grouped_vcm)[0]
    tidy, effects = results.tidy().set_index("term"), results.get_margeff()
    assert tidy["estimate"]["z"] == tidy["estimate"]["x2"] == results.params.item()
    assert (tidy["se"][["z", "x2"]] > 1.2 * results.bse.item()).all()
    close(tidy["se"][["z", "x2"]], effects.margeff_se[["z", "x2"]], 0.01)


@pytest.mark.parametrize("model", [sv.sparse_vcm, sv.grouped_vcm])
def test_a_selected_baseline_is_as_certain_as_the_refits(model):
    results, data = selected(model)
    means = {"Intercept": 1, **data[["x", "z", "x2", "v"]].mean()}
    band = results.bands(terms=means)
    close(band["se"], selected(model, inference="conditional")[0].bands(terms=means)["se"], 0.1)
    panels = pyplot.subplots(1, 3)[1]
    results.plot(ax=panels, color="red")
    assert_draws_band(panels[0], band)


def test_an_index_whose_line_is_shrunk_has_at_least_a_lines_error():
    data = simulate()
    results = sv.vcm("y ~ vc(x, by=u) + z + s(v)", data).fit(noise="independent")
    line = sv.vcm("y ~ vc(x, by=u) + z + v", data).fit(noise="independent")
    assert results.get_margeff().margeff_se["v"] > line.bse["v"]

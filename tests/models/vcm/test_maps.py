"""Surfaces over a map or two indexes, from the formula to the plot."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from maps import PLACE, simulate_map
from matplotlib import pyplot
from scipy import signal

import semivary as sv
from semivary.cli.main import main
from semivary.formula.parse import parse

DATA = simulate_map()
SMALL = f"y ~ vc(x + z, by={PLACE}, n_basis=20)"
DEGREES = "y ~ vc(x, by=place(lon=a, lat=b), n_basis=15) + z"


@pytest.fixture(scope="module")
def fit():
    return sv.vcm(SMALL, DATA).fit()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(["place({},{})", "place(lat={1},lon={0})", "({},{})"]), st.integers(0, 2))
def test_an_index_has_one_name_however_it_is_spaced(spelling, spaces):
    index = spelling.replace(",", "," + " " * spaces).format("np.log(a)", "b")
    terms = parse(f"y ~ vc(0 + x, by={index}) + s({spelling.format('np.log(a)', 'b')})").terms
    assert terms[1].by == terms[2].argument == parse(f"y ~ s({terms[1].by})").terms[1].argument


def test_a_varying_slope_is_found_and_a_constant_one_is_not(fit):
    tests, band = fit.test_constant()["pvalue"], fit.bands(DATA, simultaneous=True, terms="x")
    assert tests["x"] < 1e-6 and tests["z"] > 0.05
    assert DATA["slope"].between(band["lower"], band["upper"]).all()
    assert np.std(fit.curves(DATA)["z"]) < 0.03 and band["estimate"].corr(DATA["slope"]) > 0.9
    close(band[["east", "north"]], DATA[["east", "north"]])
    pointwise = fit.bands(DATA, terms="x")
    assert (band["upper"] - band["lower"] > 1.3 * (pointwise["upper"] - pointwise["lower"])).all()


def test_surfaces_add_up_to_the_predictions_and_their_means(fit):
    curves = fit.curves(DATA).to_numpy()
    close(curves[:, 0] + np.sum(curves[:, 1:] * DATA[["x", "z"]], axis=1), fit.fittedvalues)
    close(fit.predict(DATA), fit.fittedvalues)
    close(fit.average()["estimate"], curves.mean(axis=0))
    at = [(0.3, 0.3), (0.7, 0.6)]
    change, covariance = fit.bands(at, terms="x", reference=at[0]), fit.cov_curves(at, terms="x")
    close(change["estimate"], fit.curves(at)["x"] - fit.curves(at[0])["x"].item())
    close(change["se"][1] ** 2, covariance.to_numpy() @ [-1, 1] @ [-1, 1])


def test_the_fit_is_penalised_least_squares(fit):
    spline, x = fit._fit, fit.design.rows.matrix
    layout, sites = spline.layout, DATA[["east", "north"]].to_numpy()
    columns = layout.reader(sites, x)
    wanted = np.linalg.solve(columns.T @ columns + np.diag(spline.penalty), columns.T @ DATA["y"])
    close(fit.fittedvalues, columns @ wanted)


@pytest.mark.parametrize("lattice", [False, True])
def test_turning_rescaling_and_shuffling_change_nothing(lattice):
    sites = np.argwhere(np.ones((13, 13))) / 12 if lattice else None
    data = simulate_map(170, shared=1.0, sites=sites)
    east, north = (data[["east", "north"]].to_numpy() @ [[600, 800], [-800, 600]] + 5e5).T
    moved = data.assign(east=east, north=north).sample(frac=1, random_state=0)
    first, second = (sv.vcm(SMALL, each).fit() for each in (data, moved))
    assert first.cov_type == "spatial"
    close(second.fittedvalues.sort_index(), first.fittedvalues, 1e-5)
    close(second.test_constant(), first.test_constant(), 1e-4)
    close(second.bands(moved.sort_index())["se"], first.bands(data)["se"], 1e-4)


def test_a_map_across_the_date_line_is_the_same_map_elsewhere():
    here = DATA.assign(a=20 * DATA["east"], b=50 + 10 * DATA["north"])
    there = here.assign(a=(here["a"] + 350) % 360 - 180)
    fits = [sv.vcm(DEGREES, each).fit() for each in (here, there)]
    close(fits[1].fittedvalues, fits[0].fittedvalues, 1e-5)
    assert np.ptp(fits[1].plot("x").axes[0].get_xlim()) < 25


def test_repeated_sites_count_once():
    data = simulate_map(sites=np.repeat(np.random.default_rng(1).random((40, 2)), 5, axis=0))
    found = sv.vcm(f"y ~ s({PLACE}) + x + z", data).fit()
    assert len(found.curves()) == 40 and found.params["z"] == pytest.approx(0.5, abs=0.15)


def test_a_feature_of_the_sites_is_fitted_and_flagged():
    data = simulate_map(sites=np.repeat(np.random.default_rng(1).random((40, 2)), 5, axis=0))
    data["height"] = np.repeat(data["w"][:40].to_numpy(), 5)
    found = sv.vcm(f"y ~ s({PLACE}) + x + height", data.assign(y=data["y"] + data["height"])).fit()
    assert abs(found.params["height"] - 1) < 2.5 * found.bse["height"] < 0.5
    assert not found.check().loc["concurvity", "ok"]


def test_far_points_get_a_warning_and_a_wider_band(fit):
    with pytest.warns(sv.SemivaryWarning, match=r"far from the data at 1 of .*\(3, 3\)"):
        errors = fit.bands([(0.5, 0.5), (3, 3)], terms="x")["se"]
    assert errors[1] > 5 * errors[0]
    assert fit.predict(DATA[:2].assign(east=[np.nan, 0.5])).isna().tolist() == [True, False]


def test_one_index_is_tested_given_the_other():
    data = simulate_map(400, 1).assign(
        day=lambda d: pd.to_datetime((900 * d["u"]).round(), unit="D")
    )
    data["y"] = np.sin(4 * data["east"]) * data["x"] + data["east"] * data["u"] * data["z"]
    data["y"] += 0.3 * data["w"]
    found = sv.vcm("y ~ vc(x + z, by=(east, day))", data).fit()
    tests = found.test_constant(by="day")["pvalue"]
    assert tests["x"] > 0.05 and tests["z"] < 1e-4
    assert found.test_constant("x", by="east")["pvalue"].item() < 1e-6
    assert found.curves((0.5, "1971-01-01")).index[0][1] == pd.Timestamp("1971-01-01")


def test_serial_errors_are_found_along_the_index_that_is_a_date():
    errors = signal.lfilter([1], [1, -0.8], DATA["w"])
    data = DATA.assign(y=DATA["mean"] + errors, day=pd.date_range("2001", periods=200))
    found = sv.vcm("y ~ vc(x, by=(east, day))", data[:-1]).fit()
    assert found.noise.time == "day" and found.noise.serial["ar1"] > 0.4
    assert np.isfinite(found.forecast(data[-1:].drop(columns="y")).item())


def test_nested_surfaces_are_compared():
    fits = [sv.vcm(f"y ~ vc({x}, by={PLACE}, n_basis=20)", DATA).fit() for x in ("x", "x + z")]
    assert sv.compare(*fits)["pvalue"].iloc[-1] < 1e-6
    fits[1] = sv.vcm(f"y ~ vc(x + z, by={PLACE})", DATA).fit()
    assert "a function for every row" in sv.compare(*fits)["note"].iloc[-1]


def test_a_search_keeps_a_surface_outside_it():
    found = sv.sparse_vcm("y ~ vc(0 + x + w, by=east) + s(north, u, period=(None, 1))", DATA).fit()
    assert found.selected_formula == "y ~ vc(0 + x, by=east) + s((north, u), period=(None, 1))"


def test_a_periodic_margin_joins_up():
    found = sv.vcm("y ~ s(east, north, period=(None, 1)) + x", DATA).fit()
    values = found.curves([(0.4, 0.0), (0.4, 1 - 1e-9), (0.4, 0.5)])["s(east, north)"]
    assert abs(values.iloc[0] - values.iloc[1]) < 1e-6 < abs(values.iloc[0] - values.iloc[2])


@pytest.mark.parametrize(
    "family",
    ["poisson", "binomial", "negative_binomial", "gamma", "t", "beta", "tweedie", "quantile(0.5)"],
)
def test_every_family_beside_clusters_and_a_curve(family):
    rng, mean = np.random.default_rng(2), np.exp(DATA["mean"] / 2)
    draws = {
        "binomial": rng.random(200) < 1 / (1 + np.exp(2 - 2 * DATA["mean"])),
        "beta": 1 / (1 + np.exp(-DATA["y"] / 2)),
        "gamma": rng.gamma(5, mean / 5),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(rng.gamma(5, mean / 5)),
        "tweedie": rng.gamma(rng.poisson(mean), 1.0),
    }
    formula = f"y ~ vc(x, by={PLACE}, n_basis=20) + s(u, n_basis=5) + z + cluster(id)"
    formula = formula.replace("(id)", "(id, random=0)") if "quantile" in family else formula
    found = sv.vcm(formula, DATA.assign(y=draws.get(family, DATA["y"])), family=family).fit()
    slopes = found.bands([(0.2, 0.2), (0.8, 0.8)], terms="x")
    assert found.converged and slopes["lower"][1] > 0 and slopes["estimate"].is_monotonic_increasing


@pytest.mark.parametrize("index", [PLACE, "(east, north)"])
@pytest.mark.parametrize("model", [sv.sparse_vcm, sv.grouped_vcm])
def test_the_searches_find_the_structure(model, index):
    found = model(f"y ~ vc(x + z + w, by={index})", simulate_map(150)).fit()
    assert found.structure["kind"].tolist() == ["varying", "varying", "constant", "zero"]


def test_a_selected_model_keeps_its_map():
    found = sv.sparse_vcm(f"w ~ vc(x + z, by={PLACE})", DATA[:80]).fit()
    assert found.selected_formula == f"w ~ 1 + {PLACE}"
    assert found.plot().axes[0].collections


@pytest.mark.parametrize("formula", [SMALL, f"y ~ x + {PLACE}", "y ~ s(east, u, period=(1, None))"])
def test_a_saved_model_is_the_same(formula, tmp_path):
    found = sv.vcm(formula, simulate_map(150, shared=1.0)).fit()
    found.save(tmp_path / "map.semivary")
    loaded = sv.load(tmp_path / "map.semivary")
    assert str(loaded.summary()) == str(found.summary())
    frames = (
        each.get_prediction(found._inputs.frame[:5]).summary_frame() for each in (loaded, found)
    )
    close(*frames)


def test_a_map_is_drawn_near_the_data_about_zero_on_the_users_axes():
    data = DATA[(DATA["east"] < 0.5) | (DATA["north"] < 0.4)]
    found, panel = sv.vcm(SMALL, data).fit(), pyplot.subplots()[1]
    panel.plot([0, 1, 1], [0, 0, 1])
    found.plot("x", ax=panel)
    mesh, dots = panel.collections
    corners, values = mesh.get_coordinates(), mesh.get_array()
    centres = np.asarray(corners[1:, 1:] + corners[:-1, :-1]) / 2
    assert values.mask[(centres > 0.8).all(axis=2)].all() and len(panel.lines) == 1
    close(values.compressed(), found.curves(centres[~values.mask])["x"])
    assert mesh.norm.vmin == -mesh.norm.vmax
    assert (found.bands(np.asarray(dots.get_offsets()), terms="x")["lower"] > 0).all()


def test_blocks_of_space_are_harder_to_predict_than_rows():
    data, formula = simulate_map(150, shared=1.5), f"y ~ vc(1, by={PLACE}) + x"
    scores = [
        sv.cross_validate((formula, {"noise": "independent"}), data, split=split, folds=2)["rmse"]
        for split in ("rows", "space")
    ]
    assert scores[1].item() > 1.1 * scores[0].item()
    assert sv.cross_validate("y ~ x", data, split="space", by=PLACE)["nobs"].item() == 150
    with pytest.raises(sv.SemivaryError, match="needs the map"):
        sv.cross_validate("y ~ x", data, split="space")


def test_the_command_writes_the_surfaces_and_a_report(tmp_path):
    DATA.to_csv(tmp_path / "map.csv", index=False)
    formula = f"y ~ vc(0 + x, by={PLACE}, n_basis=8) + z"
    outputs = ["--curves", str(tmp_path / "c.csv"), "--report", str(tmp_path / "r.html")]
    assert not main(["fit", str(tmp_path / "map.csv"), formula, *outputs])
    close(pd.read_csv(tmp_path / "c.csv")[["east", "north"]], DATA[["east", "north"]])
    assert "clearly positive at" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"a": 40 + DATA["east"], "b": -120 + DATA["north"]},
            r"swapped: write place\(lon=b, lat=a",
        ),
        ({"a": 4e5 + DATA["east"], "b": DATA["north"]}, "a lies outside -180 to 360"),
        ({"a": DATA["id"] % 3, "b": 1.0}, "at least 4 different sites"),
        ({"a": np.inf, "b": DATA["north"]}, "outside|infinite"),
    ],
)
def test_impossible_degrees_are_refused(columns, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(DEGREES, DATA.assign(**columns))


def test_suspect_coordinates_are_named():
    data = DATA.assign(a=-120 + 50 * DATA["east"], b=30 + 15 * DATA["north"])
    data.loc[7, ["a", "b"]] = 0
    with pytest.warns(sv.SemivaryWarning, match=r"is \(0, 0\) in row 7, far from the other"):
        sv.vcm(DEGREES, data)
    with pytest.warns(sv.SemivaryWarning, match=r"in row 3, far from the other"):
        sv.vcm(SMALL, DATA.assign(east=DATA["east"].mask(DATA.index == 3, -999)))
    named = DATA.assign(lon=DATA["east"], lat=DATA["north"])
    with pytest.warns(sv.SemivaryWarning, match=r"For degrees write place\(lon=lon, lat=lat\)"):
        sv.vcm("y ~ s(place(lat, lon))", named)
    with pytest.warns(sv.SemivaryWarning, match=r"For a map write place\(lon=lon, lat=lat\)"):
        sv.vcm("y ~ vc(x, by=lon*lat)", named)
    with pytest.warns(sv.SemivaryWarning, match="looks swapped"):
        sv.vcm("y ~ s(place(lon=lat, lat=lon))", named)


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (sv.vcm, SMALL, {"smoother": "kernel"}, "Use smoother='spline'"),
        (sv.vcm, SMALL, {"reweight": True}, "generalised least squares"),
        (sv.vcm, SMALL, {"extrapolate": "linear"}, "levels off"),
        (sv.vcm, f"y ~ x + {PLACE}", {"noise": "independent"}, "Leave one of them out"),
        (sv.vcm, "y ~ x", {"cov_type": "spatial"}, "needs the map"),
        (sv.vcm, f"y ~ x:{PLACE}", {}, r"write vc\(x, by=place"),
        (sv.vcm, "y ~ vc(x, by=(east, north, u))", {}, "two indexes"),
        (sv.vcm, "y ~ vc(x, by=place(east, lat=north))", {}, "for degrees"),
        (sv.vcm, "y ~ s(east, east)", {}, "twice"),
        (sv.vcm, "y ~ s(east, y)", {}, "is the response"),
        (sv.vcm, "y ~ s(east, u, period=1)", {}, r"period=\(24, None\)"),
        (sv.vcm, f"y ~ x + {PLACE} + instrument(x, using=w)", {}, "beside instrument"),
        (sv.sparse_vcm, SMALL, {"method": "scad"}, "Use method='search'"),
        (sv.grouped_vcm, SMALL, {"method": "hierarchical"}, "Use method='search'"),
        (sv.subgroup_aplm, f"y ~ subgroup(x) + cluster(id) + {PLACE}", {}, "takes no place"),
    ],
)
def test_what_does_not_apply_is_refused(model, formula, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        model(formula, DATA).fit(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.curves(derivative=1), "no one derivative"),
        (lambda fit: fit.curves([0.1, 0.2, 0.3]), "two values"),
        (lambda fit: fit.regions(), "no start and end"),
        (lambda fit: fit.average(between=(0, 1)), "between"),
        (lambda fit: fit.test_constant(by="east"), "all directions alike"),
        (lambda fit: fit.plot(residuals=True), "residuals"),
    ],
)
def test_what_a_surface_lacks_is_refused(fit, call, message):
    with pytest.raises(sv.SemivaryError, match=message):
        call(fit)


@pytest.mark.parametrize("index", [PLACE, "(east, north)"])
def test_a_covariate_of_the_site_is_estimated_where_rows_share_sites(index):
    rng = np.random.default_rng(0)
    data = simulate_map(sites=np.tile(rng.random((40, 2)), (6, 1)))
    data["height"] = np.tile(rng.normal(size=40), 6)
    data["y"] += 0.7 * data.height
    results = sv.vcm(f"y ~ vc(x, by={index}) + z + height", data).fit()
    assert results.bse["height"] < 0.1
    assert abs(results.params["height"] - 0.7) < 3 * results.bse["height"]

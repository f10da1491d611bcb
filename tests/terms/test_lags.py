"""``lags(x, 14)``: against R's dlnm, plain lags, and its invariances."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close
from hypothesis import given, settings
from hypothesis import strategies as st

import semivary as sv

DLNM = json.loads((ROOT / "tests" / "reference" / "lags.json").read_text())
TERM, TOTAL, TIME = "lags(x, 6)", "lags(x, 6)[cumulative]", "cluster(id, time=t)"
EFFECTS = 0.6 ** np.arange(7)


def series(seed=0, count=12, length=50):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.normal(size=count * length) for name in ("x", "z", "w", "y")})
    data["id"], data["t"] = np.divmod(data.index, length)
    data["y"] += np.convolve(data.x, EFFECTS)[: len(data)] + data.w * np.sin(data.t / 8)
    return data


DATA = series()
FIT = sv.vcm(f"y ~ {TERM} + vc(w, by=t) + {TIME}", DATA).fit()


@pytest.mark.parametrize("family", DLNM)
def test_unpenalised_it_equals_dlnm(family):
    data, term = sv.datasets.load("chicago").head(1500), "lags(ozone, 14, df=5)"
    model = sv.vcm(f"deaths ~ {term} + temperature + cluster(time=date)", data, family=family)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("semivary.models.vcm.fitting.warn", str)
        fit = model.fit(noise="independent")
    bands, theirs = fit.bands(by="lag"), DLNM[family]
    close(bands["estimate"], theirs["matfit"], 1e-4)
    close(bands["se"], theirs["matse"], 1e-4)
    close([fit.params[f"{term}[cumulative]"]], theirs["allfit"], 1e-4)
    close([fit.bse[f"{term}[cumulative]"]], theirs["allse"], 1e-4)


def test_the_curve_is_found_and_adds_up_to_the_cumulative_effect():
    curve = FIT.curves(by="lag")[TERM]
    assert curve.index.name == "lag" and curve.index.tolist() == list(range(7))
    assert np.abs(curve - EFFECTS).max() < 0.12
    assert curve.sum() == pytest.approx(FIT.params[TOTAL])
    covariance = FIT.cov_curves(range(7), terms=TERM).to_numpy()
    assert covariance.sum() == pytest.approx(FIT.bse[TOTAL] ** 2)
    assert FIT.average(TERM)["estimate"].item() == pytest.approx(curve.mean())
    assert FIT.test_zero().loc[TERM, "pvalue"] < 1e-6


def test_a_pulse_moves_the_predictions_by_the_curve():
    new = pd.DataFrame({"id": 0, "t": range(20), "w": 0.0, "x": 0.0})
    moved = FIT.predict(new.assign(x=1.0 * (new.t == 8))) - FIT.predict(new)
    assert moved[:6].isna().all()
    close(moved[6:], [0, 0, *FIT.curves(by="lag")[TERM], 0, 0, 0, 0, 0], 1e-9)


def test_no_lag_crosses_a_cluster_or_a_gap():
    assert FIT.nobs == 12 * 44
    assert sv.vcm(f"y ~ {TERM} + {TIME}", DATA.drop(index=20)).design.nobs == 12 * 44 - 7


@settings(max_examples=4)
@given(st.floats(1e-3, 1e3), st.floats(-100, 100), st.integers(0, 9))
def test_units_origin_and_row_order_change_nothing(scale, shift, seed):
    data = DATA.assign(x=scale * (DATA.x + shift)).sample(frac=1, random_state=seed)
    other = sv.vcm(FIT.design.formula, data).fit()
    columns = ["estimate", "se"]
    close(scale * other.bands(terms=TERM)[columns], FIT.bands(terms=TERM)[columns], 1e-4)


@pytest.mark.parametrize("rest", ["vc(w, by=t)", "w:np.sin(t / 8)"])
def test_sparse_vcm_drops_idle_lags_and_still_bounds_them(rest, tmp_path):
    fit = sv.sparse_vcm(f"y ~ {TERM} + lags(z, 6) + {rest} + {TIME}", DATA).fit()
    assert TERM in fit.selected_formula and "lags(z" not in fit.selected_formula
    assert fit.structure.loc[["lags(z, 6)", TERM], "kind"].tolist() == ["zero", "varying"]
    band = fit.bands(terms="lags(z, 6)")
    assert (band["estimate"] == 0).all() and band["se"].between(0.005, 0.1).all()
    assert fit.test_zero("lags(z, 6)")["pvalue"].item() > 0.01
    close(fit.bands(terms=TERM)["se"], FIT.bands(terms=TERM)["se"], 0.15)
    fit.save(tmp_path / "fit.zip")
    assert str(sv.load(tmp_path / "fit.zip").summary()) == str(fit.summary())
    with pytest.raises(sv.SemivaryError, match="Several terms have lags"):
        fit.curves(by="lag")


def test_a_forecast_reads_the_fitted_rows_for_its_lags():
    past, later = DATA[DATA.t < 45], DATA[DATA.t >= 45]
    fit = sv.vcm(f"y ~ {TERM} + {TIME}", past).fit(noise="independent")
    close(fit.forecast(later.drop(columns="y")), fit.predict(DATA)[later.index])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("lags(x)", "Write lags"),
        ("lags(x, -2)", "Write lags"),
        ("lags(x, 1)", r"Write x \+ lag\(x\)"),
        ("lags(x, 6, df=8)", "at most one for each lag"),
        ("lags(x, 6):z", "term of its own"),
        ("vc(lags(x, 6), by=t)", "term of its own"),
        ("s(lags(x, 6))", "term of its own"),
        ("np.log(lags(x, 6))", "term of its own"),
        ("lags(y, 6)", r"write lag\(y\)"),
        ("lags(x, 60)", "No rows are left"),
        ("lags(C(id), 3)", "lags"),
        ("lags(x, 6) + x", "collinear"),
        ("lags(x, 6) + lags(x, 4)", "collinear"),
    ],
)
def test_mistakes_are_named(right, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(f"y ~ {right} + {TIME}", DATA).fit()


def test_lags_that_start_later_survive_saving(tmp_path):
    fit = sv.vcm(f"y ~ x + lags(lag(x), 4) + lags(lag(y), 2) + {TIME}", DATA).fit()
    assert fit.nobs == 12 * 45 and fit.params["x"] == pytest.approx(1, abs=0.15)
    fit.save(tmp_path / "fit.zip")
    close(sv.load(tmp_path / "fit.zip").predict(DATA), fit.predict(DATA), 1e-12)


def test_what_does_not_apply_is_refused():
    with pytest.raises(sv.SemivaryError, match="order of the rows"):
        sv.vcm(f"y ~ {TERM}", DATA)
    with pytest.raises(sv.SemivaryError, match="lags 0 to 6"):
        FIT.bands([7], terms=TERM)
    with pytest.raises(sv.SemivaryError, match="no derivative"):
        FIT.bands(terms=TERM, derivative=1)
    with pytest.raises(sv.SemivaryError, match="would penalise"):
        sv.vcm(f"y ~ lags(x, 6, df=4) + {TIME}", DATA).fit(spline="curvature")

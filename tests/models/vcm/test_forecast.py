"""Forecasts, against statsmodels' state space filter and against closed forms."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from statsmodels.tsa.arima.model import ARIMA

import semivary as sv
from semivary.cli.main import main


@cache
def simulated(n=400, rho=0.8):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(n), "x": rng.normal(size=n), "id": np.arange(n) % 4})
    data["date"] = pd.date_range("1990-01-31", periods=n, freq="ME")
    errors = signal.lfilter([1], [1, -rho], rng.normal(size=n))
    return data.assign(y=2 + data["x"] + errors, count=rng.poisson(np.exp(3 + errors / 4)))


def state_space(fit, data):
    """The same model, at our estimates of its correlation."""
    model = ARIMA(data["y"], data[["x"]], order=(1, 0, 0))
    with model.fix_params({"ar.L1": fit.noise.serial["ar1"]}):
        return model.fit()


def test_ahead_one_step_and_gaps_equal_a_kalman_filter():
    data = simulated()
    fit = sv.vcm("y ~ x", data[:380]).fit(time="t", noise="ar1")
    theirs, new = state_space(fit, data[:380]), data[380:]
    ahead = fit.get_forecast(new.drop(columns="y")).summary_frame()
    expected = theirs.get_forecast(20, exog=new[["x"]]).summary_frame()
    assert ahead["mean"].to_numpy() == pytest.approx(expected["mean"].to_numpy(), abs=2e-3)
    widths = (ahead["obs_ci_upper"] - ahead["mean"]) / 1.96 / expected["mean_se"]
    assert widths.between(1, 1.03).all()  # ours include the error of the mean
    stepwise = theirs.apply(data["y"], data[["x"]]).fittedvalues[380:]
    assert fit.forecast(new).to_numpy() == pytest.approx(stepwise.to_numpy(), abs=0.03)

    holed = data.assign(y=data["y"].mask(data["t"].isin([50, 51, 52, 200])))
    fit = sv.vcm("y ~ x", holed).fit(time="t", noise="ar1")
    smoothed = state_space(fit, holed).predict(information_set="smoothed")[holed["y"].isna()]
    filled = fit.forecast(holed[holed["y"].isna()])
    assert filled.to_numpy() == pytest.approx(smoothed.to_numpy(), abs=2e-3)


def test_no_row_sees_its_own_response_or_a_later_one():
    data = simulated()
    fit = sv.vcm("y ~ vc(x, by=t)", data[:100]).fit()
    moved = data.assign(y=data["y"] + 50 * (data["t"] >= 330))
    before, after = (
        fit.forecast(each[100:].sample(frac=1, random_state=0)) for each in (data, moved)
    )
    assert before.sort_index()[:231].to_numpy() == pytest.approx(
        after.sort_index()[:231].to_numpy()
    )
    assert after[331] > before[331] + 20


def test_lagged_responses_follow_the_recursion(tmp_path, capsys):
    data = simulated()
    fit = sv.vcm("y ~ lag(y) + cluster(time=date)", data.assign(y=data["y"] - data["x"])).fit()
    (level, slope), found = fit.params, fit.get_forecast(steps=4).summary_frame()
    expected = [(data["y"] - data["x"]).iloc[-1]]
    for _ in range(4):
        expected.append(level + slope * expected[-1])
    assert found["mean"].to_numpy() == pytest.approx(expected[1:])
    sd = np.sqrt(fit.scale * np.cumsum(slope ** np.arange(0, 8, 2)))
    assert (found["obs_ci_upper"] - found["mean"]).to_numpy() == pytest.approx(1.96 * sd, rel=0.02)
    assert list(found.index) == list(pd.date_range("2023-05-31", periods=4, freq="ME"))

    fit.save(tmp_path / "fit.zip")
    assert sv.load(tmp_path / "fit.zip").forecast(steps=4).equals(fit.forecast(steps=4))
    main(["forecast", str(tmp_path / "fit.zip"), "--steps", "2"])
    assert capsys.readouterr().out.splitlines()[1].startswith("2023-05-31")


@pytest.mark.parametrize("model", [sv.vcm, sv.sparse_vcm])
@pytest.mark.filterwarnings("ignore:Cluster-robust errors from only 8")
def test_each_series_is_forecast_from_its_own_rows(model):
    data = simulated().assign(id=lambda d: d["t"] // 50, t=lambda d: d["t"] % 50)
    train, new = data[data["t"] < 45], data[data["t"] >= 45]
    fit = model("y ~ vc(x, by=t) + cluster(id, time=t)", train).fit()
    with warnings.catch_warnings(action="ignore"):
        plain = fit.predict(new)
    assert (new["y"] - fit.forecast(new)).std() < 0.8 * (new["y"] - plain).std()
    own = new[new["id"] == 3]
    assert fit.forecast(own).to_numpy() == pytest.approx(fit.forecast(new)[own.index].to_numpy())
    assert fit.forecast(own.assign(id=99)).notna().all()
    assert len(fit.plot_forecast(new).axes) == 8


@pytest.mark.parametrize(
    "terms", ["s(date)", "s(date) + np.log1p(lag(count)) + cluster(time=date)"]
)
def test_counts_have_whole_limits_that_widen(terms):
    fit = sv.vcm(f"count ~ {terms}", simulated(), family="poisson").fit()
    limits = fit.get_forecast(steps=6).conf_int(obs=True).to_numpy()
    assert (limits % 1 == 0).all() and 0 < np.ptp(limits[0]) < np.ptp(limits[-1])


def test_without_serial_errors_a_forecast_is_the_prediction():
    data = simulated(rho=0.0)
    fit, gap = sv.vcm("y ~ vc(x, by=t)", data.drop([7, 8])).fit(), data[7:9].drop(columns="y")
    pd.testing.assert_frame_equal(
        fit.get_forecast(gap).summary_frame(), fit.get_prediction(gap).summary_frame(), rtol=1e-4
    )


def test_cross_validation_scores_forecasts():
    options = {"models": "y ~ vc(x, by=t)", "data": simulated(), "folds": 2}
    for split in ("time", "rows"):
        plain, ahead = (
            sv.cross_validate(**options, split=split, forecast=k)["rmse"].item()
            for k in (False, True)
        )
        assert 0.7 < ahead < 1.2 < plain


def test_what_cannot_be_forecast_is_named():
    data = simulated()
    with pytest.raises(sv.SemivaryError, match="needs a column of times"):
        sv.vcm("y ~ s(x)", data.sample(frac=1, random_state=0)).fit().forecast(data)
    fit = sv.vcm("y ~ vc(x, by=t)", data).fit()
    with pytest.raises(sv.SemivaryError, match="new rows' x too"):
        fit.forecast(steps=2)
    with pytest.raises(sv.SemivaryError, match="either"):
        fit.forecast()
    uneven = sv.vcm("y ~ s(t)", data.assign(t=np.sqrt(data["t"]))).fit(time="t")
    assert "at the median gap" in str(uneven.noise)
    with pytest.raises(sv.SemivaryError, match="not evenly spaced"):
        uneven.forecast(steps=1)


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_a_share_is_forecast_for_its_trials():
    data = simulated().assign(trials=60, won=lambda d: d["count"].clip(upper=60))
    data = data.assign(share=data["won"] / 60, lost=60 - data["won"])
    fits = [
        sv.vcm(formula, data[:396], family="binomial", weights=weights).fit(time="t")
        for formula, weights in (("share ~ 1", "trials"), ("won + lost ~ 1", None))
    ]
    linear = sv.vcm("share ~ 1", data[:396]).fit(time="t")
    for results in fits:
        for asked in ({"steps": 3}, {"data": data[396:]}):
            found = results.get_forecast(**asked).summary_frame()
            np.testing.assert_allclose(found["mean"], linear.forecast(**asked), atol=0.01)
            assert (found["obs_ci_upper"] - found["obs_ci_lower"] < 0.6).all()


def test_a_forecast_allows_for_the_error_of_its_fixed_effect():
    data = simulated(200, 0.0).assign(id=np.arange(200) // 5, t=np.arange(200) % 5)
    options, new = {"cov_type": "nonrobust"}, {"id": [0, 7], "t": [5, 5], "x": [0.0, 1.0]}
    absorbed = sv.vcm("y ~ x + absorb(id) + cluster(id, time=t)", data).fit(**options)
    dummies = sv.vcm("y ~ x + C(id)", data).fit().get_prediction(new)
    np.testing.assert_allclose(absorbed.get_forecast(new).se_mean, dummies.se_mean, 1e-6)

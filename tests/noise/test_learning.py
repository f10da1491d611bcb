"""What the default fit finds in simulated noise, and what it does with it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_draws, close, same_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import semivary as sv
from semivary.cli.main import main

FORMULA = "y ~ vc(x + z, by=t)"


def series(rho=0.0, spread=0.0, n=300, seed=0):
    """x varies with t, and z and the intercept are constant."""
    rng = np.random.default_rng(seed)
    draws = np.sqrt(1 - rho**2) * rng.normal(size=(4, n + 50))
    x, z, idle, e = signal.lfilter([1], [1, -rho], draws)[:, 50:]
    data = pd.DataFrame({"t": np.arange(n), "x": x, "z": z, "idle": idle})
    data["mean"] = 1 + np.sin(2 * np.pi * data.t / n) * x + 0.5 * z
    return data.assign(y=data["mean"] + 0.7 * e * np.exp(spread * z))


def test_ideal_noise_leaves_the_fit_alone():
    model = sv.vcm(FORMULA, series())
    assert not model.fit().noise.adopted
    same_fit(model.fit(), model.fit(noise="independent"))


def test_serial_errors_do_not_pass_for_a_trend():
    model = sv.vcm(FORMULA, series(0.7))
    results = model.fit()
    assert 0.55 < results.noise.autocorrelation().loc[1, "fitted"] < 0.8
    assert results.test_constant().pvalue.Intercept > 0.01
    assert model.fit(noise="independent").test_constant().pvalue.Intercept < 1e-4
    assert "serially correlated along t" in str(results.summary())
    assert_draws(results.plot_diagnostics().axes[-1], results.noise.autocorrelation()["fitted"])


@pytest.mark.parametrize("noise", [{"rho": 0.7}, {"spread": 0.6}])
def test_the_search_sees_through_the_noise(noise):
    results = sv.sparse_vcm("y ~ vc(x + z + idle, by=t)", series(**noise, n=600)).fit()
    assert results.selected_formula == "y ~ vc(0 + x, by=t) + z"
    assert results.stability(n_resamples=2).loc["x", "varying"] == 1


def test_intervals_for_new_rows_follow_the_variance():
    results, new = sv.vcm(FORMULA, series(spread=0.6, n=1000)).fit(), series(0, 0.6, 1000, 1)
    assert results.noise.variance_terms == ["z"]
    limits = results.get_prediction(new).conf_int(obs=True)
    assert new.y.between(limits[0], limits[1]).groupby(new.z > 0.5).mean().between(0.9, 0.99).all()


def test_outliers_are_named_and_the_estimate_stays_the_mean():
    data = series()
    data.loc[[10, 100, 200], "y"] += 12
    results = sv.vcm(FORMULA, data).fit()
    assert list(results.noise.outliers) == [10, 100, 200]
    assert not results.noise.adopted
    assert abs(results.resid.mean()) < 1e-8


def mostly_small_counts(alpha, seed=0):
    """Simulated: most means are under 0.3, and the few large ones set the standard errors."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"u": rng.uniform(size=4000), "x": rng.normal(size=4000)})
    frailty = rng.gamma(1 / alpha, alpha, 4000) if alpha else 1
    return data.assign(y=rng.poisson(frailty * np.exp(-3 + 1.5 * data.x + data.u)))


def test_small_counts_do_not_hide_the_overdispersion_of_large_ones():
    def model(alpha):
        return sv.vcm("y ~ s(u) + x", mostly_small_counts(alpha), family="poisson")

    assert not model(0).fit().noise.overdispersed
    found = model(0.35).fit()
    assert "overdispersed in the larger counts" in str(found.noise)
    with pytest.warns(sv.SemivaryWarning, match="larger counts vary beyond.*cov_type='HC1'"):
        ignored = model(0.35).fit(noise="independent")
    assert found.bse["x"] > 1.15 * ignored.bse["x"]
    assert "more in the larger counts" in " ".join(str(ignored.check()).split())


def test_counts_get_their_overdispersion_and_its_correlation():
    data = series(0.8, n=500)
    data["y"] = np.random.default_rng(0).poisson(np.exp(1.5 + 0.6 * data.y))
    noise = sv.vcm(FORMULA, data, family="poisson").fit().noise
    assert noise.overdispersed
    assert noise.autocorrelation().loc[1, "fitted"] > 0.3


def test_subjects_own_curves_make_the_errors_cluster_robust():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(30), 10)
    data = pd.DataFrame({"id": ids, "arm": ids % 2, "u": rng.random(300)})
    data["y"] = rng.normal(size=30)[ids] * np.sin(np.pi * data.u) * 2 + 0.3 * rng.normal(size=300)
    results = sv.vcm("y ~ vc(arm, by=u) + cluster(id)", data).fit()
    assert (results.noise.cluster_slopes, results.cov_type) == (["u"], "cluster")


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([1e-4, 1e5]))
def test_neither_row_order_nor_units_matter(seed, unit):
    data = series(0.6, 0.5, 200)
    other = data.sample(frac=1, random_state=seed).assign(y=lambda rows: unit * rows.y)
    first, second = (sv.vcm(FORMULA, rows).fit() for rows in (data, other))
    close(second.curves() / unit, first.curves(), 1e-3)
    close(second.bands()["se"] / unit, first.bands()["se"], 1e-3)


def test_row_order_is_not_time_but_is_pointed_out():
    data = series(0.85).assign(u=np.random.default_rng(0).random(300))
    model = sv.vcm("y ~ vc(x, by=u) + z", data.assign(y=data.y - data["mean"]))
    with pytest.warns(sv.SemivaryWarning, match="pass time="):
        assert model.fit().noise.serial.empty
    assert not model.fit(time="t").noise.serial.empty


def test_a_model_with_no_curves_warns_and_equals_statsmodels():
    data = series(0.7)
    with pytest.warns(sv.SemivaryWarning, match="serially correlated along t"):
        results = sv.vcm("y ~ x + z", data).fit(time="t")
    close(results.bse, smf.ols("y ~ x + z", data).fit().bse)


def test_neither_cov_type_nor_the_noise_moves_what_is_promised():
    model = sv.vcm(FORMULA, series(0.7, 0.4))
    close(model.fit(cov_type="HC1").curves(), model.fit().curves())
    kernel = {"smoother": "kernel", "bandwidth": 60}
    close(model.fit(**kernel).curves(), model.fit(noise="independent", **kernel).curves())


def test_it_all_saves(tmp_path):
    data = series(0.7, 0.5)
    results = sv.vcm(FORMULA, data).fit(variance="z + s(t)")
    results.save(tmp_path / "model.zip")
    loaded = sv.load(tmp_path / "model.zip")
    assert str(loaded.summary()) == str(results.summary())
    close(*(each.get_prediction(data).summary_frame() for each in (loaded, results)))


def test_cross_validation_holds_out_blocks_under_serial_errors():
    data = series(0.9, n=200)
    blocks, rows = (
        sv.cross_validate({"m": FORMULA}, data, **split).deviance.m
        for split in ({}, {"split": "rows"})
    )
    assert blocks > 1.05 * rows


def test_the_command_takes_the_options(tmp_path, capsys):
    series(0.7, 0.5).to_csv(tmp_path / "rows.csv", index=False)
    main(["fit", str(tmp_path / "rows.csv"), FORMULA, "--noise", "ar1", "--variance", "z"])
    assert "AR(1)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "ar2"}, "noise.*ar2"),
        ({"noise": "ar1"}, "Pass time="),
        ({"noise": "independent", "time": "t"}, "time"),
        ({"time": "absent"}, "absent"),
        ({"variance": 3}, "must be a formula"),
        ({"variance": "vc(x, by=t)"}, "ordinary terms"),
        ({"variance": "1"}, "needs a term"),
        ({"variance": "z", "scale": 1.0}, "leave out scale"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm("y ~ vc(x, by=idle)", series()).fit(**options)


def visits(subjects, each, level, seed=0):
    """Short records: a level for each subject, and nothing else beside the curve."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(subjects), each)
    data = pd.DataFrame({"id": ids, "u": rng.random(len(ids)), "e": rng.normal(size=len(ids))})
    eta = np.sin(6 * data.u) / 2 + level * rng.normal(size=subjects)[ids]
    events = rng.logistic(size=len(ids)) < eta
    return data.assign(t=data.groupby("id").cumcount(), eta=eta, y=eta + data.e, event=events)


@pytest.mark.parametrize(
    ("subjects", "each", "level", "terms"),
    [
        (400, 3, 3, "cluster(id)"),  # the residuals of a subject are tied together
        (400, 3, 1, "cluster(id, random=0)"),
        (2000, 2, 1, "cluster(id)"),  # large errors pull their subject's fitted mean
        (3000, np.tile([1, 1, 6], 1000), 3, "cluster(id)"),  # lone rows' residuals are narrow
    ],
)
def test_short_records_with_even_errors_show_no_noise(subjects, each, level, terms):
    noise = sv.vcm(f"y ~ s(u) + {terms}", visits(subjects, each, level)).fit().noise
    assert str(noise) == "no change in variance found"


def test_short_records_still_show_a_variance_by_subject_or_by_the_mean():
    data = visits(400, 6, 1)
    own = np.exp(0.5 * np.random.default_rng(1).normal(size=400))[data.id]
    for spread, source in ((own, "id"), (np.exp(0.3 * data.eta), "the mean")):
        fit = sv.vcm("y ~ s(u) + cluster(id)", data.assign(y=data.eta + spread * data.e)).fit()
        assert f"-fold with {source}" in str(fit.noise)


def test_serial_errors_stand_in_for_no_subjects_level_of_events():
    data = visits(500, 4, 1.5).sample(frac=1, random_state=0)
    model = sv.vcm("event ~ s(u) + cluster(id, time=t)", data, family="binomial")
    close(model.fit().cov_re, model.fit(noise="independent").cov_re)


def test_events_that_persist_within_subjects_are_found():
    data, rng = visits(60, 20, 1), np.random.default_rng(1)
    slow = signal.lfilter([1], [1, -0.8], data.e.to_numpy().reshape(60, 20)).ravel()
    data["event"] = rng.logistic(size=len(data)) < data.eta + slow
    data = data.sample(frac=1, random_state=0)
    noise = sv.vcm("event ~ s(u) + cluster(id, time=t)", data, family="binomial").fit().noise
    assert noise.autocorrelation().loc[1, "fitted"] > 0.1


def test_a_noise_that_has_not_settled_still_gives_intervals_of_the_right_width(monkeypatch):
    monkeypatch.setattr("semivary.noise.learning._MOST_ROUNDS", 1)
    data = visits(400, 8, 0)
    shocks = np.random.default_rng(1).normal(size=(400, 50))
    slow = signal.lfilter([1], [1, -0.9], shocks)[:, -8:].ravel()
    data["y"] = data.eta + slow * np.exp(0.6 * data.u)
    fit = sv.vcm("y ~ s(u) + cluster(id, time=t)", data[data.id < 200]).fit()
    new = data.query("id >= 200 and 0.01 < u < 0.99")
    limits = fit.get_prediction(new).conf_int(obs=True)
    assert "-fold" in str(fit.noise)
    assert 0.92 < new.y.between(limits[0], limits[1]).mean() < 0.98

"""The shortcuts that long tables take give what the plain calculations give."""

import numpy as np
import pytest
from helpers import close, same_fit, simulate
from scipy import signal

import semivary as sv
from semivary import _threads
from semivary.inference import working
from semivary.inference.covariance import hac as newey_west
from semivary.inference.covariance.timeline import Timeline
from semivary.noise import learning, times
from semivary.noise.serial import Correlation
from semivary.noise.serial_fit import SerialModel
from semivary.solve import spline
from semivary.solve.matrix import lagged
from semivary.solve.matrix import products as matrix
from semivary.terms import spline as basis

pytestmark = pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")


def serial(n=2600, seed=0):
    """Simulated AR(1) errors in t, which has gaps, with the rows shuffled."""
    data = simulate(n, seed=seed).assign(t=np.arange(n) + np.arange(n) // 700 * 3)
    data["y"] += signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=n))
    return data.assign(pair=data.t // 2, id=np.arange(n) // 130).sample(frac=1, random_state=0)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(matrix, "_DENSE_CELLS", 0)
    monkeypatch.setattr(matrix, "_KEPT_CELLS", 0)
    monkeypatch.setattr(matrix, "_BLOCK_CELLS", 0)


def whole_matrix(inference):
    rows = inference.matrix.dot(np.eye(inference.fit.layout.size))
    return np.sqrt(inference.linear.weights)[:, None] * rows


def hac(**keywords):
    return {"cov_type": "HAC", "cov_kwds": {"prewhiten": False, **keywords}}


@pytest.mark.parametrize(
    "terms, options",
    [
        ("vc(x, by=u)", {"cov_type": "HC1", "noise": "independent"}),
        ("vc(x, by=u) + cluster(id, random=0)", {"time": "t", "noise": "ar1"}),
        ("vc(x, by=t)", {"noise": "ar1", **hac(maxlags=6)}),
        ("vc(x, by=u) + s(v)", {"time": "t", "noise": "ar1", **hac(maxlags=7)}),
        ("vc(x, by=u, period=1) + s(v)", {"time": "t", "noise": "ar1", **hac(maxlags=1)}),
        ("vc(x, by=u, period=1)", {"noise": "independent", **hac(maxlags=2, time="pair")}),
        ("vc(x, by=t) + cluster(id, random=0)", {"noise": "ar1", **hac(maxlags=0)}),
    ],
)
@pytest.mark.parametrize("in_order", [False, True])
def test_the_covariance_of_the_score_is_b_omega_b(terms, options, in_order, small_blocks):
    data = serial().sort_values("t") if in_order else serial()
    inference = sv.vcm(f"y ~ {terms} + z", data, weights="w").fit(**options)._fitted.inference
    rows = whole_matrix(inference)
    close(inference.meat, rows.T @ inference.errors.apply(rows), 1e-10)
    close(inference.information, rows.T @ rows, 1e-10)


@pytest.mark.parametrize("options", [{"time": "t"}, {"noise": "independent", "cov_type": "HC1"}])
def test_a_kept_gram_matrix_and_threads_change_nothing(options, small_blocks, monkeypatch):
    model = sv.vcm("y ~ vc(x, by=u) + z", serial().eval("y = y + 1000"))
    plain = model.fit(**options)
    plain.summary()
    monkeypatch.setattr(spline, "_MANY_ROWS", 0)
    token = _threads._SPARED.set(2)
    try:
        quick = model.fit(**options)
        assert quick._fit.gram is not None and plain._fit.gram is None
        same_fit(quick, plain)
    finally:
        _threads._SPARED.reset(token)


@pytest.mark.parametrize(
    "options", [{"time": "t", "reweight": True}, {"noise": "independent", "cov_type": "HC1"}]
)
def test_sampled_degrees_of_freedom_notice_an_effect_that_rests_on_few_rows(options, monkeypatch):
    data = serial(12_000).eval("rare = 1.0 * (t % 2000 == 7)")
    model = sv.vcm("y ~ vc(x, by=u) + z + rare", data)
    exact = model.fit(**options)._fitted.constants.dof
    monkeypatch.setattr(working, "_SAMPLED_ROWS", 1000)
    sampled = model.fit(**options)._fitted.constants.dof
    assert exact[1] < 15 and sampled[1] == pytest.approx(exact[1], rel=0.05)
    assert sampled[0] != exact[0] and sampled[0] == pytest.approx(exact[0], rel=0.25)


@pytest.mark.parametrize("terms", ["vc(x, by=t)", "vc(x, by=u, period=1) + s(v)"])
@pytest.mark.parametrize("options", [{"time": "t"}, {"noise": "independent", "cov_type": "HC1"}])
def test_every_large_leverage_is_exact_and_the_rest_add_up(terms, options, small_blocks):
    data = serial().eval("rare = 1.0 * (t % 500 == 7)")
    inference = sv.vcm(f"y ~ {terms} + rare", data, weights="w").fit(**options)._fitted.inference
    rows, inverse = whole_matrix(inference), inference.fit.inverse
    exact, weights = np.sum(rows @ inverse * rows, axis=1), inference.linear.weights
    splines = inference.fit.layout.to_splines
    bounds = weights * inference.matrix._bounds(splines @ inverse @ splines.T) ** 2
    assert (bounds >= exact * (1 - 1e-9)).all() and np.median(bounds / exact) < 30

    small = np.quantile(bounds, 0.9)
    rough, large = inference.matrix.leverages(inverse, weights, exact.sum(), small), bounds > small
    close(rough[large], exact[large], 1e-9)
    assert large[exact.argmax()] and rough[~large].max() <= small
    assert rough.sum() == pytest.approx(exact.sum()) and not np.allclose(rough, exact)


def test_a_long_series_adds_its_scores_by_runs_that_do_not_overlap(monkeypatch):
    model = sv.vcm("y ~ vc(x, by=u) + z", serial(12_000))
    options = {"time": "t", "reweight": True}
    errors = model.fit(**options).bse["z"]
    monkeypatch.setattr(working, "_SAMPLED_ROWS", 1000)
    overlapping = model.fit(**options)._fitted.constants.dof[0]
    monkeypatch.setattr(newey_west, "_MANY_RUNS", 1000)
    results = model.fit(**options)
    inference = results._fitted.inference
    scores = whole_matrix(inference) * inference.errors.innovations[:, None]
    runs = (model.design.column("t", "t").rank().to_numpy() - 1) // (inference.spec.maxlags + 1)
    totals = np.array([scores[runs == run].sum(axis=0) for run in np.unique(runs)])
    close(inference.meat, totals.T @ totals, 1e-10)
    assert results.bse["z"] == pytest.approx(errors, rel=0.04)
    # Runs that do not overlap make an estimate of a variance up to half as variable again.
    noise = (
        1 / np.array([results._fitted.constants.dof[0], overlapping])
        - inference.spec.extra_inverse_dof
    )
    span = inference.spec.maxlags + 1
    assert noise[0] / noise[1] == pytest.approx(3 * span**2 / (2 * span**2 + 1))


def test_runs_overlap_where_a_short_event_could_lie_within_one(monkeypatch):
    data = serial(12_000).eval("event = 1.0 * (t // 2 == 3000)")
    model = sv.vcm("y ~ vc(x, by=u) + event", data)
    overlapping = model.fit(time="t").bse
    monkeypatch.setattr(newey_west, "_MANY_RUNS", 1000)
    close(model.fit(time="t").bse, overlapping, 1e-12)


def test_the_noise_is_not_learnt_again_from_residuals_that_have_not_moved(monkeypatch):
    model, rounds = sv.vcm("y ~ vc(x, by=u) + z", serial(60_000)), []
    update = learning.Learner.update
    monkeypatch.setattr(learning.Learner, "update", lambda *a: rounds.append(1) or update(*a))
    monkeypatch.setattr(learning, "_UNMOVED", 0.02)
    once = model.fit(time="t")
    assert len(rounds) == 1
    monkeypatch.setattr(learning, "_UNMOVED", 0)
    same_fit(once, model.fit(time="t"))
    assert len(rounds) == 3


FORMS = [Correlation((0.7,)), Correlation((0.9, -0.4, 0.2)), Correlation((0.8,), ma=-0.3)]


@pytest.fixture
def steady(monkeypatch):
    """Three series in time order, with gaps, which count as seldom broken."""
    monkeypatch.setattr(times, "_STEADY_RUN", 10)
    data = serial(5000).sort_values("t")
    return data, times.Times.of(data.t.to_numpy(float), np.arange(len(data)) // 1900)


@pytest.mark.parametrize("form", FORMS[:2])
def test_a_steady_filter_is_its_matrix(form, steady):
    filter, values = form.filter(steady[1]), steady[0].y.to_numpy()
    assert filter.steady is not None
    close(filter(values), filter.matrix @ values, 1e-12)
    close(filter.bound(np.abs(values)), abs(filter.matrix.copy()) @ np.abs(values), 1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "terms, by_lags",
    [
        ("vc(x, by=t) + z", False),
        ("vc(x, by=u) + z", True),
        ("vc(x, by=u, period=1)", True),
        ("vc(x, by=t, period=900)", True),
        ("vc(x + z, by=pair)", True),
        ("vc(x, by=t) + s(v)", False),
    ],
)
def test_products_under_a_steady_filter(form, terms, by_lags, steady, small_blocks):
    results = sv.vcm(f"y ~ {terms}", steady[0]).fit(noise="independent", n_basis=12)
    plain, filter = results._fitted.inference.matrix, form.filter(steady[1])
    filtered, y = matrix.FilteredMatrix(plain, filter), steady[0].y.to_numpy()
    assert lagged.suits(plain._bucketing, filter) == (by_lags and form.ma is None)
    rows = np.column_stack([filter.matrix @ plain.dot(np.eye(plain.layout.size)), y])
    close(filtered.gram(np.broadcast_to(1.0, len(y)), y), rows.T @ rows, 1e-10)
    line = Timeline(np.arange(len(y)))
    totals = np.add.reduceat(rows[:, :-1] * y[:, None], np.arange(0, len(y), 7))
    close(filtered.moving_gram(line.adder(y, 7), 1), totals.T @ totals, 1e-10)


def test_lags_that_would_cancel_each_other_are_not_added_up(steady, small_blocks):
    results = sv.vcm("y ~ vc(x, by=u)", steady[0]).fit(noise="independent")
    bucketing = results._fitted.inference.matrix._bucketing
    assert lagged.suits(bucketing, Correlation((0.995,)).filter(steady[1]))
    assert not lagged.suits(bucketing, Correlation((0.995, 0.995)).filter(steady[1]))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("uneven", [False, True])
def test_the_serial_criterion_from_sums_by_pattern(form, uneven):
    data = serial()
    laid = times.Times.of(data.t.to_numpy(float), data.id.to_numpy())
    y, scales = data.y.to_numpy(), data.w.to_numpy() if uneven else None
    model = SerialModel(laid, y, np.zeros((len(y), 0)), np.zeros(0), scales=scales)
    assert model._is_bare(form)
    assert model._bare_criterion(form) == pytest.approx(model.solve(form, (0, 0))[0], rel=1e-12)


def test_work_in_threads_keeps_its_order_and_its_errors():
    token = _threads._SPARED.set(3)
    try:
        assert list(_threads.in_threads(lambda k: k * k, range(20))) == [k * k for k in range(20)]
        with pytest.raises(ZeroDivisionError):
            list(_threads.in_threads(lambda k: 1 / (k - 5), range(20)))
    finally:
        _threads._SPARED.reset(token)


@pytest.mark.parametrize("far", [0, 3, 50])
def test_a_chasm_is_found_among_many_steps(far):
    steps = np.append(np.random.default_rng(0).exponential(size=1000) / 1000, far)
    assert (basis._longest_step(steps) < steps.max()) == (far > 0)

"""The shortcuts that long tables take give what the plain calculations give."""

import numpy as np
import pytest
from helpers import close, same_fit, simulate
from scipy import signal

import semivary as sv
from semivary import _threads
from semivary.inference import score
from semivary.smoothing import basis, matrix, spline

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


def hac(**keywords):
    return {"cov_type": "HAC", "cov_kwds": {"prewhiten": False, **keywords}}


@pytest.mark.parametrize(
    "terms, options",
    [
        ("vc(x, by=u)", {"cov_type": "HC1", "noise": "independent"}),
        ("vc(x, by=u) + cluster(id, random=0)", {"time": "t", "noise": "ar1"}),
        ("vc(x, by=t)", {"noise": "ar1", **hac(maxlags=6)}),
        ("vc(x, by=u) + s(v)", {"time": "t", "noise": "ar1", **hac(maxlags=7)}),
        ("vc(x, by=u, period=1)", {"noise": "independent", **hac(maxlags=2, time="pair")}),
        ("vc(x, by=t) + cluster(id, random=0)", {"noise": "ar1", **hac(maxlags=0)}),
    ],
)
def test_the_covariance_of_the_score_is_b_omega_b(terms, options, small_blocks):
    results = sv.vcm(f"y ~ {terms} + z", serial(), weights="w").fit(**options)
    inference = results._fitted.inference
    size = inference.fit.layout.size
    rows = np.sqrt(inference.linear.weights)[:, None] * inference.matrix.dot(np.eye(size))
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


@pytest.mark.parametrize("options", [{"time": "t"}, {"noise": "independent", "cov_type": "HC1"}])
def test_sampled_degrees_of_freedom_notice_an_effect_that_rests_on_few_rows(options, monkeypatch):
    data = serial(12_000).eval("rare = 1.0 * (t % 2000 == 7)")
    model = sv.vcm("y ~ vc(x, by=u) + z + rare", data)
    exact = model.fit(**options)._fitted.constants.dof
    monkeypatch.setattr(score, "_SAMPLED_ROWS", 2000)
    sampled = model.fit(**options)._fitted.constants.dof
    assert exact[1] < 15 and sampled[1] == pytest.approx(exact[1], rel=0.05)
    assert sampled[0] != exact[0] and sampled[0] == pytest.approx(exact[0], rel=0.25)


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

"""Threads, workers, small machines and formulas past any reasonable size."""

import threading

import joblib
import numpy as np
import pytest
from every_model import CASES
from helpers import simulate
from threadpoolctl import threadpool_info, threadpool_limits

import semivary as sv
from semivary import _arrays, _threads
from semivary.inference.resampling import resample


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def set_blas_threads(count):
    """From a thread that ends, since threadpoolctl lets only one live thread set the limit."""
    thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
    thread.start()
    thread.join()


def test_blas_gets_its_threads_back_when_the_first_fit_in_is_the_first_out():
    inside, leave, seen = threading.Semaphore(0), [threading.Event(), threading.Event()], []

    def fit(event):
        with _threads.one_thread():
            seen.append(blas_threads())
            inside.release()
            event.wait(30)

    before = max(blas_threads())
    set_blas_threads(2)
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no limit for the whole process")
    try:
        threads = [threading.Thread(target=fit, args=(event,)) for event in leave]
        for thread in threads:
            thread.start()
            inside.acquire(timeout=30)
        for event, thread in zip(leave, threads, strict=True):
            event.set()
            thread.join()
        assert seen == [{1}, {1}] and blas_threads() == {2}
    finally:
        set_blas_threads(before)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
def test_subsamples_do_not_depend_on_the_back_end(backend):
    options = dict(units=np.arange(50), n_resamples=4, seed=0, progress=False)
    expected = resample(np.sum, n_jobs=1, **options)
    with joblib.parallel_config(backend=backend):
        assert resample(np.sum, n_jobs=2, **options) == expected


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("vc(C(id), by=u)", r"C\(id\) has 2,000 levels. A curve .* 3 GB .*cluster\(id\)"),
        ("vc(x:C(id), by=u)", r"cluster\(id, random=x\)"),
        ("C(id):C(w)", r"C\(id\):C\(w\) has 6,000 levels"),
    ],
)
def test_an_id_as_a_factor_is_refused_before_it_is_coded(term, message, monkeypatch):
    monkeypatch.setattr(_arrays, "_installed_memory", lambda: [3 * 2**30])
    for case in CASES.values():
        with pytest.raises(sv.SemivaryError, match=message):
            getattr(sv, case.model)(f"y ~ {term}", simulate(6000, n_clusters=2000))


def test_running_out_of_memory_is_named(monkeypatch):
    def exhausted(*args, **options):
        raise MemoryError

    monkeypatch.setattr("semivary.models.vcm.model.fit_design", exhausted)
    with pytest.raises(sv.SemivaryError, match="The fit ran out of memory"):
        sv.vcm("y ~ x", simulate()).fit()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(" * 5000 + "x" + ")" * 5000, "nested deeper than the limit of 200"),
        ("vc(" + "np.abs(" * 5000 + "x" + ")" * 5000 + ", by=u)", "limit of 200"),
        (":".join(["x"] * 3000), "nested calls"),
        (f"I({'-' * 5000}x)", "too long for Python"),
        ("*".join(f"x{j}" for j in range(40)), "crosses 40 terms"),
    ],
    ids=["brackets", "calls", "product", "signs", "crossing"],
)
def test_an_absurd_formula_is_refused_in_a_line(right, message):
    with pytest.raises(sv.SemivaryError, match=message) as caught:
        sv.vcm(f"y ~ {right}", simulate())
    assert len(str(caught.value)) < 300

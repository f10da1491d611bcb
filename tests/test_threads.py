"""Calls in threads leave the warning filters alone, and a long fit shows that it is running."""

import inspect
import sys
import threading
import time
import warnings

import joblib
import pytest
from helpers import simulate

import semivary as sv
from semivary import _progress
from semivary.errors import held_warnings, ignoring_warnings, warn
from semivary.inference.resampling import repeat
from semivary.models.vcm import model

DATA = simulate(120)


def test_no_call_swaps_the_process_filters(monkeypatch, tmp_path):
    results, enter = sv.vcm("y ~ vc(x, by=u)", DATA).fit(), warnings.catch_warnings.__enter__
    DATA.to_stata(tmp_path / "data.dta")
    callers = []

    def recorded(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recorded)
    results.get_margeff()
    sv.cross_validate(results, folds=2)
    sv.read_table(tmp_path / "data.dta")
    with warnings.catch_warnings():
        assert callers[-1] == __name__
    assert not [name for name in callers if name.startswith("semivary")]


def test_one_threads_silence_is_its_own():
    before, threads = list(warnings.filters), joblib.Parallel(2, backend="threading")
    with held_warnings() as held, ignoring_warnings("openpyxl"):
        warn("mine")
        with pytest.raises(sv.SemivaryWarning, match="another's"):
            threads(joblib.delayed(warn)("another's") for _ in range(2))
    assert held == ["mine"] and warnings.filters == before


def test_a_slow_fit_shows_its_time(monkeypatch, capsys):
    fit_design = model.fit_design
    monkeypatch.setattr(_progress, "_REDRAW", 0.02)
    monkeypatch.setattr(model, "fit_design", lambda *given: time.sleep(0.4) or fit_design(*given))
    sv.vcm("y ~ x", DATA).fit(progress=True)
    assert capsys.readouterr().err.count("fitting: 00:0") > 1
    sv.vcm("y ~ x", DATA).fit()
    assert not capsys.readouterr().err


def test_n_jobs_means_what_it_does_in_joblib():
    def workers(**given):
        with joblib.parallel_config("threading", n_jobs=2):
            return set(
                repeat(lambda _: threading.get_ident(), "run", 4, seed=0, progress=False, **given)
            )

    assert threading.get_ident() not in workers(n_jobs=None)
    assert workers(n_jobs=1) == {threading.get_ident()} and workers(n_jobs=-2)
    assert inspect.signature(sv.SparseVCMResults.stability).parameters["n_jobs"].default is None
    with pytest.raises(sv.SemivaryError, match="n_jobs must be"):
        workers(n_jobs=0)

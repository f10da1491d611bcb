"""Repeating a selection on subsamples, to see how firm it is."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, parallel

from semivary._arrays import Array
from semivary._progress import progress_bar
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_count, check_jobs, warn

#: Each subsample keeps this share of the rows, or of the clusters. It is drawn without
#: replacement, because a repeated row counts as evidence twice and inflates any selection.
SHARE = 0.8

Outcome = TypeVar("Outcome")


def resample(
    select: Callable[[Array], Outcome],
    units: Array,
    *,
    n_resamples: int,
    n_jobs: int | None,
    seed: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """Call `select` with the sorted row positions of each subsample of the rows' `units`.

    The outcomes do not depend on `n_jobs`. A subsample that cannot be fitted is left out, with
    a warning.
    """
    job = partial(_on_subsample, select, units)
    return repeat(job, "subsample", n_resamples, n_jobs, seed, progress)


def repeat(
    job: Callable[[np.random.Generator], Outcome],
    noun: str,
    n_resamples: int,
    n_jobs: int | None,
    seed: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """Call `job` with a generator of its own each time, in the manner of `resample`."""
    check_count("n_resamples", n_resamples)
    check_jobs(n_jobs)
    seeds = np.random.SeedSequence(seed).spawn(n_resamples)
    streams = parallel.get_active_backend()[0].supports_return_generator
    workers = Parallel(n_jobs, return_as="generator" if streams else "list")
    jobs = workers(delayed(_once)(job, s) for s in seeds)
    outcomes = list(progress_bar(progress, f"{noun}s", jobs, n_resamples))
    failures = [outcome for outcome in outcomes if isinstance(outcome, SemivaryError)]
    if len(failures) == n_resamples:
        raise SemivaryError(f"No {noun} could be fitted: {failures[0]}")
    if failures:
        warn(f"{len(failures)} of {n_resamples} {noun}s could not be fitted: {failures[0]}")
    return [outcome for outcome in outcomes if not isinstance(outcome, SemivaryError)]


def _on_subsample(
    select: Callable[[Array], Outcome], units: Array, rng: np.random.Generator
) -> Outcome:
    count = int(units.max()) + 1
    kept = rng.permutation(count) < SHARE * count
    return select(np.flatnonzero(kept[units]))


def _once(
    job: Callable[[np.random.Generator], Outcome], seed: np.random.SeedSequence
) -> Outcome | SemivaryError:
    try:
        with one_thread():
            return job(np.random.default_rng(seed))
    except SemivaryError as error:
        return error

"""Distributed lags: how often the intervals cover, the tests reject, and sparse_vcm keeps the term.

    python benchmarks/lags.py [--samples 100]

The covariate is Chicago's real ozone, standardised, over a random 1,000 days; the responses are
simulated, with a season. "Summary only" has serial errors and an effect that bends, whose target is
the unpenalised fit's to all 5,114 days without noise. Figures are percentages.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import print_table, respond
from scipy import signal

import semivary as sv

DAYS, LAGS = 1000, np.arange(15)
TERM = "lags(x, 14)"
FORMULA = f"y ~ {TERM} + s(date, period='year') + cluster(time=date)"
SHAPES = {
    "none": 0 * LAGS,
    "same day": 0.25 * (LAGS == 0),
    "fading": 0.12 * np.exp(-LAGS / 3),
    "delayed": 0.08 * np.exp(-(((LAGS - 6) / 2.5) ** 2)),
    "displaced": 0.2 * np.exp(-LAGS / 1.5) - 0.07 * np.exp(-(((LAGS - 5) / 3) ** 2)),
}
CASES = [(shape, "gaussian") for shape in SHAPES]
CASES += [("fading", "poisson"), ("fading", "binomial"), ("fading", "summary only")]
CHICAGO = sv.datasets.load("chicago").assign(x=lambda d: (d.ozone - d.ozone.mean()) / d.ozone.std())
ANGLE = 2 * np.pi * CHICAGO.date.dt.day_of_year.to_numpy() / 365.25


def mean_and_target(shape, kind):
    x = CHICAGO.x.to_numpy()
    bent = x + 0.2 * x**2 * (kind == "summary only")
    mean = signal.lfilter(SHAPES[shape], [1], bent) + 0.5 * np.cos(ANGLE)
    lagged = np.column_stack([np.roll(x, k) for k in LAGS])
    season = [wave(k * ANGLE) for k in range(7) for wave in (np.cos, np.sin)]
    columns = np.column_stack([lagged, *season])[len(LAGS) :]
    return mean, np.linalg.lstsq(columns, mean[len(LAGS) :])[0][: len(LAGS)].round(12)


def measure(mean, target, kind, seed):
    rng, family = np.random.default_rng(seed), kind.replace("summary only", "gaussian")
    y = respond(rng, mean, family)
    if kind == "summary only":
        y = mean + signal.lfilter([0.8], [1, -0.6], y - mean)
    start = rng.integers(len(LAGS), len(y) - DAYS)
    data = CHICAGO.assign(y=y).iloc[start : start + DAYS]
    fit = sv.vcm(FORMULA, data, family=family).fit()
    lower, upper = fit.conf_int().loc[f"{TERM}[cumulative]"]
    bands = (fit.bands(by="lag", simultaneous=each) for each in (False, True))
    inside = [band.lower.le(target) & band.upper.ge(target) for band in bands]
    chosen = sv.sparse_vcm(FORMULA, data, family=family).fit().structure["kind"]
    return {
        "Cumulative covered": lower <= target.sum() <= upper,
        "Pointwise": inside[0].mean(),
        "Simultaneous": inside[1].all(),
        "Zero rejected": fit.test_zero(TERM).pvalue.item() < 0.05,
        "Kept by `sparse_vcm`": chosen[TERM] != "zero",
    }


def row(shape, kind, seeds):
    truth = mean_and_target(shape, kind)
    shares = pd.DataFrame([measure(*truth, kind, seed) for seed in seeds], dtype=float).mean()
    return {"Effect": shape, "Response": kind} | {k: f"{100 * v:.0f}" for k, v in shares.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=3_200_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    seeds = range(given.first_seed, given.first_seed + given.samples)
    print_table(row(*case, seeds) for case in CASES)

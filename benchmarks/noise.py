"""What the default fit does under ordinary noise, beside noise="independent". All is simulated.

    python benchmarks/noise.py [--samples 400] [--kinds serial heavy] [--parts vcm sparse grouped]

There are 300 rows. For vcm and sparse_vcm, x1 varies, the intercept and x2 are constant, and x3
and x4 are zero. For grouped_vcm, nine covariates form a varying, a constant and a zero group.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import print_table
from joblib import Parallel, delayed
from scipy import signal, stats

import semivary as sv
from semivary.replication.metrics import same_partition

N, SUBJECTS = 300, 30
SERIAL = {
    "serial": ([1], [1, -0.7]),
    "weakly serial": ([1], [1, -0.3]),
    "AR(2)": ([1], [1, -0.4, -0.4]),
    "moving average": ([1, 0.8, 0.6, 0.4], [1]),
    "seasonal": ([1], np.convolve([1, -0.3], [1, *[0] * 11, -0.6])),
}
SPREAD = ("spread in the index", "spread in a covariate", "spread in the mean", "noisier arm")
CLUSTERED = ("subjects", "spread by subject", "serial within subjects", "subjects' own curves")
COUNTS = {
    "counts": "poisson",
    "overdispersed counts": "poisson",
    "serial counts": "poisson",
    "serial events": "binomial",
}
KINDS = ("ideal", *SERIAL, "serial with gaps", *SPREAD, "heavy", "outliers", *CLUSTERED, *COUNTS)


def filtered(rng, shape, ma=(1,), ar=(1, -0.7)):
    """Stationary series of variance one, down the first axis."""
    gain = np.linalg.norm(signal.lfilter(ma, ar, np.eye(500)[0]))
    return signal.lfilter(ma, ar, rng.standard_normal((shape[0] + 300, *shape[1:])), 0)[300:] / gain


def errors(rng, kind, u, x, mean, subject):
    n, e = len(u), rng.standard_normal(len(u))
    if kind in SERIAL or kind in ("serial with gaps", "serial counts", "serial events"):
        return filtered(rng, (n,), *SERIAL.get(kind, SERIAL["serial"]))
    if kind in SPREAD:
        logs = [2 * (u - 0.5), 0.6 * x, 0.5 * (mean - mean.mean()) / mean.std(), 0.55 * x]
        return e * np.exp(logs[SPREAD.index(kind)])
    own = rng.standard_normal((4, SUBJECTS))[:, subject]
    if kind == "serial within subjects":
        e = filtered(rng, (n // SUBJECTS, SUBJECTS)).T.ravel()
    elif kind == "spread by subject":
        e *= np.exp(0.5 * own[1] - 0.25)
    elif kind == "subjects' own curves":
        e = 0.6 * e + own[2] * np.sin(np.pi * u) + own[3] * (2 * u - 1)
    elif kind == "heavy":
        e = rng.standard_t(3, n)
    elif kind == "outliers":
        e += 12 * (rng.random(n) < 0.02)
    return e + 0.7 * own[0] * (kind in CLUSTERED)


def simulate(kind, seed, grouped=False):
    """Return the frame, the end of its formula, and the true curves at its rows."""
    rng, n = np.random.default_rng(seed), 400 if kind == "serial with gaps" else N
    d, subject = 9 if grouped else 4, np.arange(n) * SUBJECTS // n
    t = np.arange(n) % (n // SUBJECTS) if kind in CLUSTERED else np.arange(n)
    u, slow = t / t.max(), kind in SERIAL or kind.startswith("serial")
    x = filtered(rng, (n, d)) if slow else rng.standard_normal((n, d))
    if kind == "noisier arm":
        x[:, 1] = rng.choice([-1, 1], n)
    elif kind in CLUSTERED:  # x2 belongs to the subject, as a treatment does
        x[:, 1] = rng.standard_normal(SUBJECTS)[subject]
    wave, flat = np.sin(2 * np.pi * u), np.ones(n)
    shapes = (
        np.repeat([1 + wave, -0.7 * flat, 0 * flat], 3, 0)
        if grouped
        else [wave, flat / 2, 0 * u, 0 * u]
    )
    names = ["Intercept", *(f"x{j + 1}" for j in range(d))]
    truth = pd.DataFrame(np.column_stack([flat, *shapes]), t, names)
    if kind in COUNTS:
        truth.iloc[:, 1:] *= (0.25 if grouped else 0.6) * (2 if kind == "serial events" else 1)
        truth["Intercept"] = 0.0 if kind == "serial events" else 1.5
    mean = (truth.to_numpy() * np.column_stack([flat, x])).sum(axis=1)
    e = errors(rng, kind, u, x[:, 1], mean, subject)
    if kind == "serial events":
        y = 1.0 * (np.log(1 / stats.norm.cdf(e) - 1) < mean)
    elif kind in COUNTS:
        y = rng.poisson(np.exp(mean + (0.4 * e - 0.08) * (kind != "counts")))
    else:
        y = mean + (1.0 if grouped else 0.7) * e
    truth["Intercept"] += 0.24 * (1.0 if grouped else 0.7) * (kind == "outliers")  # their mean
    data = pd.DataFrame(x, columns=names[1:]).assign(t=t, y=y, id=subject)
    kept = rng.random(n) < 0.75 if kind == "serial with gaps" else np.ones(n, bool)
    end = " + ".join(names[1:]) + ", by=t)" + " + cluster(id)" * (kind in CLUSTERED)
    return data[kept], f"y ~ vc({end}", truth[kept]


def measure(kind, part, noise, seed):
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    data, formula, truth = simulate(kind, seed, part == "grouped")
    build = {"sparse": sv.sparse_vcm, "grouped": sv.grouped_vcm}.get(part, sv.vcm)
    options = {"smoother": "kernel"} if part == "kernel" else {}
    fit = build(formula, data, family=COUNTS.get(kind, "gaussian")).fit(noise=noise, **options)
    true_kinds = np.where(truth.std() > 1e-9, "varying", np.where(truth.any(), "constant", "zero"))
    true_kinds[0] = "constant"
    if part in ("sparse", "grouped"):
        right = list(fit.structure["kind"]) == list(true_kinds)
        if part == "grouped":
            right &= same_partition(fit.structure["group"][1:].to_numpy(int), np.arange(9) // 3)
        return {"exact": right}
    truth = truth.groupby(level=0).first().iloc[:: 1 if kind in CLUSTERED else 10]
    bands, values = fit.bands(truth.index), truth.to_numpy().ravel("F")
    covered = (
        ((bands["lower"] <= values) & (values <= bands["upper"])).groupby(bands["term"]).mean()
    )
    constant, zero = fit.test_constant()["pvalue"] < 0.05, fit.test_zero()["pvalue"] < 0.05
    found = {"adopted": fit.noise.adopted, "trend": constant["Intercept"], "x2": constant["x2"]}
    found |= {"zeros": zero[["x3", "x4"]].mean(), "mse": np.mean((bands["estimate"] - values) ** 2)}
    return found | covered.add_prefix("cover ").to_dict()


def row(kind, parts, seeds, baseline):
    cells = {"Noise": kind}
    for part in parts:
        new, old = (
            pd.DataFrame(Parallel(-1)(delayed(measure)(kind, part, noise, s) for s in some)).mean()
            for noise, some in (("auto", seeds), ("independent", seeds if baseline else seeds[:1]))
        )

        def shown(key, new=new, old=old):
            return f"{100 * new[key]:.0f}" + f" ({100 * old[key]:.0f})" * baseline

        if "exact" in new:
            cells[f"{part}_vcm exact"] = shown("exact")
            continue
        for each in (new, old):
            each["cover"] = each.filter(like="cover").min()
        names = {"trend": "Flat trend", "x2": "Constant x2", "zeros": "Zeros", "cover": "Coverage"}
        lead = "Kernel: " * (part == "kernel")
        cells |= {"Adopted": f"{100 * new['adopted']:.0f}"}
        cells |= {
            lead + name: shown(key) for key, name in names.items() if key == "cover" or not lead
        }
        cells[lead + "MSE"] = f"{new['mse']:.4f}" + f" ({old['mse']:.4f})" * baseline
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=700_000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument(
        "--parts", nargs="+", default=["vcm", "sparse", "grouped"], help="or kernel"
    )
    parser.add_argument("--baseline", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.samples)
    print_table(row(kind, given.parts, seeds, given.baseline) for kind in given.kinds)

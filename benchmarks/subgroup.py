"""How well `subgroup_aplm` finds simulated subgroups, and at what cost.

    python benchmarks/subgroup.py [--samples 100] [--first-seed 600000] [--part accuracy|cost]

The targets, at 200 subjects and noise sd 0.5: the right number of subgroups in 95% of samples
(90% with non-normal noise); misclassification within 2 points of the Bayes rule's; 90% coverage
of the common coefficients. One fit takes under 1 s, and at 100,000 rows under 60 s and 1 GB.
"""

import argparse
import multiprocessing
import resource
import time
import warnings

import numpy as np
from common import print_table

import semivary as sv
from semivary.replication.designs.subgroups import make_subgroups
from semivary.replication.metrics import misclassification

warnings.simplefilter("ignore", sv.SemivaryWarning)

COUNTS = {"family": "poisson", "trials": 5, "noise_sd": 0}
TRIALS = {"family": "binomial", "trials": 10, "noise_sd": 0, "strength": 1.5}
BINARY = {"family": "binomial", "rows": 6, "noise_sd": 0, "subject_sd": 0.5}
SETTINGS = {
    "Example 1, alpha 1": {"example": "1"},
    "Example 1, alpha 2": {"example": "1", "strength": 2},
    "Example 1, case 2": {"example": "1b"},
    "Example 2, alpha 1": {"example": "2"},
    "Example 2, alpha 2": {"example": "2", "strength": 2},
    "Example 3": {"example": "3"},
    "Example 3, t3 noise": {"example": "3", "errors": "t3"},
    "Example 3, chi-squared noise": {"example": "3", "errors": "chi2"},
    "Example 3, lognormal noise": {"example": "3", "errors": "lognormal"},
    "Example 3, noise grows fivefold": {"example": "3", "noise_growth": 5},
    "Example 1, noise grows fivefold": {"example": "1", "noise_growth": 5},
    "Example 1, chi-squared noise": {"example": "1", "errors": "chi2"},
    "Crossing curves, alpha 2": {"example": "crossing", "strength": 2},
    "Example 3, 5 rows a subject": {"example": "3", "rows": 5, "subject_sd": 0.5},
    "Example 1, 5 rows a subject": {"example": "1", "rows": 5, "subject_sd": 0.5},
    "Example 3, 4 rows, lognormal noise": {
        "example": "3",
        "rows": 4,
        "subject_sd": 0.5,
        "errors": "lognormal",
    },
    "Example 1, 100 subjects": {"example": "1", "n": 100},
    "Far apart, noise ratio 2": {"example": "apart", "noise_ratio": 2, "noise_sd": 0.57},
    "Far apart, noise ratio 5": {"example": "apart", "noise_ratio": 5, "noise_sd": 0.9},
    "Example 1, noise ratio 2": {"example": "1", "noise_ratio": 2},
    "Example 1, noise ratio 3": {"example": "1", "noise_ratio": 3},
    "Example 1, noise ratio 5": {"example": "1", "noise_ratio": 5},
    "One subgroup, kink in a skewed z": {"example": "kink"},
    "Example 1, shares follow age": {"example": "1", "age_effect": 1.0},
    "Example 1, Poisson": {"example": "1", **COUNTS},
    "Example 3, overdispersed counts": {"example": "3", **COUNTS, "noise_sd": 0.5},
    "Example 1, 10 trials": {"example": "1", **TRIALS},
    "Example 3, 10 overdispersed trials": {"example": "3", **TRIALS, "noise_sd": 0.7},
    "Example 1, alpha 2, six 0/1 rows": {"example": "1", "strength": 2, **BINARY},
    "Example 3, six 0/1 rows": {"example": "3", **BINARY, "subject_sd": 1.0},
}


def timed_fit(data, truth, setting, **options):
    family = setting.get("family", "gaussian")
    given = {"poisson": {"exposure": "trials"}, "binomial": {"weights": "trials"}}.get(family, {})
    options |= {"membership": "age"} if "age" in data else {}
    start = time.process_time()
    results = sv.subgroup_aplm(truth.formula, data, family=family, **given).fit(**options)
    return results, time.process_time() - start


def curve_coverage(results, data, truth):
    """The share of rows at which a subgroup's pointwise band holds its true curve in z1."""
    if results.n_groups != truth.n_groups:
        return np.nan
    true = truth.curves[:, :, 0] - truth.curves[:, :, 0].mean(axis=1, keepdims=True)
    agree = np.mean(results.groups == truth.groups) > 0.5
    band = results.bands(data["z1"], by="z1")
    true = (true if agree else true[::-1]).ravel()
    return np.mean((band["lower"] <= true) & (true <= band["upper"]))


def measure(setting, seed):
    data, truth = make_subgroups(**setting, seed=seed)
    results, seconds = timed_fit(data, truth, setting)
    limits = results.conf_int()
    return (
        results.n_groups == truth.n_groups,
        misclassification(results.groups, truth.groups),
        misclassification(truth.bayes_groups, truth.groups),
        np.mean((limits[0] <= truth.params) & (truth.params <= limits[1])),
        curve_coverage(results, data, truth),
        seconds,
    )


def accuracy(name, seeds):
    setting = SETTINGS[name]
    table = np.array([measure(setting, seed) for seed in seeds])
    right, wrong, bayes, covered, curves, _ = 100 * np.nanmean(table, axis=0)
    # The nearest true curve is the Bayes rule only for independent normal noise.
    known = not {"errors", "subject_sd", "family", "age_effect"} & set(setting)
    return {
        "Simulated design": name,
        "Right K, %": f"{right:.0f}",
        "Misclassified, %": f"{wrong:.1f}",
        "Bayes rule, %": f"{bayes:.1f}" if known else "-",
        "Coefficients covered, %": f"{covered:.1f}",
        "Curve covered, %": f"{curves:.0f}",
        "CPU s, median (max)": f"{np.median(table[:, -1]):.2f} ({table[:, -1].max():.2f})",
    }


def cost(name, n, seed):
    data, truth = make_subgroups(**SETTINGS[name], n=n, seed=seed)
    results, seconds = timed_fit(data, truth, SETTINGS[name])
    return {
        "Simulated design": name,
        "Rows": f"{n:,}",
        "K (true)": f"{results.n_groups} ({truth.n_groups})",
        "CPU s": f"{seconds:.1f}",
        "Peak MB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=600_000)
    parser.add_argument("--part", choices=["accuracy", "cost"])
    parser.add_argument("--only", choices=list(SETTINGS), help="one design of the accuracy part")
    arguments = parser.parse_args()
    first = arguments.first_seed
    if arguments.part != "cost":
        names = [arguments.only] if arguments.only else list(SETTINGS)
        print_table([accuracy(name, range(first, first + arguments.samples)) for name in names])
    if arguments.part != "accuracy":
        names = ["Example 1, alpha 1", "Example 2, alpha 1", "Example 3, lognormal noise"]
        jobs = [(name, n, first) for name in names for n in (10_000, 100_000)]
        # Each fit has a process of its own, so that the peak memory is its own.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            print_table(pool.starmap(cost, jobs, chunksize=1))

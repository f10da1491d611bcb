"""Time and memory of each default fit at its usual size, and at ten times the rows.

    python benchmarks/scaling.py [--only TEXT]

Times run from the frame to the printed summary. The two sizes take turns, and each one's best of
`ROUNDS` is kept. Memory is the peak that Python's allocator traces. The data is simulated, but
for a second table of the papers' data analyses.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import FORMULA, five_curves, print_table, serial_curves

import semivary as sv
from semivary.replication.designs import clustered, homogeneity, panel, selection, subgroups
from semivary.replication.studies.homogeneity import BOSTON_FORMULA, boston

ROUNDS, SEED = 5, 6_000_000
TWO_CURVES = "y ~ vc(x, by=u)"


def features(n):
    """Two curves, with a column or a response for each of the features."""
    rng = np.random.default_rng([SEED, 1])
    data = five_curves(n, seed=SEED).rename(columns={"x1": "x"})[["u", "x"]]
    mean = 0.5 * np.sin(2 * np.pi * data.u) + data.u * data.x / 2
    ids, years, noise = np.arange(n) // 10, rng.integers(20, size=n), rng.standard_normal(n)
    levels, slopes = rng.standard_normal((2, n // 10))[:, ids]
    share = 1 / (1 + np.exp(-mean))
    data = data.assign(
        id=ids,
        year=years,
        y=mean + noise,
        uneven=mean + noise * np.exp(data.x / 2),
        heavy=mean + rng.standard_t(3, n),
        nested=mean + noise + levels,
        crossed=mean + noise + levels + rng.standard_normal(20)[years],
        own=mean + noise + levels + slopes * np.cos(np.pi * data.u),
        counts=rng.poisson(np.exp(mean) * rng.gamma(2, 1, n)),
        share=rng.beta(10 * share, 10 * (1 - share)),
        amount=rng.gamma(2.0 * rng.poisson(np.exp(mean / 2)), np.exp(mean / 2)),
    )
    return data.assign(
        t=np.arange(n),
        v=rng.random(n),
        z=data.x + rng.standard_normal(n),
        w=rng.uniform(1, 3, n),
        wait=rng.exponential(np.exp(-mean)),
    )


def feature(formula, family="gaussian", **options):
    return sv.vcm, formula, lambda k: features(5_000 * k), {"family": family}, options


def response(name, family="gaussian", terms=""):
    return feature(f"{name} ~ vc(x, by=u){terms}", family)


def paper(model, formula, make, **arguments):
    return model, formula, lambda k: make(k)[0], arguments, {}


def subgroup_example(name):
    formula = subgroups.make_subgroups(name)[1].formula
    return paper(
        sv.subgroup_aplm, formula, lambda k: subgroups.make_subgroups(name, 200 * k, seed=SEED)
    )


#: name: (model, formula, the data at `k` times the usual rows, its arguments, options of fit)
MODELS = {
    "`vcm`, five curves": (sv.vcm, FORMULA, lambda k: five_curves(10_000 * k, seed=SEED), {}, {}),
    "`vcm`, clusters": paper(
        sv.vcm, clustered.TRUE_FORMULA, lambda k: clustered.make_clustered(120 * k, seed=SEED)
    ),
    "`sparse_vcm`, 500 candidates": paper(
        sv.sparse_vcm,
        selection.FORMULA,
        lambda k: selection.make_poisson(200 * k, 500, seed=SEED),
        family="poisson",
    ),
    "`grouped_vcm`, 20 covariates": paper(
        sv.grouped_vcm,
        homogeneity.FORMULA,
        lambda k: homogeneity.make_example(n=200 * k, seed=SEED),
    ),
    "`panel_vcam`, more times": paper(
        sv.panel_vcam, panel.FORMULA, lambda k: panel.make_panel(20, 200 * k, seed=SEED)
    ),
    "`panel_vcam`, more units": paper(
        sv.panel_vcam, panel.FORMULA, lambda k: panel.make_panel(20 * k, 200, seed=SEED)
    ),
    "`subgroup_aplm`, one curve": subgroup_example("1"),
    "`subgroup_aplm`, three curves": subgroup_example("2"),
    "`sparse_vcm`, clusters": paper(
        sv.sparse_vcm, clustered.ALL_VARYING, lambda k: clustered.make_clustered(120 * k, seed=SEED)
    ),
    "Serial errors": (sv.vcm, FORMULA, lambda k: serial_curves(10_000 * k, seed=SEED), {}, {}),
    "Uneven variance": response("uneven"),
    "Overdispersed counts": response("counts", "poisson"),
    "t family": response("heavy", "t"),
    "Median": response("heavy", sv.families.Quantile(0.5)),
    "Beta family": response("share", "beta"),
    "Tweedie family": response("amount", "tweedie"),
    "Periodic curves": feature("y ~ vc(x, by=u, period=1)"),
    "Crossed clusters": response("crossed", terms=" + cluster(id) + cluster(year)"),
    "Two-way robust errors": response(
        "crossed", terms=" + cluster(id, random=0) + cluster(year, random=0)"
    ),
    "Subjects' own curves": response("own", terms=" + cluster(id, random=s(u))"),
    "Fixed effects": response("crossed", terms=" + absorb(id + year) + cluster(id)"),
    "An instrument": response("y", terms=" + instrument(x, using=z)"),
    "A survey": response("nested", terms=" + survey(w, psu=id)"),
    "Distributed lags": response("y", terms=" + lags(z, 14) + cluster(time=t)"),
    "A hazard": feature("Surv(wait, v < 0.7) ~ vc(x, by=time)"),
    "A map": feature("y ~ vc(x, by=place(u, v))"),
    "Two indexes": feature("y ~ vc(x, by=(u, v))"),
    "Kernel": feature(TWO_CURVES, smoother="kernel"),
    "Kernel, clusters": feature("nested ~ vc(x, by=u) + cluster(id)", smoother="kernel"),
}


def papers_data():
    """The default's model for each paper's data analysis, where that has one."""
    covid, days, women = map(sv.datasets.load, ("covid", "hong_kong", "bangladesh"))
    covid = covid.query("in_paper == 1 and '2020-01-22' <= date <= '2020-04-08'")
    logs = np.log(covid.confirmed.where(covid.confirmed > 0))
    covid = covid.assign(growth=logs.groupby(covid.province).diff())
    factors = "so2 + no2 + dust + ozone + temperature + humidity"
    return {
        "Bangladesh, `vcm`": (
            sv.vcm,
            "use ~ vc(urban, by=age) + livch + cluster(district)",
            {"family": "binomial"},
            {},
            women,
        ),
        "Hong Kong (simulated), `sparse_vcm`": (
            sv.sparse_vcm,
            f"admissions ~ vc({factors}, by=date)",
            {"family": "poisson"},
            {},
            days,
        ),
        "Boston, `grouped_vcm`": (sv.grouped_vcm, BOSTON_FORMULA, {}, {}, boston()),
        "COVID-19, `panel_vcam`": (
            sv.panel_vcam,
            "growth ~ vc(s(lag(growth)), by=date) + cluster(province, time=date)",
            {},
            {},
            covid,
        ),
    }


def seconds_of(model, formula, arguments, options, data):
    start = time.perf_counter()
    str(model(formula, data, **arguments).fit(**options).summary())
    return time.perf_counter() - start


def peak_of(run, data):
    tracemalloc.start()
    run(data)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return peak


def row(name, model, formula, make, arguments, options):
    run, both = partial(seconds_of, model, formula, arguments, options), [make(1), make(10)]
    seconds, more_seconds = np.min([list(map(run, both)) for _ in range(ROUNDS)], axis=0)
    n, (peak, more_peak) = len(both[0]), (peak_of(run, data) for data in both)
    return {
        "Model": name,
        "Usual rows": f"{n:,}",
        "Seconds": f"{seconds:.2f} to {more_seconds:.2f} ({more_seconds / seconds:.1f} times)",
        "Memory, MB": f"{peak:.1f} to {more_peak:.0f} ({more_peak / peak:.1f} times)",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="part of a row's name")
    only = parser.parse_args().only.lower()
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    print_table(row(name, *each) for name, each in MODELS.items() if only in name.lower())
    print()
    print_table(
        {
            "Data": name,
            "Rows": f"{len(job[-1]):,}",
            "Seconds": f"{min(seconds_of(*job) for _ in range(ROUNDS)):.2f}",
        }
        for name, job in papers_data().items()
        if only in name.lower()
    )

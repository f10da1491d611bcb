"""Time semivary and its peers on the same simulated data, from frame to printed summary.

    python benchmarks/speed.py [--only TEXT]

Each fit runs in a process of its own, and the best of up to three runs is kept. Memory is the
process's peak, less what it held once the data was loaded. Peers that are absent are skipped:

    apt install r-cran-mgcv r-cran-flexmix libopenblas0-pthread
    pip install pygam    (or point --pygam-python at an environment that has it)
"""

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import FORMULA, MGCV_FORMULA, five_curves, has_r, print_table, run_r, true_curves

GRID = np.linspace(0.01, 0.99, 99)
#: A fit is not repeated once this many seconds have gone into it.
PATIENCE = 8
HSB82 = "mAch ~ vc(minrty, by=ses) + sector + cluster(school)"
SUBGROUPS = "y ~ x1 + x2 + subgroup(s(z1))"

R_TIMER = """
suppressMessages(library({package}))
megabytes <- function(key) {{
  as.numeric(gsub("[^0-9]", "", grep(key, readLines("/proc/self/status"), value=TRUE))) / 1024
}}
{prepare}
invisible(gc()); cat("5", file="/proc/self/clear_refs"); before <- megabytes("VmRSS")
times <- c()
while (length(times) < 3 && sum(times) < {patience}) {{
  times <- c(times, system.time(fit <- {call})[["elapsed"]])
  if (length(times) == 1) memory <- megabytes("VmHWM") - before
}}
result <- data.frame(seconds=min(times), memory=memory, values=as.vector({values}))
"""
R_CURVES = """{ grid <- data.frame(u=seq(0.01, 0.99, length.out=99), x1=1, x2=1, x3=1, x4=1)
curves <- predict(fit, grid, type="terms")
curves[, 1] <- curves[, 1] + coef(fit)[1]; t(curves) }"""


def megabytes(key):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1024


def semivary_job(data, model, formula, family, options):
    import semivary as sv

    build = getattr(sv, model)

    def fit():
        results = build(formula, data, family=family).fit(**options)
        str(results.summary())
        return results

    if formula == FORMULA:
        return fit, lambda results: results.curves(GRID).to_numpy().ravel()
    return fit, lambda results: results.groups if formula == SUBGROUPS else results.params


def pygam_job(data):
    from pygam import LinearGAM, s

    def fit():
        terms = sum((s(0, by=j, n_splines=20) for j in range(1, 5)), s(0, n_splines=20))
        return LinearGAM(terms).gridsearch(data.iloc[:, :5].to_numpy(), data.y, progress=False)

    def curves(gam):
        at = [
            gam.predict(np.column_stack([GRID, np.tile(row, (99, 1))])) for row in np.eye(5)[:, 1:]
        ]
        return np.column_stack([at[0], *(each - at[0] for each in at[1:])]).ravel()

    return fit, curves


def child(path):
    """Run one Python job, and print its measurements as JSON."""
    warnings.simplefilter("ignore")
    job, columns, arguments = pickle.loads(Path(path).read_bytes())
    data = pd.DataFrame(columns)
    del columns
    fit, values = globals()[job](data, *arguments)
    Path("/proc/self/clear_refs").write_text("5")
    before, times, memory = megabytes("VmRSS"), [], None
    while len(times) < 3 and sum(times) < PATIENCE:
        start = time.perf_counter()
        results = fit()
        times.append(time.perf_counter() - start)
        memory = megabytes("VmHWM") - before if memory is None else memory
    print(json.dumps([min(times), memory, np.asarray(values(results), dtype=float).tolist()]))


def in_python(job, data, *arguments, python=sys.executable):
    with tempfile.TemporaryDirectory() as folder:
        columns = {name: np.asarray(column) for name, column in data.items()}
        Path(folder, "job").write_bytes(pickle.dumps((job, columns, arguments)))
        printed = subprocess.check_output([python, __file__, "--child", Path(folder, "job")])
    return json.loads(printed.splitlines()[-1])


def ours(data, formula=FORMULA, family="gaussian", model="vcm", **options):
    return in_python("semivary_job", data, model, formula, family, options)


def in_r(package, data, call, values, prepare=""):
    if not has_r(package):
        return None
    code = R_TIMER.format(
        package=package, prepare=prepare, call=call, values=values, patience=PATIENCE
    )
    result = run_r(code, data)
    return result.seconds[0], result.memory[0], result["values"].to_numpy()


def rows_of(work, measured, accuracy):
    """One row per tool that ran; semivary comes first."""
    base = measured["semivary"][0]
    return [
        {
            "Work": work * (tool == "semivary"),
            "Tool": tool,
            "Seconds": f"{found[0]:.3g}",
            "Ratio": f"{found[0] / base:.1f}" * (tool != "semivary"),
            "Memory, MB": f"{found[1]:.0f}",
            "Accuracy": accuracy(np.asarray(found[2])),
        }
        for tool, found in measured.items()
        if found
    ]


def curve_work(n, family, peers, arguments, **options):
    data = five_curves(n, family)
    measured = {"semivary": ours(data, family=family, **options)}
    calls = {"bam": "discrete=TRUE, nthreads=2", "gam": 'method="REML"'}
    for peer in (peer for peer in peers if peer in calls):
        call = f"{peer}({MGCV_FORMULA}, data=data, family={family}, {calls[peer]})"
        measured[f"mgcv {peer}"] = in_r("mgcv", data, call, R_CURVES)
    python = arguments.pygam_python
    if (
        "pygam" in peers
        and not subprocess.run([python, "-c", "import pygam"], capture_output=True).returncode
    ):
        measured["pyGAM"] = in_python("pygam_job", data, python=python)
    truth = true_curves(GRID, family).ravel()
    work = f"{'kernel, ' * bool(options)}{family}, {n:,} rows"
    return rows_of(work, measured, lambda values: f"curve MSE {np.mean((values - truth) ** 2):.2e}")


def school_work(arguments):
    if not arguments.hsb82:
        return []
    data = pd.read_csv(arguments.hsb82)
    formula = 'mAch ~ s(ses, k=20) + s(ses, by=minority, k=20) + sector + s(school, bs="re")'
    prepare = 'data$school <- factor(data$school); data$minority <- 1 * (data$minrty == "Yes")'
    measured = {
        "semivary": ours(data, HSB82),
        "mgcv gam": in_r(
            "mgcv", data, f'gam({formula}, data=data, method="REML")', "coef(fit)[2]", prepare
        ),
    }
    return rows_of("hsb82, cluster(school)", measured, lambda values: f"sector {values[0]:.3f}")


def subgroup_work(arguments):
    from semivary.replication.designs.subgroups import make_subgroups
    from semivary.replication.metrics import misclassification

    data, truth = make_subgroups()
    fixed = "model=FLXMRglmfix(fixed=~x1 + x2, varFix=TRUE)"
    call = f"stepFlexmix(y ~ splines::bs(z1, df=4), data=data, k=1:5, verbose=FALSE, {fixed})"
    call = f'getModel({call}, "BIC")'
    measured = {
        "semivary": ours(data, SUBGROUPS, model="subgroup_aplm"),
        "flexmix": in_r("flexmix", data, call, "clusters(fit)", "set.seed(1)"),
    }

    def accuracy(labels):
        return f"K = {len(set(labels))}, {misclassification(labels, truth.groups):.1%} misplaced"

    return rows_of("subgroups, 200 rows", measured, accuracy)


WORK = {
    "gaussian large": lambda a: curve_work(1_000_000, "gaussian", ["bam"], a),
    "poisson": lambda a: curve_work(300_000, "poisson", ["bam"], a),
    "binomial": lambda a: curve_work(300_000, "binomial", ["bam"], a),
    "gaussian small": lambda a: curve_work(10_000, "gaussian", ["gam", "pygam"], a),
    "hsb82": school_work,
    "subgroups": subgroup_work,
    "kernel": lambda a: curve_work(100_000, "gaussian", [], a, smoother="kernel"),
    "ten million": lambda a: curve_work(10_000_000, "gaussian", [], a),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", default="", help=f"part of one of: {', '.join(WORK)}")
    parser.add_argument("--hsb82", help="a CSV of Hsb82, from the R package mlmRev")
    parser.add_argument("--pygam-python", default=sys.executable)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        child(given.child)
    elif not any(given.only in name for name in WORK):
        parser.error(f"--only must be part of one of: {', '.join(WORK)}")
    else:
        print_table(
            [row for name, work in WORK.items() if given.only in name for row in work(given)]
        )

"""Time semivary and its peers on the same simulated data, from frame to printed summary.

    python benchmarks/speed.py [--only TEXT] [--rounds 3] [--seed 0]

Each tool runs in a process of its own, up to three times. The tools take `--rounds` turns, so that
a busy spell on the machine favours none, and each one's best time is kept. Memory is the process's
peak, less what it held once the data was loaded. Peers that are absent are skipped:

    apt install r-cran-mgcv r-cran-flexmix libopenblas0-pthread
    pip install gamfit mssm pygam    (or point --peer-python at an environment that has them)
"""

import argparse
import contextlib
import io
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    FORMULA,
    MGCV_FORMULA,
    RHO,
    five_curves,
    has_r,
    print_table,
    run_r,
    serial_curves,
    true_curves,
)
from scipy import special

GRID = np.linspace(0.01, 0.99, 99)
#: A fit is not repeated once this many seconds have gone into it.
PATIENCE = 8
#: A peer in Python is stopped after this many, or once it and its workers hold `ROOM` megabytes.
LIMIT = 120
ROOM = 6000
MGCV = {"bam": "discrete=TRUE, nthreads=2", "gam": 'method="REML"'}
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
  times <- c(times, system.time({{ fit <- {call}; capture.output(summary(fit)) }})[["elapsed"]])
  if (length(times) == 1) memory <- megabytes("VmHWM") - before
}}
result <- data.frame(seconds=min(times), memory=memory, values=as.vector({values}))
"""
R_CURVES = """{ grid <- data.frame(u=seq(0.01, 0.99, length.out=99), x1=1, x2=1, x3=1, x4=1)
curves <- predict(fit, grid, type="terms")
curves[, 1] <- curves[, 1] + coef(fit)[1]; t(curves) }"""


def megabytes(key, file="/proc/self/status"):
    lines = Path(file).read_text().splitlines()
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


def read_curves(predict):
    """The five curves on the grid, from a function that gives a frame's linear predictors."""
    rows = [np.column_stack([GRID, np.tile(row, (99, 1))]) for row in np.eye(5)[:, 1:]]
    at = [predict(pd.DataFrame(each, columns=["u", "x1", "x2", "x3", "x4"])) for each in rows]
    return np.column_stack([at[0], *(each - at[0] for each in at[1:])]).ravel()


def link(mean, family):
    return {"poisson": np.log, "binomial": special.logit}.get(family, np.asarray)(mean)


def pygam_job(data, family):
    """Gaussian only."""
    import pygam

    def fit():
        first, *others = (pygam.s(0, by=j or None, n_splines=20) for j in range(5))
        gam = pygam.LinearGAM(sum(others, first))
        gam.gridsearch(data.iloc[:, :5].to_numpy(), data.y, progress=False).summary()
        return gam

    return fit, lambda gam: read_curves(lambda new: gam.predict(new.to_numpy()))


def gamfit_job(data, family):
    import gamfit

    def fit():
        model = gamfit.fit(data, MGCV_FORMULA, family=family)
        str(model.summary())
        return model

    return fit, lambda model: read_curves(lambda new: link(model.predict(new), family))


def mssm_job(data, family):
    from mssm import models as m

    def fit():
        curves = [m.f(["u"], by_cont=f"x{j}", nk=20, identifiable=False) for j in range(1, 5)]
        formula = m.Formula(m.lhs("y"), [m.i(), m.f(["u"], nk=19), *curves], data=data)
        model = m.GAMM(formula, getattr(m, family.title())())
        model.fit(progress_bar=False, n_cores=2)
        model.print_smooth_terms(p_values=True)
        return model

    return fit, lambda model: read_curves(lambda new: model.predict(None, new)[0].ravel())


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
        with contextlib.redirect_stdout(io.StringIO()):
            results = fit()
        times.append(time.perf_counter() - start)
        memory = megabytes("VmHWM") - before if memory is None else memory
    print(json.dumps([min(times), memory, np.asarray(values(results), dtype=float).tolist()]))


def in_python(job, data, *arguments, python=sys.executable, limit=None):
    with tempfile.TemporaryDirectory() as folder:
        columns = {name: np.asarray(column) for name, column in data.items()}
        Path(folder, "job").write_bytes(pickle.dumps((job, columns, arguments)))
        command = [python, __file__, "--child", Path(folder, "job")]
        if limit is None:
            printed = subprocess.check_output(command, text=True)
        else:
            with Path(folder, "out").open("w") as out:
                if stopped := watched(command, out, limit):
                    return stopped
            printed = Path(folder, "out").read_text()
    return json.loads(printed.splitlines()[-1])


def watched(command, out, limit):
    """Run a peer, and end it with its workers. Return why it gave no result, if it gave none."""
    free = partial(megabytes, "MemAvailable", "/proc/meminfo")
    before, start = free(), time.perf_counter()
    process = subprocess.Popen(command, stdout=out, start_new_session=True)
    try:
        while process.poll() is None:
            if before - free() > min(ROOM, before / 2):
                return f"stopped at {min(ROOM, before / 2):.0f} MB"
            if time.perf_counter() - start > limit:
                return f"over {limit}"
            time.sleep(0.05)
        return "failed" if process.returncode else None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def in_turns(rounds, jobs):
    """Each job's quickest result. One that is slow, absent or stopped is not run again."""
    found = {tool: [job()] for tool, job in jobs.items()}
    for tool in list(jobs) * (rounds - 1):
        first = found[tool][0]
        if first and not isinstance(first, str) and first[0] < 2 * PATIENCE:
            found[tool].append(jobs[tool]())
    return {
        tool: min(
            (run for run in runs if run and not isinstance(run, str)),
            key=itemgetter(0),
            default=runs[0],
        )
        for tool, runs in found.items()
    }


def ours(data, formula=FORMULA, family="gaussian", model="vcm", **options):
    return partial(in_python, "semivary_job", data, model, formula, family, options)


def in_r(*arguments):
    return partial(time_r, *arguments)


def time_r(package, data, call, values, prepare=""):
    if not has_r(package):
        return None
    code = R_TIMER.format(
        package=package, prepare=prepare, call=call, values=values, patience=PATIENCE
    )
    result = run_r(code, data)
    return result.seconds[0], result.memory[0], result["values"].to_numpy()


def rows_of(work, jobs, accuracy, arguments):
    """One row per tool that is installed; semivary comes first."""
    measured, rows = in_turns(arguments.rounds, jobs), []
    for tool, result in measured.items():
        row = {"Work": work * (tool == "semivary"), "Tool": tool}
        if isinstance(result, str):
            rows.append(row | {"Seconds": result})
        elif result:
            seconds, memory, values = result
            row["Seconds"] = f"{seconds:.3g}"
            row["Times as long"] = f"{seconds / measured['semivary'][0]:.1f}" * (tool != "semivary")
            row |= {"Memory, MB": f"{memory:.0f}", "Accuracy": accuracy(np.asarray(values))}
            rows.append(row)
    return rows


def curve_error(values, family="gaussian"):
    return f"curve MSE {np.mean((values - true_curves(GRID, family).ravel()) ** 2):.2e}"


def curve_work(n, family, peers, arguments, **options):
    data, python = five_curves(n, family, arguments.seed), arguments.peer_python
    jobs = {"semivary": ours(data, family=family, **options)}
    for peer in peers:
        if peer in MGCV:
            call = f"{peer}({MGCV_FORMULA}, data=data, family={family}, {MGCV[peer]})"
            jobs[f"mgcv {peer}"] = in_r("mgcv", data, call, R_CURVES)
        elif not subprocess.run([python, "-c", f"import {peer}"], capture_output=True).returncode:
            jobs[peer] = partial(in_python, f"{peer}_job", data, family, python=python, limit=LIMIT)
    work = f"{'Kernel, ' * bool(options)}{family.title()}, {n:,} rows"
    return rows_of(work, jobs, partial(curve_error, family=family), arguments)


def serial_work(along_time, arguments):
    """semivary must find the correlation, which bam is told."""
    data = serial_curves(1_000_000, along_time, arguments.seed)
    call = f"bam({MGCV_FORMULA}, data=data, rho={RHO}, {MGCV['bam']})"
    jobs = {
        "semivary": ours(data, **({} if along_time else {"time": "t"})),
        "mgcv bam": in_r("mgcv", data, call, R_CURVES),
    }
    work = f"Serial, 1,000,000 rows, curves in {'time' if along_time else 'another index'}"
    return rows_of(work, jobs, curve_error, arguments)


def school_work(arguments):
    if not arguments.hsb82:
        return []
    data = pd.read_csv(arguments.hsb82)
    formula = 'mAch ~ s(ses, k=20) + s(ses, by=minority, k=20) + sector + s(school, bs="re")'
    prepare = 'data$school <- factor(data$school); data$minority <- 1 * (data$minrty == "Yes")'
    jobs = {
        "semivary": ours(data, HSB82),
        "mgcv gam": in_r(
            "mgcv", data, f'gam({formula}, data=data, method="REML")', "coef(fit)[2]", prepare
        ),
    }
    return rows_of(
        "hsb82, cluster(school)", jobs, lambda values: f"sector {values[0]:.3f}", arguments
    )


def cluster_work(arguments):
    from semivary.replication.designs.clustered import TRUE_FORMULA, make_clustered

    data, _ = make_clustered(20_000, min_size=8, seed=arguments.seed)
    work = f"20,000 clusters with random slopes, {len(data):,} rows"
    return rows_of(work, {"semivary": ours(data, TRUE_FORMULA)}, lambda values: "", arguments)


def subgroup_work(arguments):
    from semivary.replication.designs.subgroups import make_subgroups
    from semivary.replication.metrics import misclassification

    data, truth = make_subgroups(seed=arguments.seed)
    fixed = "model=FLXMRglmfix(fixed=~x1 + x2, varFix=TRUE)"
    call = f"stepFlexmix(y ~ splines::bs(z1, df=4), data=data, k=1:5, verbose=FALSE, {fixed})"
    call = f'getModel({call}, "BIC")'
    jobs = {
        "semivary": ours(data, SUBGROUPS, model="subgroup_aplm"),
        "flexmix": in_r("flexmix", data, call, "clusters(fit)", "set.seed(1)"),
    }

    def accuracy(labels):
        return f"K = {len(set(labels))}, {misclassification(labels, truth.groups):.1%} misplaced"

    return rows_of("subgroups, 200 rows", jobs, accuracy, arguments)


WORK = {
    "gaussian large": lambda a: curve_work(1_000_000, "gaussian", ["bam"], a),
    "gaussian middle": lambda a: curve_work(100_000, "gaussian", ["bam", "gamfit", "mssm"], a),
    "serial in time": partial(serial_work, True),
    "serial in another index": partial(serial_work, False),
    "poisson large": lambda a: curve_work(300_000, "poisson", ["bam"], a),
    "binomial large": lambda a: curve_work(300_000, "binomial", ["bam"], a),
    "gaussian small": lambda a: curve_work(
        10_000, "gaussian", ["gam", "gamfit", "mssm", "pygam"], a
    ),
    "poisson small": lambda a: curve_work(10_000, "poisson", ["gam", "gamfit", "mssm"], a),
    "binomial small": lambda a: curve_work(10_000, "binomial", ["gam", "gamfit", "mssm"], a),
    "hsb82": school_work,
    "many clusters": cluster_work,
    "subgroups": subgroup_work,
    "kernel": lambda a: curve_work(100_000, "gaussian", [], a, smoother="kernel"),
    "ten million": lambda a: curve_work(10_000_000, "gaussian", [], a),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", default="", help=f"part of one of: {', '.join(WORK)}")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hsb82", help="a CSV of Hsb82, from the R package mlmRev")
    parser.add_argument("--peer-python", default=sys.executable)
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

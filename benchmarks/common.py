"""What the benchmark scripts share: the five-curve simulation, tables, and calls to R."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

CURVES = {
    "Intercept": lambda u: np.sin(2 * np.pi * u),
    "x1": lambda u: 4 * u * (1 - u),
    "x2": lambda u: np.exp(2 * u - 1),
    "x3": lambda u: np.sin(6 * np.pi * u),
    "x4": lambda u: 1 + u,
}
FORMULA = "y ~ vc(x1 + x2 + x3 + x4, by=u)"
MGCV_FORMULA = "y ~ s(u, k=20)" + "".join(f" + s(u, by=x{j}, k=20)" for j in range(1, 5))
#: The curves are scaled down for counts, whose means would otherwise reach the thousands.
STRENGTH = {"gaussian": 1.0, "poisson": 0.4, "binomial": 1.0}
RHO = 0.6


def respond(rng, eta, family):
    """Draw a response; Gaussian noise has standard deviation one."""
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    if family == "binomial":
        return rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return eta + rng.standard_normal(len(eta))


def true_curves(u, family):
    return STRENGTH[family] * np.column_stack([curve(u) for curve in CURVES.values()])


def five_curves(n, family="gaussian", seed=0, origin=0):
    """Simulated rows with a uniform index and standard normal covariates; x1 is about `origin`."""
    rng = np.random.default_rng(seed)
    data = {"u": rng.uniform(size=n)}
    eta = CURVES["Intercept"](data["u"])
    for name in list(CURVES)[1:]:
        data[name] = rng.standard_normal(n) + origin * (name == "x1")
        eta += CURVES[name](data["u"]) * data[name]
    return pd.DataFrame(data | {"y": respond(rng, STRENGTH[family] * eta, family)}, copy=False)


def serial_curves(n, along_time=True, seed=0):
    """The five curves with AR(1) errors in `t`. The index is time itself, or unrelated to it."""
    data = five_curves(n, seed=seed).assign(t=np.arange(n))
    if along_time:
        data["u"] = (data.t + 0.5) / n
    x = np.column_stack([np.ones(n), data[list(CURVES)[1:]]])
    shocks = np.random.default_rng([seed, 1]).standard_normal(n) * np.sqrt(1 - RHO**2)
    mean = np.sum(true_curves(data.u.to_numpy(), "gaussian") * x, axis=1)
    return data.assign(y=mean + signal.lfilter([1], [1, -RHO], shocks))


def has_r(package):
    """Whether R and the package are installed (on Debian: apt install r-cran-<package>)."""
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(code, data):
    """Run R code that reads the frame `data` and leaves a frame in `result`."""
    with tempfile.TemporaryDirectory() as folder:
        given, returned = Path(folder, "in.csv"), Path(folder, "out.csv")
        data.to_csv(given, index=False)
        script = f'data <- read.csv("{given}", stringsAsFactors=TRUE)\n{code}\n'
        script += f'write.csv(result, "{returned}", row.names=FALSE)'
        Path(folder, "run.R").write_text(script)
        subprocess.run(["Rscript", Path(folder, "run.R")], check=True, capture_output=True)
        return pd.read_csv(returned)


def table_lines(rows):
    """Dicts as the lines of a Markdown table. From a generator, each is given as it comes."""
    header = list(dict.fromkeys(k for row in rows for k in row)) if isinstance(rows, list) else None
    for number, row in enumerate(rows):
        header = header or list(row)
        lines = [] if number else [header, ["---"] * len(header)]
        for cells in (*lines, [row.get(key, "") for key in header]):
            yield "| " + " | ".join(map(str, cells)) + " |"


def print_table(rows):
    for line in table_lines(rows):
        print(line, flush=True)

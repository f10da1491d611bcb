"""Hazard models beside R's coxph, cox.zph and mgcv.

    python benchmarks/survival.py real
    python benchmarks/survival.py tests|curves|related|selection [--samples N] [--first-seed S]
    python benchmarks/survival.py speed [--subjects 100000]

`real` fits sets from R's survival package. The others simulate. A trial has 400 subjects, half of
them treated (x), with a normal covariate z of constant effect, and uniform censoring until time 5.
mgcv gets the same pieces of follow-up, and a smooth of time for each curve. Rates are percentages.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd
from common import print_table, run_r

import semivary as sv

END = 5.0
#: Cumulative baseline hazards.
BASELINES = {
    "constant": lambda t: 0.35 * t,
    "falling": lambda t: 0.5 * t**0.6,
    "rising": lambda t: 0.15 * t**1.8,
    "humped": lambda t: 0.5 * np.log1p(t**2.5),
}
#: Log hazard ratios of x.
EFFECTS = {
    "proportional": lambda t: -0.5 + 0 * t,
    "fading": lambda t: -1.2 * np.exp(-t),
    "crossing": lambda t: -0.6 + 0.4 * t,
    "delayed": lambda t: -0.8 / (1 + np.exp(-4 * (t - 1.5))),
    "peaked": lambda t: np.exp(-2 * (t - 1.3) ** 2),
}
GRID = END * np.linspace(0, 1, 1001) ** 2
FORMULA = "Surv(time, event) ~ vc(x, by=time) + z"
#: Or each fit would keep the loop's variables alive, the last fit among them.
ALONE = {"eval_env": -1}


def cumulative(baseline, effect, x):
    """The cumulative hazard on `GRID`, at z = 0."""
    steps = np.diff(BASELINES[baseline](GRID)) * np.exp(x * effect((GRID[1:] + GRID[:-1]) / 2))
    return np.append(0, np.cumsum(steps))


def trial(baseline, effect, seed, n=400, more=0.0):
    """`more` is added to the subjects' log hazards."""
    rng = np.random.default_rng([seed, list(BASELINES).index(baseline)])
    x, z = rng.integers(2, size=n), rng.normal(size=n)
    reached = rng.exponential(size=n) / np.exp(0.5 * z + more)
    times = [
        np.interp(reached, cumulative(baseline, EFFECTS[effect], arm), GRID, right=np.inf)
        for arm in (0, 1)
    ]
    death, lost = np.where(x, times[1], times[0]), rng.uniform(0, 3 * END, n).clip(max=END)
    return pd.DataFrame(
        {"time": np.minimum(death, lost), "event": 1 * (death < lost), "x": x, "z": z}
    )


def percent(flags):
    return f"{100 * np.mean(flags):.1f}"


#: Each set's left side, its terms, and what R does to prepare it. All are in R's survival.
REAL = {
    "veteran": ("time, status", "trt + celltype + karno + diagtime + age + prior", ""),
    "lung": ("time, status == 2", "age + sex + ecog", "d$ecog <- d$ph.ecog"),
    "pbc": ("time, status == 2", "age + edema + lbili + albumin + sex", "d$lbili <- log(d$bili)"),
    "colon": ("time, status", "rx + sex + age + obstruct + node4", "d <- d[d$etype == 1, ]"),
    "gbsg": ("rfstime, status", "hormon + age + size + grade + nodes + pgr", ""),
    "rotterdam": ("dtime, death", "age + meno + grade + nodes + hormon + chemo", ""),
    "flchain": ("futime, death", "age + sex + kappa + mgus", ""),
    "mgus2": ("futime, death", "age + sex + hgb + creat + mspike", ""),
    "nwtco": ("edrel, rel", "histol + stage + age", ""),
    "ovarian": ("futime, fustat", "age + rx", ""),
    "heart": ("start, stop, event", "age + year + surgery + transplant", ""),
    "cgd": ("tstart, tstop, status", "treat + age + steroids + cluster(id)", ""),
    "retinopathy": ("futime, status", "trt + type + risk + cluster(id)", ""),
    "mgus2, by age": ("age, left, death", "sex + hgb", "d$left <- d$age + d$futime / 12"),
    "rotterdam, in years": (
        "years, death",
        "age + grade + nodes",
        "d$years <- ceiling(d$dtime / 365)",
    ),
}


def real():
    nothing = pd.DataFrame({"none": [0]})
    for name, (left, right, code) in REAL.items():
        formula = f"Surv({left}) ~ {right}"
        start = f"library(survival); d <- {name.partition(',')[0]}; {code}\n"
        start += "d[] <- lapply(d, function(v) if (is.factor(v)) factor(as.character(v)) else v)\n"
        data = run_r(start + "result <- d", nothing)
        ending = f"f <- coxph({formula}, d); b <- coef(f)\n"
        ending += "result <- data.frame(b, se=sqrt(diag(vcov(f))), n=names(b))"
        cox = run_r(start + ending, nothing).set_index("n")
        fit = sv.vcm(formula.replace("(id)", "(id, random=0)"), data).fit()
        names = fit.params.index.str.replace(r"\[T\.(.*)\]", r"\1", regex=True)
        cox = cox.loc[[n if n in cox.index else n + "1" for n in names]]
        gap = np.abs((fit.params.to_numpy() - cox.b) / cox.se).max()
        yield {
            "Data": name,
            "Rows": f"{fit.nobs:,}",
            "Events": f"{fit.n_events:,}",
            "Effects": len(cox),
            "Largest gap, in Cox's errors": f"{gap:.3f}",
            "Errors over Cox's": "{:.3f} to {:.3f}".format(
                *np.sort(fit.bse.to_numpy() / cox.se)[[0, -1]]
            ),
        }


ZPH = """library(survival)
p <- function(d) cox.zph(coxph(Surv(time, event) ~ x + z, d))$table["x", "p"]
result <- data.frame(p=sapply(split(data, data$seed), p))"""


def tests(seeds):
    for effect in EFFECTS:
        for baseline in BASELINES:
            own = range(seeds[0], seeds[0] + len(seeds) * (1 + 2 * (effect == "proportional")))
            samples = [trial(baseline, effect, seed).assign(seed=seed) for seed in own]
            ours = [sv.vcm(FORMULA, d).fit().test_constant("x")["pvalue"].item() for d in samples]
            theirs = run_r(ZPH, pd.concat(samples))["p"]
            yield {
                "Effect": effect,
                "Baseline": baseline,
                "Samples": len(own),
                "test_constant rejects": percent(np.less(ours, 0.05)),
                "cox.zph rejects": percent(theirs < 0.05),
            }


def split_rows(fit, data):
    """The fit's own pieces, as a frame for mgcv."""
    pieces = fit._follow_up.pieces
    rows = data.drop(columns=["time", "event"]).iloc[pieces.row]
    return rows.assign(t=pieces.midpoints[pieces.interval], e=pieces.exposure, d=pieces.events)


GAM = """library(mgcv)
one <- function(d) {
  f <- bam(d ~ s(t) + s(t, by=x) + z + offset(log(e)), poisson, d[d$e > 0, ], discrete=TRUE)
  new <- d[d$e == 0, ]; new$e <- 1
  predict(f, new, type="terms")[, "s(t):x"]
}
result <- data.frame(b=unlist(lapply(split(data, data$seed), one)))"""


def curves(seeds):
    """Curves are judged at 19 quantiles of the events' times, as is survival. mgcv fits half."""
    for effect, curve in EFFECTS.items():
        for baseline in BASELINES:
            found, frames, truths = [], [], []
            many = trial(baseline, effect, 0, 50_000)
            at = many.time[many.event == 1].quantile(np.arange(1, 20) / 20).to_numpy()
            alive = np.exp(-np.interp(at, GRID, cumulative(baseline, curve, 1)))
            z = np.exp(0.5 * np.random.default_rng(0).normal(size=(4000, 1)))
            means = [np.exp(-z * cumulative(baseline, curve, x)).mean(axis=0) for x in (0, 1)]
            gain = np.trapezoid((means[1] - means[0])[GRID <= 4], GRID[GRID <= 4])
            for seed in seeds:
                fit = sv.vcm(FORMULA, data := trial(baseline, effect, seed), **ALONE).fit()
                band, whole = (fit.bands(at, 0.05, k, terms="x") for k in (False, True))
                survival = fit.survival({"x": [1], "z": [0]}, at)
                limits = fit.restricted_mean(until=4, by="x").iloc[1]
                found.append(
                    [
                        np.mean((band.estimate - curve(at)) ** 2),
                        np.mean((band.lower <= curve(at)) & (curve(at) <= band.upper)),
                        np.all((whole.lower <= curve(at)) & (curve(at) <= whole.upper)),
                        np.mean((survival.lower <= alive) & (alive <= survival.upper)),
                        limits.difference_lower <= gain <= limits.difference_upper,
                    ]
                )
                if len(truths) < len(seeds) // 2:
                    wanted = pd.DataFrame({"t": at, "x": 1, "z": 0, "e": 0, "d": 0})
                    frames.append(pd.concat([split_rows(fit, data), wanted]).assign(seed=seed))
                    truths.append(curve(at))
            theirs = np.mean((run_r(GAM, pd.concat(frames))["b"] - np.concatenate(truths)) ** 2)
            errors, *covers = np.transpose(found)
            names = "Pointwise", "Simultaneous", "Survival", "Restricted mean"
            yield {
                "Effect": effect,
                "Baseline": baseline,
                **dict(zip(names, map(percent, covers), strict=True)),
                "Error over mgcv's": f"{np.sqrt(errors[: len(truths)].mean() / theirs):.2f}",
            }


def awkward(case, seed):
    """The formula and the data. The covariate a has no effect, and follows x and any clusters."""
    rng = np.random.default_rng([seed, 99])
    n, clustered = {"60 subjects": 60, "survey(w, psu=g)": 800}.get(case, 400), "(" in case
    g, left = np.arange(n) % 40, "Surv(time, event)"
    effect = "fading" if case == "x's ratio fades" else "proportional"
    data = trial("rising", effect, seed, n, clustered * rng.normal(0, 0.5, 40)[g])
    data = data.assign(g=g, a=rng.normal(size=40)[g] + 0.5 * rng.normal(size=n) + data.x)
    if "survey" in case:
        chance = np.where(data.event == 1, 0.7, 0.3)
        data = data.assign(w=1 / chance)[rng.uniform(size=n) < chance]
    elif case == "delayed entry":
        data = data.assign(entry=rng.uniform(-1, 2, n).clip(0)).query("time > entry")
        left = "Surv(entry, time, event)"
    elif case == "ten distinct times":
        data["time"] = np.ceil(2 * data.time) / 2
    return f"{left} ~ vc(x + a, by=time) + z" + f" + {case}" * clustered, data


def related(seeds):
    """With clusters, 40 share frailties of sd 0.5. A population's ratio for z is then unknown."""
    plain = "60 subjects", "x's ratio fades", "delayed entry", "ten distinct times", "cluster(g)"
    for case in (*plain, "cluster(g, random=0)", "survey(w, psu=g)"):
        found = []
        for seed in seeds:
            fit = sv.vcm(*awkward(case, seed), **ALONE).fit()
            band, (low, high) = fit.bands([0.5, 1, 2, 3], terms="a"), fit.conf_int().loc["z"]
            tests = (test("a")["pvalue"].item() for test in (fit.test_constant, fit.test_zero))
            covers = np.mean((band.lower <= 0) & (band.upper >= 0))
            found.append([*(p < 0.05 for p in tests), covers, low <= 0.5 <= high])
        names = "test_constant rejects", "test_zero rejects", "Band covers", "z's interval covers"
        cells = dict(zip(names, map(percent, np.transpose(found)), strict=True))
        yield {"Data": case} | cells | ({} if case in plain else {names[-1]: ""})


def selection(seeds):
    """x and z among 18 covariates of no effect."""
    for effect in ("proportional", "fading", "crossing"):
        for n in (400, 1500):
            kinds = []
            for seed in seeds:
                idle = np.random.default_rng([seed, 98]).normal(size=(n, 18))
                data = trial("falling", effect, seed, n).join(pd.DataFrame(idle).add_prefix("a"))
                fit = sv.sparse_vcm("Surv(time, event) ~ vc(., by=time)", data, **ALONE).fit(
                    inference="conditional"
                )
                kinds.append(fit.structure["kind"])
            kinds = pd.DataFrame(kinds)
            kept = (kinds.filter(like="a") != "zero").sum(axis=1)
            yield {
                "Effect of x": effect,
                "Subjects": n,
                **{
                    f"x {kind}": percent(kinds.x == kind)
                    for kind in ("zero", "constant", "varying")
                },
                "z constant": percent(kinds.z == "constant"),
                "Idle kept, per fit": f"{kept.mean():.2f}",
            }


BAM = """library(mgcv)
f <- d ~ s(t) + s(t, by=x) + s(t, by=z) + s(t, by=a) + offset(log(e))
result <- data.frame(seconds=sum(system.time(bam(f, poisson, data, discrete={}))[1:2]))"""


def speed(n, seed):
    """Three ratios and the baseline all vary. Seconds are those of one processor."""
    data = trial("falling", "fading", seed, n).assign(a=np.random.default_rng(2).normal(size=n))
    start = time.process_time()
    fit = sv.vcm("Surv(time, event) ~ vc(x + z + a, by=time)", data).fit()
    fit.bands()
    ours, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rows = split_rows(fit, data)
    yield {
        "Fit": "vcm, with bands",
        "Pieces": f"{len(rows):,}",
        "Seconds": f"{ours:.1f}",
        "Peak GB": f"{peak / 2**20:.2f}",
        "vcm's share": "",
    }
    for name, discrete in (("bam, discrete=TRUE", "TRUE"), ("bam", "FALSE")):
        theirs = run_r(BAM.format(discrete), rows)["seconds"].item()
        yield {
            "Fit": name,
            "Pieces": f"{len(rows):,}",
            "Seconds": f"{theirs:.1f}",
            "vcm's share": f"{ours / theirs:.2f}",
        }


if __name__ == "__main__":
    studies = {each.__name__: each for each in (tests, curves, related, selection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["real", "speed", *studies])
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=5_000_000)
    parser.add_argument("--subjects", type=int, default=100_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    if given.study in studies:
        print_table(studies[given.study](range(given.first_seed, given.first_seed + given.samples)))
    else:
        print_table(real() if given.study == "real" else speed(given.subjects, given.first_seed))

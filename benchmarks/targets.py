"""Whether the default estimates what the formula says, where that is only a summary. All simulated.

    python benchmarks/targets.py [--samples 200] [--designs uneven_effect ...] [--smoother kernel]

A design's target is the coefficient that the plain fit, at the user's own weights, converges to.
It is the same at every u. The table has the bias as a share of it and the pointwise coverage, for
the default and for reweight=True; and how often check() reports a gap between the two.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import print_table
from joblib import Parallel, delayed
from scipy import signal, special, stats

import semivary as sv

FORMULA = "y ~ vc(x, by=u) + z"
IDLE = " + ".join(f"idle{k}" for k in range(4))


def trial(rng, n=2000):
    """A randomised treatment x, and a trait z that half of the rows have."""
    return pd.DataFrame(
        {"u": rng.random(n), "x": rng.integers(2, size=n), "z": rng.integers(2, size=n)}
    )


def with_idle(rng, d):
    return d.assign(**{f"idle{k}": rng.normal(size=len(d)) for k in range(4)})


def persistent(rng, rho, n):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 100))[100:]


def uneven_effect(rng):
    """The treatment works only in the noisier half."""
    d = trial(rng)
    d["y"] = d.u + d.z + 2 * d.z * d.x + (1 + 2 * d.z) * rng.normal(size=len(d))
    return sv.vcm(FORMULA, d), 1.0


def oversampled(rng):
    """A tenth of the population is half of the sample, and has twice the slope."""
    d = trial(rng).assign(x=rng.normal(size=2000))
    d["w"], d["y"] = 9.0 - 8 * d.z, d.u + d.z + (1 + d.z) * d.x + rng.normal(size=len(d))
    return sv.vcm(FORMULA, d, weights="w"), 1.1


def skewed_subjects(rng, subjects=600, visits=8):
    """A lognormal marker: subjects with high levels are also noisier. The mean model is right."""
    ids = np.repeat(np.arange(subjects), visits)
    d = pd.DataFrame({"id": ids, "u": rng.random(len(ids)), "x": ids % 2})
    logs = 0.7 * rng.normal(size=subjects)[ids] + 0.4 * rng.normal(size=len(ids)) - 0.325
    d["y"] = (2 + d.u + d.x) * np.exp(logs)
    return sv.vcm("y ~ vc(x, by=u) + cluster(id, random=0)", d), 1.0


def diary(rng, between, within, subjects=150, days=14):
    ids = np.repeat(np.arange(subjects), days)
    usual, today = rng.normal(size=subjects)[ids], rng.normal(size=len(ids))
    d = pd.DataFrame({"id": ids, "u": np.tile(np.arange(days), subjects), "x": usual + today})
    errors = rng.normal(size=subjects)[ids] + rng.normal(size=len(ids))
    return d.assign(y=between * usual + within * today + errors)


def between_and_within(rng):
    """The slope is 1 between people and 0.2 within them."""
    return sv.vcm("y ~ vc(x, by=u) + cluster(id, random=0)", diary(rng, 1, 0.2)), 0.6


def lasting_effect(rng, n=2000):
    """A persistent x acts today and over the next days."""
    x = persistent(rng, 0.9, n)
    y = signal.lfilter([0.5], [1, -0.5], x) + 0.56 * persistent(rng, 0.7, n)
    return sv.vcm("y ~ vc(x, by=u)", pd.DataFrame({"u": np.arange(n), "x": x, "y": y})), 0.5 / 0.55


def counts(rng):
    """The treatment triples the rate in the overdispersed half, and so doubles it overall."""
    d = trial(rng).assign(days=rng.uniform(2, 6, 2000))
    frailty = np.where(d.z, rng.gamma(2, 0.5, len(d)), 1)
    d["y"] = rng.poisson(d.days * np.exp(d.u / 2) * (1 + 2 * d.z * d.x) * frailty)
    return sv.vcm(FORMULA, d, family="poisson", exposure="days"), np.log(2)


def lasting_counts(rng, n=2000):
    """x raises today's log rate by 0.1, and each later day's by half the day's before."""
    x = persistent(rng, 0.9, n)
    eta = 3 + signal.lfilter([0.1], [1, -0.5], x) + 0.2 * persistent(rng, 0.7, n)
    d = pd.DataFrame({"u": np.arange(n), "x": x, "y": rng.poisson(np.exp(eta))})
    return sv.vcm("y ~ vc(x, by=u)", d, family="poisson"), 0.1 / 0.55


def shares(rng):
    """Of 20 trials. The treatment takes the overdispersed half from 40% to 80%."""
    d = trial(rng)
    p = 0.4 + 0.4 * d.z * d.x
    d["y"] = rng.binomial(20, np.where(d.z, rng.beta(3 * p, 3 * (1 - p)), p))
    model = sv.vcm("y + I(20 - y) ~ vc(x, by=u)  + I(z - 0.5)", d, family="binomial")
    return model, plain_logit([0.4, 0.4, 0.4, 0.8])


def plain_logit(means):
    """The coefficient of x in a logistic regression on four equal cells of x and z."""
    x, beta = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]]), np.zeros(3)
    for _ in range(20):
        p = special.expit(x @ beta)
        beta += np.linalg.solve(x.T * (p * (1 - p)) @ x, x.T @ (means - p))
    return beta[1]


def random_effects(rng):
    """As the uneven effect, in 200 clusters with a level each."""
    d = trial(rng).assign(id=np.arange(2000) // 10)
    d["y"] = (
        d.u + 2 * d.z * d.x + rng.normal(size=200)[d.id] + (1 + 2 * d.z) * rng.normal(size=2000)
    )
    return sv.vcm(f"{FORMULA} + cluster(id)", d), 1.0


def median(rng):
    """Slopes of 0.5 and 1.5, in halves whose errors differ threefold. The target is simulated."""

    def draw(n):
        d = trial(rng, n).assign(x=rng.normal(size=n))
        return d.assign(y=(0.5 + d.z) * d.x + (1 + 2 * d.z) * rng.normal(size=n))

    slopes = np.linspace(0.5, 1.5, 1001)
    loss = np.hypot(slopes - 0.5, 1) + np.hypot(slopes - 1.5, 3)
    return sv.vcm(FORMULA, draw(2000), family="quantile(0.5)"), slopes[loss.argmin()]


def selection(rng):
    """x has a slope of 1.4 in the noisy half and none in the other, among four idle covariates."""
    d = with_idle(rng, trial(rng).assign(x=rng.normal(size=2000)))
    d["y"] = d.u + 1.4 * d.z * d.x + (0.3 + 4 * d.z) * rng.normal(size=len(d))
    return sv.sparse_vcm(f"y ~ vc(x + {IDLE}, by=u) + z", d), 0.7


def grouping(rng):
    """The same, for the search among groups."""
    d = with_idle(rng, trial(rng).assign(x=rng.normal(size=2000)))
    d["y"] = d.u + 1.4 * d.z * d.x + (0.3 + 4 * d.z) * rng.normal(size=len(d))
    return sv.grouped_vcm(f"y ~ vc(x + {IDLE}, by=u) + z", d), 0.7


def selection_between(rng):
    """x matters between people, and not at all within them."""
    d = with_idle(rng, diary(rng, 1, 0))
    return sv.sparse_vcm(f"y ~ vc(x + {IDLE}, by=u) + cluster(id, random=0)", d), 0.5


DESIGNS = {
    design.__name__: design
    for design in (
        *(uneven_effect, oversampled, skewed_subjects, between_and_within, lasting_effect),
        *(counts, lasting_counts, shares, random_effects, median),
        *(selection, grouping, selection_between),
    )
}


def measure(name, seed, options, others):
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    model, target = DESIGNS[name](np.random.default_rng(seed))
    found = {}
    for label, more in {"": {}, **({"Reweighted: ": {"reweight": True}} if others else {})}.items():
        fit = model.fit(**options, **more)
        band = fit.bands(terms="x").iloc[2::5]
        found[f"{label}bias"] = band["estimate"].mean() / target - 1
        found[f"{label}coverage"] = np.mean((band["lower"] <= target) & (target <= band["upper"]))
        if others and not label:
            found["check() sees a gap"] = not fit.check()["ok"].get("reweighting", True)
    return found


def row(name, seeds, options, others):
    table = pd.DataFrame(Parallel(-1)(delayed(measure)(name, s, options, others) for s in seeds))
    cells = {key[0].upper() + key[1:]: f"{100 * v:.1f}" for key, v in table.mean().items()}
    cells["Bias"] += f" ± {100 * stats.sem(table['bias']):.1f}"
    return {"Design": name.replace("_", " ")} | cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=3_000_000)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--smoother", choices=("spline", "kernel"), default="spline")
    parser.add_argument("--reweight", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.samples)
    others, options = given.reweight and given.smoother == "spline", {"smoother": given.smoother}
    print_table(row(name, seeds, options, others) for name in given.designs)

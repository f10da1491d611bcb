"""absorb() on simulated panels: its cost beside cluster() and pyfixest, and its coverage.

python benchmarks/fixed_effects.py speed ROWS {absorb,cluster,pyfixest}
python benchmarks/fixed_effects.py coverage [samples] [first seed]
python benchmarks/fixed_effects.py levels [samples] [first seed]

Each speed is a process of its own, so that its memory is too. pyfixest needs no semivary.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import print_table
from scipy import interpolate, signal

AT = np.linspace(0.05, 0.95, 19)
FORMULA = "y ~ vc(x, by=u) + w + absorb(unit + year) + cluster(unit)"
KINDS = {
    "": "independent errors",
    "serial": "serial errors",
    "summary": "the effect differs between units too",
    "poisson": "Poisson",
}


def curve(u):
    return 0.5 + 0.4 * np.sin(4 * u)


def panel(units, years, seed, effect=curve, kind="", follow=0.5):
    """x follows the units' levels. In "summary" the effect of x differs between units too."""
    rng, n = np.random.default_rng(seed), units * years
    unit, year = np.divmod(np.arange(n), years)
    level = rng.normal(size=units)[unit]

    def series():
        rho = 0.7 * (kind == "serial")
        return signal.lfilter(
            [np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(units, years))
        ).ravel()

    u, w, x = rng.uniform(size=n), rng.normal(size=n), follow * level + series()
    slope = effect(u) + 0.4 * rng.normal(size=units)[unit] * (kind == "summary")
    eta = level + 0.3 * np.sin(year) + u**2 + slope * x + 0.3 * w
    y = rng.poisson(np.exp(eta - 0.5)) if kind == "poisson" else eta + series()
    return pd.DataFrame(dict(y=y, x=x, u=u, w=w, unit=unit, year=year))


def speed(rows, tool):
    if tool == "pyfixest":
        import pyfixest

        def run(data):
            """The same 20 cubic B-splines for each curve, with no penalty to choose."""
            knots = np.r_[[0] * 3, np.linspace(0, 1, 18), [1] * 3]
            basis = interpolate.BSpline.design_matrix(data["u"], knots, 3).toarray()
            columns = np.hstack([basis[:, 1:], basis * data[["x"]].to_numpy()])
            wide = pd.DataFrame(columns).add_prefix("b")
            formula = f"y ~ {' + '.join(wide)} + w | unit + year"
            return pyfixest.feols(formula, data.join(wide), vcov={"CRV1": "unit"}).se
    else:
        import semivary as sv

        def run(data):
            formula = (
                FORMULA if tool == "absorb" else "y ~ vc(x, by=u) + w + C(year) + cluster(unit)"
            )
            return sv.vcm(formula, data).fit().summary

    run(panel(50, 10, 0))()  # imports and compilation
    data, start = panel(int(rows) // 10, 10, 6_000_000), time.process_time()
    report = run(data)
    fitted = time.process_time() - start
    report()
    whole = time.process_time() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{tool}: fit {fitted:.2f} s, with summary {whole:.2f} s, {memory:.2f} GB")


def coverage(samples=200, first=1000):
    import semivary as sv

    def one(seed, units, years, kind):
        family = "poisson" if kind == "poisson" else "gaussian"
        fit, null = (
            sv.vcm(FORMULA, panel(units, years, 2 * seed + k, effect, kind), family=family).fit()
            for k, effect in enumerate([curve, lambda u: 0.5 + 0 * u])
        )
        band, (low, high) = fit.bands(AT, terms="x"), fit.conf_int().loc["w"]
        return {
            "Band": np.mean((band["lower"] <= curve(AT)) & (curve(AT) <= band["upper"])),
            "Constant term": low <= 0.3 <= high,
            "`test_constant`": null.test_constant("x")["pvalue"].iloc[0] < 0.05,
        }

    designs = [(250, 2, ""), (50, 10, "serial"), (50, 10, "summary"), (100, 5, "poisson")]
    _report(one, designs, samples, first)


def levels(samples=200, first=1000):
    """How often the summary of a fit with random levels names absorb()."""
    import semivary as sv

    def is_named(seed, units, years, kind, follow):
        data = panel(units, years, seed, lambda u: 0.5 + 0 * u, kind, follow)
        family = "poisson" if kind == "poisson" else "gaussian"
        fit = sv.vcm("y ~ x + w + u + cluster(unit)", data, family=family).fit(noise="independent")
        return "absorb(" in str(fit.summary())

    def one(*case):
        return {
            "Levels unrelated to x": is_named(*case, 0),
            "Levels follow x": is_named(*case, 0.5),
        }

    _report(one, [(15, 10, ""), (100, 5, "serial"), (100, 5, "poisson")], samples, first)


def _report(one, designs, samples, first):
    def row(units, years, kind):
        found = pd.DataFrame([one(int(first) + k, units, years, kind) for k in range(int(samples))])
        shares = (100 * found.mean()).map("{:.0f}".format)
        return {"Units, years": f"{units}, {years}", "Design": KINDS[kind], **shares}

    print_table(row(*design) for design in designs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"speed": speed, "coverage": coverage, "levels": levels}[sys.argv[1]](*sys.argv[2:])

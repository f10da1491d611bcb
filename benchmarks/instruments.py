"""Coverage and test levels of instrument() with curves, on simulated data.

python benchmarks/instruments.py [samples] [first seed] [design ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import print_table

import semivary as sv

AT = np.linspace(0.05, 0.95, 19)
FORMULA = "y ~ vc(x, by=u) + w + instrument(x, using=z1 + z2)"
#: Each design's first-stage coefficient along u, and what else it has.
DESIGNS = {
    "strong": (lambda u: 0.7 + 0 * u, ""),
    "fading": (lambda u: (1 - u / 0.75).clip(0), ""),
    "uneven noise": (lambda u: 0.7 + 0 * u, "uneven"),
    "fading, in a panel": (lambda u: (1 - u / 0.75).clip(0), "panel"),
    "a control's effect varies too": (lambda u: 0.7 + 0 * u, "summary"),
}


def sample(design, effect, seed, n=1000):
    """The errors of x and y correlate at 0.7. In "summary" w's effect varies too."""
    rng, (strength, kind) = np.random.default_rng(seed), DESIGNS[design]
    u, unit = rng.uniform(size=n), np.arange(n) // 5
    w, z1, z2, shared, own = rng.normal(size=(5, n))
    level = rng.normal(size=n)[unit] * (kind == "panel")
    x = strength(u) * (z1 + 0.5 * z2) + 0.5 * w + u + level + shared
    error = (0.7 * shared + 0.714 * own) * (np.exp(0.5 * w + u - 0.5) if kind == "uneven" else 1)
    y = (
        np.cos(3 * u)
        + effect(u) * x
        + w * (1 + 2 * (u - 0.5) * (kind == "summary"))
        + level
        + error
    )
    data = pd.DataFrame(dict(y=y, x=x, u=u, w=w, z1=z1, z2=z2, unit=unit))
    return sv.vcm(FORMULA + " + absorb(unit) + cluster(unit)" * (kind == "panel"), data).fit()


def one(design, seed):
    def curve(u):
        return 1 + 0.6 * np.sin(4 * u)

    fit, null = sample(design, curve, 2 * seed), sample(design, np.zeros_like, 2 * seed + 1)
    band, whole = (fit.bands(AT, simultaneous=s, terms="x") for s in (False, True))
    inside = (band["lower"] <= curve(AT)) & (curve(AT) <= band["upper"])
    return {
        "Band": inside.mean(),
        "Band, u > 0.75": inside[AT > 0.75].mean(),
        "Simultaneous": np.all((whole["lower"] <= curve(AT)) & (curve(AT) <= whole["upper"])),
        "`test_constant`": null.test_constant("x")["pvalue"].iloc[0] < 0.05,
        "`test_zero`": null.test_zero("x")["pvalue"].iloc[0] < 0.05,
        "Overidentification": null.test_overidentification()["pvalue"] < 0.05,
        "Power": fit.test_constant("x")["pvalue"].iloc[0] < 0.05,
        "Warned": any("weak" in text for text in fit._cautions),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    count, first = (int(given) for given in [*sys.argv[1:3], *["300", "1000"][len(sys.argv) - 1 :]])
    rows = {
        design: pd.DataFrame([one(design, first + k) for k in range(count)]).mean()
        for design in sys.argv[3:] or DESIGNS
    }
    print_table({"Design": name, **(100 * row).map("{:.1f}".format)} for name, row in rows.items())

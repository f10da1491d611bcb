"""Simulated data for the tests of absorb() and instrument(), and for their peers' numbers."""

import numpy as np
import pandas as pd


def panel(seed=0, units=40, years=8, states=10, dropped=0.15):
    """An unbalanced panel whose levels follow x. The effect of x in `curved` is sin(2u)."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    level, n = rng.normal(size=units)[unit] + rng.normal(size=years)[year], len(unit)
    u, w, z1, z2, shared = rng.uniform(0, 2, n), *rng.normal(size=(4, n))
    x = 0.7 * level + rng.normal(size=n)
    d = 0.5 * level + 0.8 * z1 + 0.4 * z2 + 0.3 * w + shared
    error = rng.normal(size=n) * (0.6 + 0.3 * np.abs(w))
    columns = dict(unit=unit, year=2000 + year, state=unit % states, u=u, w=w, x=x, d=d)
    columns |= dict(z1=z1, z2=z2, kind=rng.integers(0, 5, n), weight=rng.uniform(0.5, 2, n))
    columns["y"] = level + x - 0.5 * w + error
    columns["curved"] = level + u**2 + np.sin(2 * u) * x - 0.5 * w + error
    columns["wage"] = level + 0.5 * d - 0.5 * w + 0.8 * shared + error
    columns["count"] = rng.poisson(np.exp(level - 1.5 + 0.3 * x - 0.2 * w))
    return pd.DataFrame(columns)[rng.random(n) >= dropped].reset_index(drop=True)

"""Simulated maps, for the tests of surfaces."""

import numpy as np
import pandas as pd

PLACE = "place(east, north)"


def random_field(rng, sites, reach):
    phases = sites @ rng.normal(size=(2, 100)) / reach + rng.uniform(0, 2 * np.pi, 100)
    return np.sqrt(2 / 100) * np.cos(phases).sum(axis=1)


def simulate_map(n=200, seed=0, shared=0.0, sites=None):
    """The intercept and x vary over the map, z has the constant 0.5, and w has no effect."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2)) if sites is None else sites
    (east, north), (x, z, w, noise) = sites.T, rng.normal(size=(4, len(sites)))
    slope = 1 + 2 * east * north
    mean = np.sin(3 * east) + north + slope * x + 0.5 * z
    y = mean + 0.4 * noise + shared * random_field(rng, sites, 0.08)
    columns = dict(y=y, east=east, north=north, x=x, z=z, w=w, slope=slope, mean=mean)
    return pd.DataFrame(columns).assign(id=rng.integers(15, size=len(y)), u=rng.random(len(y)))

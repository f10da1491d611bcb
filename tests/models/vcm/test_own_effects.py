"""A cluster's own coefficients agree with its predictions, however its effects are coded."""

import numpy as np
import pandas as pd
import pytest
from helpers import close

import semivary as sv

RNG = np.random.default_rng(0)
IDS, X, ARM = np.arange(300) // 10, RNG.normal(3, 1, 300), RNG.choice(["a", "b"], 300)
OWN = RNG.normal([10, 2, 3], 1, (30, 3))[IDS]
Y = np.sum(OWN * np.column_stack([X * 0 + 1, X, ARM == "b"]), axis=1) + RNG.normal(size=300)
DATA = pd.DataFrame({"id": IDS, "x": X, "arm": ARM, "y": Y})


@pytest.mark.parametrize(
    ("random", "x", "arms", "steps"),
    [
        ("1 + center(x)", [X.mean(), X.mean() + 1], ["a", "a"], True),
        ("1 + arm", [0, 0], ["a", "b"], True),
        ("0 + arm", [0, 0], ["a", "b"], False),
    ],
)
def test_effects_coded_otherwise_than_the_population(random, x, arms, steps):
    results = sv.vcm(f"y ~ x + C(arm) + cluster(id, random={random})", DATA).fit(cov_type="cluster")
    own = results.cluster_effects(4).estimate
    close(own.cumsum() if steps else own, results.predict({"id": [4, 4], "x": x, "arm": arms}))


def test_an_effect_without_one_population_coefficient_is_called_a_departure():
    results = sv.vcm("y ~ 0 + arm + x + cluster(id)", DATA).fit(cov_type="cluster")
    with pytest.warns(sv.SemivaryWarning, match="departure from the population"):
        results.cluster_effects()

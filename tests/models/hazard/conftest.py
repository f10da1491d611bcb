import numpy as np
import pytest

import semivary as sv


@pytest.fixture(scope="session")
def colon():
    """With the further columns of tests/reference/survival.R."""
    d = sv.datasets.load("colon")
    return d.assign(
        years=np.ceil(d.days / 365),
        site=d.patient % 40,
        w=1 + 3 * d.male * (1 - d.recurred) + d.patient % 3,
        left=d.age + d.days_alive / 365,
    )


@pytest.fixture(scope="session")
def fit(colon):
    return sv.vcm("Surv(days, recurred) ~ vc(arm + many_nodes, by=time) + age", colon).fit()

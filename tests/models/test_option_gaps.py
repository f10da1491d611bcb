"""A gap in a column that an option names drops its row, as one in the formula's columns does."""

import numpy as np
import pytest
from every_model import CASES, panel, same_answer
from helpers import close, simulate

import semivary as sv

WHOLE = simulate().assign(t=np.arange(300.0))
DATA = WHOLE.assign(
    **{name: WHOLE[name].mask(WHOLE.index.isin([3, 50])) for name in ("t", "v", "id")},
    z=WHOLE.z.mask(WHOLE.index == 7),
)
FORMULA = "y ~ vc(x, by=u) + z"
OPTIONS = {
    "time": lambda d: {"noise": "ar1", "time": "t"},
    "variance": lambda d: {"variance": "v"},
    "groups": lambda d: {"cov_type": "cluster", "cov_kwds": {"groups": "id"}},
    "an array": lambda d: {"cov_type": "cluster", "cov_kwds": {"groups": d.id.to_numpy()}},
    "rows used": lambda d: {"cov_type": "HAC", "cov_kwds": {"time": d.t[d.z.notna()].to_numpy()}},
    "a series": lambda d: {"cov_type": "cluster", "cov_kwds": {"groups": d.id[::-1]}},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_fit_is_that_of_the_complete_rows(name):
    found, right = (sv.vcm(FORMULA, d).fit(**OPTIONS[name](d)) for d in (DATA, DATA.dropna()))
    same_answer(found, right)
    assert "297 used, 3 dropped (3 incomplete)" in str(found.summary())


def test_a_selection_sees_only_the_complete_rows():
    data = panel().assign(v=DATA.v)
    found, right = (
        CASES["grouped"].fit(d, options={"variance": "v"}) for d in (data, data.dropna())
    )
    same_answer(found, right)


def test_cross_validation_drops_them_and_raise_refuses_them():
    candidate = "y ~ x + z", {"noise": "ar1", "time": "t"}
    close(*(sv.cross_validate(candidate, d, folds=2) for d in (DATA, DATA.dropna())))
    with pytest.raises(sv.SemivaryError, match="time is missing in 2"):
        sv.vcm("y ~ x", DATA, missing="raise").fit(time="t")

"""A table with a parameter for every cell has exact estimates and errors, if its scale is known."""

import numpy as np
import pandas as pd
import pytest
from helpers import close

import semivary as sv

TABLE = pd.DataFrame({"arm": ["a", "b"], "s": [120, 150], "f": [880, 850], "years": [900, 700]})


def test_the_odds_ratio_has_woolfs_error():
    results = sv.vcm("s + f ~ arm", TABLE, family="binomial").fit()
    close(results.params.iloc[1], np.log(150 * 880 / 120 / 850))
    close(results.bse.iloc[1], np.sqrt(1 / 120 + 1 / 150 + 1 / 880 + 1 / 850), 1e-5)
    close(results.get_margeff(dummy=True).margeff, [0.03])
    assert results.df_resid == 0 and results.check().ok.all()
    assert "nan" not in f"{results.summary()} {results.check()}"


def test_a_rate_ratio_has_its_exact_error():
    results = sv.vcm("s ~ arm", TABLE, family="poisson", exposure="years").fit()
    close(results.params.iloc[1], np.log(150 / 700 * 900 / 120))
    close(results.bse.iloc[1], np.sqrt(1 / 120 + 1 / 150), 1e-5)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {}), ("nb", {}), ("poisson", {"scale": "X2"}), ("poisson", {"cov_type": "HC0"})],
)
def test_whatever_is_estimated_from_residuals_needs_a_spare_row(family, options):
    with pytest.raises(sv.SemivaryError, match=r"rows can carry|no residuals"):
        sv.vcm("s ~ arm", TABLE, family=family).fit(**options)

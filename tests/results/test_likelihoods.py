"""AIC is shown only where it can be compared, and rows are matched by their index."""

import numpy as np
import pytest
from helpers import close, simulate

import semivary as sv

COUNTS = simulate(family="poisson")


def fit(family, formula="y ~ x", data=COUNTS, **arguments):
    model = sv.vcm(formula, data, family=family, **arguments)
    return model.fit(noise="independent")


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_a_density_is_not_ranked_against_probabilities():
    fits = {name: fit(name) for name in ("gaussian", "poisson", "nb", "tweedie")}
    table = sv.compare(fits)
    close(table.aic, [np.nan, fits["poisson"].aic, fits["nb"].aic, np.nan])
    assert table.note["gaussian"] == "no AIC: a density cannot be compared with a probability"
    assert "mass at zero" in table.note["tweedie"]
    text = str(sv.side_by_side(fits))
    assert f"{fits['nb'].aic:.1f}" in text and f"{fits['gaussian'].aic:.1f}" not in text
    assert "gaussian has no AIC" in text
    repeated = sv.compare(fits["poisson"], fit("poisson", weights="w"))
    assert repeated.aic.isna().all() and "weights or trials differ" in repeated.note.iloc[0]


def test_only_fits_of_one_quantile_are_ranked():
    data = simulate()
    low, high, wider = (
        fit(f"quantile({q})", formula, data)
        for q, formula in [(0.25, "y ~ x"), (0.75, "y ~ x"), (0.75, "y ~ x + z")]
    )
    assert sv.compare(low, high)[["llf", "aic", "bic"]].isna().all(axis=None)
    close(sv.compare(high, wider).aic, [high.aic, wider.aic])


def test_rows_in_another_order_are_aligned():
    data = simulate()
    formulas = "y ~ vc(1, by=u) + x", "y ~ vc(x, by=u) + x2"
    small, large = (fit("gaussian", formula, data, weights="w") for formula in formulas)
    shuffled = fit("gaussian", formulas[0], data.sample(frac=1, random_state=0), weights="w")
    right = sv.compare(small, large).iloc[1]
    for pair in (shuffled, large), (large, shuffled):
        assert sv.compare(*pair).statistic.iloc[1] == pytest.approx(right.statistic)

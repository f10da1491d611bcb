"""Other links for beta and Tweedie responses, gaps in their new rows, and too many zeros."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, simulate
from scipy import stats
from statsmodels.othermod.betareg import BetaModel

import semivary as sv

links, rng = sm.families.links, np.random.default_rng(0)
DATA = simulate(400)
MEAN = stats.norm.cdf(0.4 * DATA.x)
DATA["share"], DATA["claim"] = (
    rng.beta(30 * MEAN, 30 * (1 - MEAN)),
    rng.gamma(rng.poisson(4 * MEAN)),
)


@pytest.mark.parametrize("link", [links.Probit(), links.CLogLog()], ids=["probit", "cloglog"])
def test_a_beta_link_gives_statsmodels_fit(link, tmp_path):
    right = BetaModel.from_formula("share ~ x", DATA, link=link).fit(disp=False)
    for family in sv.families.Beta(link=link), f"beta({type(link).__name__.lower()})":
        found = sv.vcm("share ~ x", DATA, family=family).fit(noise="independent")
        close(found.params, right.params[:2], 2e-3)
        close(found.bse, right.bse[:2], 0.06)
    found.save(tmp_path / "model.zip")
    close(sv.load(tmp_path / "model.zip").predict(DATA), right.predict(DATA), 2e-3)


def test_a_tweedie_link_gives_statsmodels_fit():
    found = sv.vcm("claim ~ x", DATA, family="tweedie(sqrt)").fit(noise="independent")
    family = sm.families.Tweedie(links.Sqrt(), found.family.power, check_link=False)
    close(found.params, sm.GLM.from_formula("claim ~ x", DATA, family=family).fit().params, 1e-4)
    assert sv.families.Tweedie().link_name == "log"
    with pytest.raises(sv.SemivaryError, match=r"no link 'probit'\. Its links are log"):
        sv.families.Tweedie(link="probit")


@pytest.mark.parametrize(("y", "family"), [("share", "beta"), ("claim", "tweedie")])
@pytest.mark.filterwarnings("ignore:weights= ")
def test_new_rows_with_gaps_give_nan_and_no_numpy_warning(y, family):
    results = sv.vcm(f"{y} ~ x", DATA, family=family, weights="w").fit(noise="independent")
    new = pd.DataFrame({"x": [0, np.nan, 1], "w": [1, 1, np.nan]})
    frame = results.get_prediction(new).summary_frame()
    assert frame["mean"].isna().tolist() == [False, True, False]
    assert frame["obs_ci_upper"].isna().tolist() == [False, True, True]
    close(frame[:1], results.get_prediction(new[:1]).summary_frame())


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_too_many_zeros_fail_a_check():
    rng = np.random.default_rng(1)
    data = DATA.assign(y=rng.poisson(np.exp(1.2 + 0.3 * DATA.x)))
    data["inflated"] = data.y * (rng.random(400) > 0.3)
    plain, inflated = (
        sv.vcm(f"{y} ~ x", data, family="poisson").fit(noise="independent")
        for y in ("y", "inflated")
    )
    assert plain.check().ok["zeros"] and not inflated.check().ok["zeros"]
    seen, expected = (data.inflated == 0).sum(), stats.poisson.pmf(0, inflated.fittedvalues).sum()
    words = f"{seen} counts are zero, where the Poisson fit expects {expected:.0f}"
    assert inflated.check().evidence["zeros"] == words

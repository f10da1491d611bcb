"""Pooling imputations, against a transcription of Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import semivary as sv
from semivary.cli.main import main

FORMULA = "y ~ vc(x + g, by=u) + z"


@pytest.fixture(scope="module")
def imputations():
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame(
        {"u": rng.uniform(size=n), "x": rng.normal(size=n), "z": rng.normal(size=n)}
    )
    data["g"] = rng.choice(list("abc"), n)
    mean, lost = data["u"] * data["x"] + data["z"], rng.uniform(size=n) < 0.4
    seen = rng.normal(size=n)
    return [data.assign(y=mean + np.where(lost, rng.normal(size=n), seen)) for _ in range(5)]


@pytest.fixture(scope="module")
def fits(imputations):
    return [sv.vcm(FORMULA, each).fit(noise="independent") for each in imputations]


def test_constants_and_bands_follow_rubins_rules(fits):
    pooled = sv.pool(fits)
    values, errors = np.array([[fit.params["z"], fit.bse["z"]] for fit in fits]).T
    between = 1.2 * values.var(ddof=1)
    total, whole = np.mean(errors**2) + between, np.mean([fit.df_resid for fit in fits])
    share = between / total
    dof = 1 / (share**2 / 4 + (whole + 3) / (whole + 1) / whole / (1 - share))
    assert [pooled.params["z"], pooled.bse["z"] ** 2] == pytest.approx([values.mean(), total])
    limits = stats.t.interval(0.95, dof, values.mean(), total**0.5)
    assert list(pooled.conf_int().loc["z"]) == pytest.approx(limits, rel=1e-5)

    each = pd.concat([fit.bands([0.4], terms="x") for fit in fits])
    band = pooled.bands([0.4], terms="x").iloc[0]
    assert band["estimate"] == pytest.approx(each["estimate"].mean())
    assert band["se"] ** 2 == pytest.approx((each["se"] ** 2).mean() + 1.2 * each["estimate"].var())
    assert pooled.bands([0.4], simultaneous=True, terms="x")["upper"].item() > band["upper"]


def test_copies_of_one_fit_give_its_tests(fits):
    pooled = sv.pool([fits[0]] * 3)
    for test in ("test_constant", "test_zero"):
        pd.testing.assert_frame_equal(getattr(pooled, test)(), getattr(fits[0], test)(), rtol=1e-4)


def test_disagreement_between_imputations_weakens_the_tests(imputations, fits):
    slopes = [1.0, -1.0, 2.0, -2.0, 0.0]
    moved = [
        d.assign(y=d["y"] + 3 * k * d["u"] * d["x"])
        for k, d in zip(slopes, imputations, strict=True)
    ]
    apart = sv.pool(sv.vcm(FORMULA, each).fit(noise="independent") for each in moved)
    assert sv.pool(fits).test_zero()["pvalue"]["x"] < 0.001 < 0.1 < apart.test_zero()["pvalue"]["x"]
    assert len(apart.plot().axes) >= 4


def test_unlike_fits_are_refused(imputations, fits):
    other = sv.vcm("y ~ vc(x, by=u)", imputations[0]).fit()
    with pytest.raises(sv.SemivaryError, match="Fits 1 and 3 differ in their formulas"):
        sv.pool([*fits[:2], other])
    with pytest.raises(sv.SemivaryError, match="at least two"):
        sv.pool(fits[0])


def test_the_command_pools_stacked_imputations(imputations, fits, tmp_path, capsys):
    pd.concat(imputations, keys=range(5), names=["m"]).reset_index(0).to_csv(
        tmp_path / "d.csv", index=False
    )
    main(["fit", str(tmp_path / "d.csv"), FORMULA, "--imputations", "m", "--noise", "independent"])
    assert capsys.readouterr().out.strip() == str(sv.pool(fits).summary()).strip()

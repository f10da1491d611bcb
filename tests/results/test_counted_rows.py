"""A row that stands for several cases gives the averages of those cases, one row each."""

import numpy as np
import pandas as pd
import pytest
from every_model import CASES, panel
from helpers import assert_draws, close

import semivary as sv


@pytest.fixture(scope="module")
def tables():
    """Simulated cells of very unequal sizes, as successes and failures, counts, and people."""
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"site": list("pqqrrr") * 4, "x": rng.normal(size=24)})
    size = np.where(cells.site == "p", 150, 12)
    cells["s"] = rng.binomial(size, 0.4 + 0.2 * np.tanh(cells.x) * np.where(size > 12, 1, -1))
    cells["f"] = size - cells.s
    counted = pd.concat([cells.assign(y=1, n=cells.s), cells.assign(y=0, n=cells.f)])
    counted = counted[counted.n > 0].reset_index(drop=True)
    return cells, counted, counted.loc[counted.index.repeat(counted.n)]


def fit(left, data, family="binomial", **arguments):
    return sv.vcm(f"{left} ~ x * site", data, family=family, **arguments).fit(noise="independent")


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_effects_and_their_errors_are_the_peoples(tables, at):
    cells, counted, people = tables
    right = fit("y", people).get_margeff(at, dummy=True)
    for results in fit("s + f", cells), fit("y", counted, weights="n"):
        found = results.get_margeff(at, dummy=True)
        close(found.margeff, right.margeff, 1e-6)
        close(found.margeff_se, right.margeff_se, 1e-5)


def test_the_grid_and_the_plotted_lines_are_the_peoples(tables):
    cells, _, people = tables
    results = fit("s + f", cells)
    assert results.grid().to_dict("records") == [{"x": pytest.approx(people.x.mean()), "site": "p"}]
    lines = results.plot_prediction("site", by="x").axes[0].get_legend_handles_labels()[1]
    right = np.quantile(people.x, [0.1, 0.5, 0.9], method="inverted_cdf")
    close(np.array(lines, dtype=float), right, 1e-3)


def test_a_gaussian_weight_counts_rows_only_if_it_is_whole(tables):
    _, counted, people = tables
    right = fit("y", people, "gaussian").get_margeff().margeff
    close(fit("y", counted, "gaussian", weights="n").get_margeff().margeff, right)
    precise = fit("y", counted, "gaussian", weights=np.sqrt(counted.n))
    assert precise.grid().x[0] == pytest.approx(counted.x.mean())
    assert "each row counts once" in str(precise.get_margeff())


@pytest.mark.filterwarnings("ignore:The most subgroups")
@pytest.mark.parametrize("name", ["sparse", "panel", "subgroup"])
def test_every_model_weighs_the_rows_effects(name):
    data = panel()[:150].assign(w=lambda d: 1 + 4 * (d.u > 0.7))
    results = CASES[name].fit(data, weights="w")
    each = results.get_margeff("all").margeff["x"]
    assert results.get_margeff().margeff["x"] == pytest.approx(np.average(each, weights=data.w))
    assert results.grid().u[0] == pytest.approx(np.average(data.u, weights=data.w))


@pytest.mark.filterwarnings("ignore:weights= ")
def test_the_baseline_and_the_pairs_hold_covariates_at_the_cases_means():
    data = panel("poisson").assign(w=lambda d: 1 + 4 * (d.x > 0), g=lambda d: d.g == "a")
    model = sv.vcm("y ~ vc(x * g, by=u)", data, family="poisson", weights="w")
    results, x = model.fit(scale="X2", noise="independent"), np.average(data.x, weights=data.w)
    curves = results.curves()
    right = curves["g[T.True]"] + x * curves["x:g[T.True]"]
    close(results.bands(terms="g", pairs=True).estimate, right)
    means = np.average(results.design.transform(data), axis=0, weights=data.w)
    assert_draws(results.plot("Intercept").axes[0], curves @ means)

"""Liu and Lin (2019): Tables 1 to 6, and the car sales of section 5."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary import datasets
from semivary._arrays import Array
from semivary.datasets.identity import identify
from semivary.errors import SemivaryError, held_warnings, listing
from semivary.formula.design import Design
from semivary.models.subgroup.fitted import subgroup_problem
from semivary.models.subgroup.fusion import refit
from semivary.models.subgroup.model import subgroup_aplm
from semivary.models.subgroup.results import SubgroupAPLMResults
from semivary.models.vcm.model import vcm
from semivary.replication.applications import car_prices
from semivary.replication.designs.subgroups import SubgroupTruth, make_subgroups
from semivary.replication.figures.shapes import describe_shape
from semivary.replication.figures.subgroups import simulation_figures
from semivary.replication.metrics import misclassification
from semivary.replication.study import Cell, Experiment, Measurements, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CITATION = (
    "Liu and Lin (2019), Subgroup analysis for heterogeneous additive partially linear models "
    "and its application to car sales data. Computational Statistics and Data Analysis."
)
#: The noise that the paper's tables match; its text says twice this.
_NOISE_SD = 0.25
#: The paper does not state its simulations' knots, so the oracle chooses among these sizes.
_ORACLE_BASES = (4, 5, 6, 7, 8)
#: Our choices: two knots for age, though the paper prints four coefficients; and a constant of the
#: BIC that admits many subgroups, as the paper does.
_CAR_OPTIONS = {"method": "fusion", "n_basis": 6, "bic_constant": 5}

_SOURCES = {
    "real": "car buyers of the paper",
    "simulated": "simulated car buyers",
    "other": "car buyers supplied, who are not the paper's",
}
_DESIGNS: dict[str, dict[str, Any]] = {
    "alpha 1": {"example": "1"},
    "alpha 2": {"example": "1", "strength": 2},
    "case 2": {"example": "1b"},
}
_MEASURES = ("mean K", "right K", "beta RMSE", "g RMSE", "g1 RMSE", "g2 RMSE", "g3 RMSE")
_ORACLE = ("oracle beta RMSE", "oracle g RMSE")

#: By design and n: `_MEASURES` for SCAD and for MCP, then `_ORACLE`.
_Published = dict[tuple[str, int], tuple[tuple[float, ...], ...]]
# fmt: off
_EXAMPLE_1: _Published = {
    ("alpha 1", 100): ((1.95, .93, .0250, .0648), (1.97, .93, .0252, .0655), (.0246, .0641)),
    ("alpha 1", 200): ((1.99, .99, .0170, .0460), (2.02, .98, .0169, .0461), (.0170, .0453)),
    ("alpha 2", 100): ((1.98, .94, .0276, .0817), (1.99, .95, .0280, .0836), (.0241, .0664)),
    ("alpha 2", 200): ((2.02, .98, .0175, .0494), (2.02, .98, .0175, .0494), (.0173, .0482)),
    ("case 2", 100): ((1.91, .91, .0264, .0851), (1.91, .91, .0268, .0845), (.0244, .0658)),
    ("case 2", 200): ((2.01, .97, .0165, .0632), (2.01, .97, .0163, .0617), (.0151, .0456)),
}
_EXAMPLE_2: _Published = {
    ("alpha 1", 100): ((1.97, .93, .0363, .1612, .1037, .1435, .1161),
                       (2.01, .93, .0363, .1613, .1037, .1435, .1162), (.0306, .1428)),
    ("alpha 1", 200): ((2.01, .99, .02025, .10224, .05345, .07396, .07258),
                       (2.01, .99, .02027, .10218, .05340, .07395, .07246), (.02003, .10039)),
    ("alpha 2", 100): ((2.02, .96, .0395, .2066, .1245, .1665, .1636),
                       (2.03, .95, .0405, .2073, .1249, .1693, .1650), (.0257, .1461)),
    ("alpha 2", 200): ((2.02, .98, .01769, .11536, .07406, .08395, .10510),
                       (2.02, .98, .01770, .11535, .07405, .08396, .10507), (.01690, .10948)),
}
_EXAMPLE_3: _Published = {
    ("one group", 100): ((1.01, .99, .0245, .0887), (1.02, .98, .0244, .0889), (.0246, .0889)),
    ("one group", 200): ((1.00, 1.0, .0184, .0639), (1.01, .99, .0183, .0638), (.0184, .0639)),
}
# fmt: on


def _fit(formula: str, data: pd.DataFrame, **options: Any) -> SubgroupAPLMResults:
    with held_warnings():
        return subgroup_aplm(formula, data).fit(**options)


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _mean_errors(
    common: Array, means: Array, data: pd.DataFrame, truth: SubgroupTruth
) -> list[float]:
    """The errors of beta, and of g in each row's true subgroup, given every subgroup's means."""
    errors = means - data[truth.params.index].to_numpy() @ common - truth.curves.sum(axis=2)
    return [_rms(common - truth.params), _rms(errors[truth.groups - 1, np.arange(len(data))])]


def _oracle(data: pd.DataFrame, truth: SubgroupTruth) -> dict[str, float]:
    """The errors of least squares with the true subgroups, and the basis that BIC prefers."""
    problem, fits = subgroup_problem(Design.from_formula(truth.formula, data)), {}
    for expansion in map(problem.expand, _ORACLE_BASES):
        mixture = refit(problem, expansion, truth.groups - 1)[0]
        price = mixture.n_coefficients * np.log(len(data))
        fits[2 * len(data) * np.log(mixture.noise.scale) + price] = expansion, mixture
    expansion, mixture = fits[min(fits)]
    common = expansion.mix[~problem.own[expansion.column_of], expansion.n_own :] @ mixture.common
    errors = _mean_errors(common, mixture.means(expansion(problem.values)), data, truth)
    return dict(zip(_ORACLE, errors, strict=True))


def _score(
    results: SubgroupAPLMResults, data: pd.DataFrame, truth: SubgroupTruth
) -> dict[str, float]:
    """As in the paper, estimates are scored only where the number of subgroups is right."""
    right = results.n_groups == truth.n_groups
    scores = {"mean K": float(results.n_groups), "right K": float(right)}
    scores["misclassified"] = misclassification(results.groups, truth.groups)
    if not right:
        return scores
    means = np.array([results.predict(group=k + 1) for k in range(truth.n_groups)])
    errors = _mean_errors(results.params.to_numpy(), means, data, truth)
    for j in range(truth.curves.shape[2] * (truth.curves.shape[2] > 1)):
        name = f"z{j + 1}"
        curves = results.curves(data[name], by=name)[f"s({name})"].to_numpy()
        gaps = curves.reshape(truth.n_groups, -1) - truth.curves[:, :, j]
        own = [gap[truth.groups == k] for k, gap in enumerate(gaps, start=1)]
        errors.append(_rms(np.concatenate([gap - gap.mean() for gap in own])))
    return scores | dict(zip(_MEASURES[2:], errors, strict=False))


def _replicate(design: dict[str, Any], concave: str, seed: int) -> Measurements:
    data, truth = make_subgroups(**design, seed=seed)
    oracle = _oracle(data, truth)
    methods = {"paper": {"method": "fusion", "concave": concave}, "default": {}}
    return {
        name: _score(_fit(truth.formula, data, **options), data, truth) | oracle
        for name, options in methods.items()
    }


def _cells(table: _Published, noise_sd: float = _NOISE_SD, **changes: str) -> list[Cell]:
    cells = []
    for number, ((name, n), (*methods, oracle)) in enumerate(table.items()):
        design = _DESIGNS.get(name, {}) | {"n": n, "noise_sd": noise_sd} | changes
        for concave, figures in zip(("scad", "mcp"), methods, strict=True):
            published = dict(zip(_MEASURES, figures, strict=False))
            published |= dict(zip(_ORACLE, oracle, strict=True))
            quick = number == 0 and concave == "scad"
            run = partial(_replicate, design, concave)
            cells.append(Cell(f"{name}, n={n}, {concave.upper()}", run, published, quick))
    return cells


def _car_terms(cars: pd.DataFrame) -> tuple[str, str]:
    """The common and the subgroups' terms of equation (5.1), as far as the data has them."""
    common = [name for name in ("male", "type") if name in cars]
    own = ["s(age)", *(name for name in ("married", "size") if name in cars)]
    return " + ".join(common), " + ".join(own)


def _car_fits(cars: pd.DataFrame) -> dict[str, SubgroupAPLMResults]:
    formula = "y ~ {} + subgroup({})".format(*_car_terms(cars))
    return {
        "paper": _fit(formula, cars, allow_binary=True, **_CAR_OPTIONS),
        "default": _fit(formula, cars, allow_binary=True),
    }


def _own_error(results: SubgroupAPLMResults, y: pd.Series) -> float:
    """The mean squared residual from each row's own subgroup: the paper's MSE."""
    means = np.array([results.predict(group=k + 1) for k in range(results.n_groups)])
    residuals = y - means[results.groups.to_numpy() - 1, np.arange(len(y))]
    return round(_rms(residuals) ** 2, 10)  # an exact fit shows as zero


def _mixed(results: SubgroupAPLMResults, y: pd.Series) -> int:
    """The number of subgroups that hold both responses."""
    return int((y.groupby(results.groups).nunique() > 1).sum())


def _car_sales(cars: pd.DataFrame, shuffle: bool, seed: int) -> Measurements:
    if shuffle:
        cars = cars.assign(y=np.random.default_rng(seed).permutation(cars["y"].to_numpy()))
    linear = vcm("y ~ {} + {}".format(*_car_terms(cars)).replace("s(age)", "age"), cars).fit()
    return {
        name: {
            "subgroups": float(results.n_groups),
            "with both responses": float(_mixed(results, cars["y"])),
            "MSE, own subgroup": _own_error(results, cars["y"]),
            "MSE, no subgroups": _rms(linear.resid) ** 2,
        }
        for name, results in _car_fits(cars).items()
    }


def _read_cars(data: pd.DataFrame | None) -> tuple[pd.DataFrame, str]:
    """The buyers with the paper's transformed response, and what they are in words."""
    if data is None:
        with held_warnings():
            data = datasets.load("car_sales")
    needed = ["american", "age", "male", "married"]
    if absent := [name for name in needed if name not in data]:
        raise SemivaryError(f"The car sales data needs the columns {listing(absent)}.")
    cars = data[[*needed, *(name for name in ("size", "type") if name in data)]].dropna()
    if not cars["american"].isin([0, 1]).all():
        raise SemivaryError("american must be 1 for an American car and 0 for a Japanese one.")
    cars = cars.assign(y=np.log((0.01 + cars["american"]) / (1.01 - cars["american"])))
    source = _SOURCES[identify("car_sales", data)]
    lacking = [name for name in ("size", "type") if name not in cars]
    words = f"the {len(cars)} {source}" + f", without {listing(lacking)}" * bool(lacking)
    return cars.reset_index(drop=True), words


def _findings(cars: pd.DataFrame, source: str) -> str:
    results, y = _car_fits(cars)["paper"], cars["y"]
    mixed = _mixed(results, y)
    count = f"{results.n_groups} subgroup{'s' * (results.n_groups > 1)}"
    verdict = f"{mixed} hold{'s' * (mixed == 1)}" if mixed else "no subgroup holds"
    shuffled = _car_sales(cars, True, 0)["paper"]["MSE, own subgroup"]
    logistic = vcm("american ~ {} + {}".format(*_car_terms(cars)), cars, family="binomial").fit()
    return (
        f"On {source}, fusion finds {count}, and {verdict} both kinds of "
        f"buyer. The mean squared error is {_own_error(results, y):.4f}, against {shuffled:.4f} "
        "once the purchases are shuffled among the buyers. A buyer's subgroup is known only after "
        "the purchase, so this error does not measure prediction, and subgroup_aplm refuses a "
        "two-valued response unless allow_binary=True. A logistic model suits the question: its "
        f"test of no effect of age gives p = {logistic.test_zero()['pvalue'].iloc[0]:.2g}.\n\n"
        f"The subgroups, after Table 7:\n{_table_7(results, cars)}"
    )


def _table_7(results: SubgroupAPLMResults, cars: pd.DataFrame) -> str:
    """Who is in each subgroup, and the directions of its own effects."""
    own = cars.groupby(results.groups)
    signs = np.sign(results.group_params.T.round(8)).map({1: "+", -1: "-", 0: "0"}.get)
    ages = results.curves().groupby("group")["s(age)"]
    table = pd.DataFrame({"buyers": own.size(), "American": own["american"].sum()})
    table = table.join(signs.drop(columns="Intercept"))
    shapes = ages.apply(lambda curve: describe_shape(curve.to_numpy()).partition(":")[0])
    return table.assign(age=shapes).to_string()


def _figures(samples: int) -> dict[str, Figure]:
    figures = simulation_figures(samples, _NOISE_SD)
    for example in ("1", "1b", "2", "3"):
        strength = 2 if example in ("1", "2") else 1
        data, truth = make_subgroups(example, strength=strength, noise_sd=_NOISE_SD)
        figures[f"example_{example}"] = _fit(truth.formula, data).plot()
    return figures


def build(data: pd.DataFrame | None = None) -> Study:
    """Describe the study. `data` holds american, age, male, married and perhaps size and type.

    Without it the data analysis is of the bundled car prices, and section 5's tables, which are
    about a two-valued response, use the simulated stand-in.
    """
    cars, source = _read_cars(data)
    simulated = f"simulated, with noise sd {_NOISE_SD}"
    # Only the full set of the paper's columns makes its figures comparable.
    comparable = source == f"the 263 {_SOURCES['real']}"
    printed = {"subgroups": 9, "with both responses": 0}
    printed_errors = {"MSE, own subgroup": 0.0008, "MSE, no subgroups": 15.76}
    stated = {key: figures for key, figures in _EXAMPLE_1.items() if key[0] == "alpha 1"}
    experiments = [
        Experiment(
            "Tables 1 and 2: Example 1",
            simulated,
            _cells(_EXAMPLE_1),
            100,
            10,
            note="Errors are averaged over the samples with the right number of subgroups, and "
            "g is scored in each row's true subgroup. The paper gives neither its knots nor its "
            "BIC's constant. Fusion here uses one knot and c = 10, which suit this example, so "
            "its match is not independent evidence.",
        ),
        Experiment(
            "Tables 1 and 2 at the stated noise",
            "simulated, with noise sd 0.5",
            _cells(stated, 0.5),
            100,
            10,
            note="The text gives the noise's sd as 0.5. The oracle's errors, which involve no "
            "search, are then about twice those printed, and agree at 0.25. The other tables "
            "therefore use 0.25, so their match in size is not independent evidence.",
        ),
        Experiment("Tables 3 and 4: Example 2", simulated, _cells(_EXAMPLE_2, example="2"), 100, 6),
        Experiment(
            "Tables 5 and 6: Example 3",
            simulated,
            _cells(_EXAMPLE_3, example="3"),
            100,
            10,
            note="With c = 10 fusion splits this single group. It "
            "clusters the products of the splines and the response, and those change with z "
            "within a subgroup. None of six values of c from 5 to 40 "
            "served both this and Example 1: over 20 "
            "samples of 100, c = 20 was right in 40% here and 75% there, and c = 30 in 100% "
            "and 0%.",
        ),
        Experiment(
            "Section 5 with the purchases shuffled",
            f"{source}, with the response shuffled",
            [Cell("shuffled", partial(_car_sales, cars, True), quick=True)],
            20,
            2,
            note="Shuffling leaves nothing to find, so a small error here is no sign of subgroups.",
        ),
        Experiment(
            "Section 5: car sales",
            source,
            [
                Cell(
                    "as bought",
                    partial(_car_sales, cars, False),
                    printed | printed_errors if comparable else {},
                    True,
                )
            ],
            1,
            1,
            note="Each of the nine subgroups in the paper's Table 7 holds buyers of one kind of "
            "car only, so its small error comes from splitting on the response. Fusion uses "
            "c = 5 here; with c = 10 it finds no subgroups in the simulated stand-in. Its six "
            "basis functions for age are our choice: the paper prints four coefficients.",
        ),
    ]
    findings = car_prices.findings if data is None else partial(_findings, cars, source)
    return Study(_CITATION, experiments, findings, _figures)

"""A seeded sweep over every pair of choices, on simulated rows, that calls each public member.

Each must give a finite answer, or a SemivaryError that names an alternative. To cover a new kind
of term, family or covariance, add one `Choice` to `CHOICES`, and any column that it needs to
`simulate`. `test_sweep.py` runs a few cases, and ``benchmarks/compatibility.py`` all of them.
"""

import inspect
import itertools
import re
import tempfile
import traceback
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import special

import semivary as sv

UNITS, PERIODS = 16, 15


@dataclass(frozen=True)
class Choice:
    """What one choice changes in the model.

    `terms` are added to the formula, `index` takes the place of ``u``, and `response` is the left
    side. `arguments` go to the model, and `options` to its fit. `gaps` are the columns that get
    missing values. A model has a `function`, a `mean`, and the `cluster` that it cannot do without.
    """

    terms: str = ""
    index: str = ""
    response: str = ""
    cluster: str = ""
    arguments: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    gaps: tuple = ()
    needs_time: bool = False
    function: str = ""
    mean: str = "vc(x + x2, by={index}) + z"


def _family(family, response):
    return Choice(response=response, arguments={"family": family})


#: The first choice of each factor is its default.
CHOICES = {
    "model": {
        "vcm": Choice(function="vcm"),
        "kernel": Choice(function="vcm", options={"smoother": "kernel"}),
        "sparse": Choice(function="sparse_vcm"),
        "grouped": Choice(function="grouped_vcm"),
        "panel": Choice(function="panel_vcam", cluster="cluster(id)"),
        "subgroup": Choice(
            function="subgroup_aplm",
            mean="subgroup(s({index}) + x) + z",
            options={"n_groups": 2},
        ),
    },
    "family": {
        "Gaussian": Choice(response="y"),
        "t": _family("t", "y"),
        "quantile": _family("quantile(0.7)", "y"),
        "gamma": _family("gamma", "amount"),
        "Tweedie": _family("tweedie", "claim"),
        "beta": _family("beta", "share"),
        "Poisson": _family("poisson", "count"),
        "negative binomial": _family("negative_binomial", "wide"),
        "binomial (0 or 1)": _family("binomial", "event"),
        "binomial (trials)": _family("binomial", "wins + losses"),
        "`Surv()`": Choice(response="Surv(wait, seen)"),
    },
    "term": {
        "numbers": Choice(),
        "a factor": Choice(terms="g"),
        "a transform": Choice(terms="np.log(w2) + center(v):x3"),
        "`s(v)` beside the index": Choice(terms="s(v)"),
        "a factor in `vc()`": Choice(terms="vc(g, by={index})"),
        "a second index": Choice(terms="vc(x3, by=v)"),
        "`s(x)` beside its `vc()`": Choice(terms="s(x)"),
        "`n_basis=` in a term": Choice(terms="s(v, n_basis=6)"),
        "`place()` as a term": Choice(terms="place(v, w2)"),
        "`offset=`": Choice(arguments={"offset": "shift"}),
    },
    "index": {
        "a number as the index": Choice(),
        "dates as the index": Choice(index="day"),
        "`period=`": Choice(index="u, period=1"),
        "a map as the index": Choice(index="place(u, v), n_basis=20"),
        "two indexes in one surface": Choice(index="(u, v), n_basis=20"),
    },
    "lags": {
        "no lags": Choice(),
        "`lag()`": Choice(terms="lag(x4)", needs_time=True),
        "`lags()`": Choice(terms="lags(x4, 3)", needs_time=True),
    },
    "fixed effects": {
        "no fixed effects": Choice(),
        "`absorb()`": Choice(terms="absorb(rater)"),
        "`absorb()` of the cluster": Choice(terms="absorb(id)"),
    },
    "instruments": {
        "no instruments": Choice(),
        "`instrument()`": Choice(terms="instrument(z, using=z_source)"),
    },
    "clusters": {
        "no clusters": Choice(),
        "a random intercept": Choice(cluster="cluster(id)"),
        "`cluster(id, time=t)`": Choice(cluster="cluster(id)", needs_time=True),
        "random slopes": Choice(cluster="cluster(id, random=z)"),
        "random curves": Choice(cluster="cluster(id, random=s(u))"),
        "crossed clusters": Choice(cluster="cluster(id) + cluster(rater)"),
        "`random=0`": Choice(cluster="cluster(id, random=0)"),
    },
    "weights": {
        "no weights": Choice(),
        "whole weights": Choice(arguments={"weights": "w"}),
        "fractional weights": Choice(arguments={"weights": "w2"}),
        "`freq_weights=`": Choice(arguments={"freq_weights": "w"}),
        "`survey()`": Choice(terms="survey(w2, psu=id)"),
    },
    "covariance": {
        "the default": Choice(),
        '`cov_type="HC3"`': Choice(options={"cov_type": "HC3"}),
        '`cov_type="cluster"`': Choice(
            options={"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
        ),
        '`cov_type="HAC"`': Choice(options={"cov_type": "HAC", "cov_kwds": {"time": "order"}}),
        '`noise="ar1"`': Choice(options={"noise": "ar1", "time": "order"}),
        "`variance=`": Choice(options={"variance": "noisy"}),
    },
    "missing": {
        "complete rows": Choice(),
        "gaps in the formula's columns": Choice(gaps=("x", "g", "u", "day", "id", "y", "count")),
        "gaps in the options' columns": Choice(gaps=("w", "w2", "shift", "firm", "order", "noisy")),
    },
}
DEFAULTS = {factor: next(iter(choices)) for factor, choices in CHOICES.items()}


def simulate(seed, gaps=()):
    """A panel with a column for every choice, and a response for every family."""
    rng, n = np.random.default_rng(seed), UNITS * PERIODS
    data = pd.DataFrame({name: rng.normal(size=n) for name in ("x", "x2", "x3", "z", "noisy")})
    data["u"], data["v"] = rng.uniform(size=(2, n))
    data["order"], data["rater"] = np.arange(n), rng.integers(0, 8, n)
    data["id"], data["t"] = np.divmod(data.order, PERIODS)
    data["firm"], data["g"] = data.id + 100, rng.choice(list("abc"), n)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((900 * data.u).round(), "D")
    data["w"], data["w2"] = rng.integers(1, 4, n), rng.uniform(0.5, 2, n)
    data["shift"] = 0.1 * rng.normal(size=n)
    eta = 0.6 * np.sin(2 * np.pi * data.u) + 0.6 * np.cos(2 * np.pi * data.u) * data.x
    eta += 0.3 * data.z + 0.2 * data.x2 + 0.3 * rng.normal(size=UNITS)[data.id]
    mean, chance = np.exp(eta + 1), special.expit(eta)
    data["y"], data["amount"] = eta + 0.4 * rng.normal(size=n), rng.gamma(6, mean / 6)
    data["claim"] = rng.gamma(2.0 * rng.poisson(mean / 2), 1)
    data["share"], data["event"] = rng.beta(20 * chance, 20 * (1 - chance)), rng.binomial(1, chance)
    data["count"], data["wide"] = rng.poisson(mean), rng.poisson(mean * rng.gamma(4, 0.25, n))
    trials = rng.integers(5, 12, n)
    data["wins"] = rng.binomial(trials, chance)
    data["losses"] = trials - data.wins
    data["z_source"] = data.z + data.x3
    wait = rng.exponential(size=n) / np.exp(eta)
    data["wait"], data["seen"] = wait.clip(upper=2), wait < 2
    data["x4"] = rng.normal(size=n)
    for name in gaps:
        data[name] = data[name].mask(data.index.isin(rng.choice(n, 3)))
    return data


class Refused(Exception):
    """The model or its fit does not take this case."""


def fit(case, seed):
    """Return the results and the data of a case, which names a choice for each factor."""
    chosen = [CHOICES[factor][name] for factor, name in case.items()]

    def last(key):
        return next((value for each in chosen[::-1] if (value := getattr(each, key))), "")

    def merged(key):
        return {name: value for each in chosen for name, value in getattr(each, key).items()}

    cluster = last("cluster")
    if last("needs_time"):
        cluster = cluster.replace("(id", "(id, time=t", 1) or "cluster(time=order)"
    right = " + ".join(filter(None, [chosen[0].mean, *(each.terms for each in chosen), cluster]))
    formula = f"{last('response')} ~ {right.format(index=last('index') or 'u')}"
    data, options = simulate(seed, last("gaps")), merged("options")
    try:
        model = getattr(sv, last("function"))(formula, data, **merged("arguments"))
        return model.fit(**options), data
    except sv.SemivaryError as error:
        raise Refused(str(error)) from error


def _first_constant(results, data):
    return (np.eye(len(results.params))[:1],), {}


def _first_of_x(results):
    return (results.bands()["term"] == "x").idxmax()


#: The arguments of the methods that need some, or that would be slow without.
_ARGUMENTS = {
    **dict.fromkeys(["t_test", "f_test", "wald_test"], _first_constant),
    **dict.fromkeys(
        ["predict", "get_prediction", "classify", "predict_shares"], lambda _, data: ((data,), {})
    ),
    **dict.fromkeys(["stability", "test_subgroups"], lambda *_: ((), {"n_resamples": 1})),
    **dict.fromkeys(["forecast", "get_forecast", "plot_forecast"], lambda *_: ((), {"steps": 2})),
    "cov_curves": lambda results, _: (
        (results.bands().at[_first_of_x(results), "at"],),
        {} if isinstance(results, sv.SubgroupAPLMResults) else {"terms": "x"},
    ),
    "survival": lambda _, data: ((data.dropna()[:3], [0.5, 1]), {}),
    "restricted_mean": lambda *_: ((), {"until": 1}),
    "stage_curves": lambda *_: (("pilot",), {}),
}
#: These have NaN by design, where an entry does not apply.
_SPARSE = {"tidy", "rsquared", "rsquared_adj", "cv_score", "criterion", "structure", "separation"}
#: These give NaN for a row that lacks an input.
_BY_ROW = {"predict", "get_prediction", "classify", "predict_shares"}
_WAY_OUT = re.compile(
    r"\b(use|pass|write|add|remove|leave|give|fit|name|keep|move|choose|pick|try|see|for|needs)\b",
    re.I,
)


def _numbers(value):
    """The numbers in whatever a member gives."""
    if hasattr(value, "pvalue") and not isinstance(value, pd.DataFrame):
        value = np.asarray(value.pvalue)
    elif hasattr(value, "summary_frame"):
        value = value.summary_frame()
    if isinstance(value, pd.Series | pd.DataFrame):
        return pd.DataFrame(value).select_dtypes("number").astype(float)
    if isinstance(value, float | np.ndarray):
        return pd.DataFrame(np.ravel(value))
    str(value)  # a summary must print
    return pd.DataFrame()


def _call(results, data, name):
    if name == "save":
        with tempfile.TemporaryDirectory() as folder:
            results.save(Path(folder, "model.zip"))
            loaded = sv.load(Path(folder, "model.zip"))
        np.testing.assert_allclose(loaded.predict(data), results.predict(data), rtol=1e-9)
        assert str(loaded.summary()) == str(results.summary()), "the summary changed"
        return
    value = getattr(results, name)
    if inspect.ismethod(value):
        given, options = _ARGUMENTS.get(name, lambda *_: ((), {}))(results, data)
        value = value(*given, **options)
    numbers = _numbers(value)
    if name in ("llf", "aic", "bic") and hasattr(results, "design"):
        has_none = results.design.sample or results.design.instruments
        if isinstance(results, sv.PanelVCAMResults):  # nor have counts with a learnt noise
            has_none = results.noise.adopted and results.design.formula.startswith(
                ("count", "wide")
            )
        numbers = numbers[:0] if has_none else numbers
    if name in ("cluster_effects", "first_stage"):  # a constant has no place on an index
        numbers = numbers.drop(columns=["at", "u", "v"], errors="ignore")
    if name == "bands":  # nor has a curve beside a surface a place on the map
        numbers = numbers.drop(columns=["u", "v"], errors="ignore")
    if name in _BY_ROW and "probability" not in numbers:  # a panel classifies units, not rows
        numbers = numbers.loc[results.fittedvalues.index]
    assert name in _SPARSE or np.isfinite(numbers.to_numpy()).all(), "not finite"


def _describe(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {Path(place.filename).name}:{place.lineno}: {error}"


def exercise(results, data):
    """Call every public member; return what went wrong, by member."""
    faults = {}
    for name in (name for name in dir(type(results)) if not name.startswith("_")):
        try:
            _call(results, data, name)
        except Exception as error:
            absent = isinstance(error, AttributeError) and "has no attribute" not in str(error)
            if not (absent or isinstance(error, sv.SemivaryError)):
                faults[name] = _describe(error)
            elif not _WAY_OUT.search(str(error)):
                faults[name] = f"no alternative is named: {error}"
        finally:
            pyplot.close("all")
    return faults


def _pairs(case):
    return set(map(frozenset, itertools.combinations(case.items(), 2)))


class Sweep:
    """Runs cases until each pair of choices has been in one that fits, or is known to be refused.

    A refused case would hide its other pairs. So it is cut down to the choices that cause the
    refusal, and later cases avoid those.

    Attributes
    ----------
    refusals : dict
        The message, by the set of (factor, choice) that causes it.
    faults : dict
        The cases, by what went wrong in them.
    """

    def __init__(self, seed):
        self.seed, self.rng = seed, np.random.default_rng(seed)
        every = [(factor, name) for factor, choices in CHOICES.items() for name in choices]
        pairs = (pair for pair in itertools.combinations(every, 2) if pair[0][0] != pair[1][0])
        self.waiting = dict.fromkeys(map(frozenset, pairs))
        self.refusals, self.faults, self.fitted = {}, defaultdict(list), []
        self._taken = []

    def is_refused(self, items):
        return any(cause <= set(items) for cause in self.refusals)

    def _complete(self, given):
        """Add the choices that cover the most waiting pairs, and are not known to be refused."""
        case = dict(given)
        for factor in (factor for factor in CHOICES if factor not in case):
            names = self.rng.permutation(list(CHOICES[factor])).tolist()
            case[factor] = max(
                (name for name in names if not self.is_refused((case | {factor: name}).items())),
                key=lambda name: len(_pairs(case | {factor: name}) & self.waiting.keys()),
            )
        return {factor: case[factor] for factor in CHOICES}

    def _refusal(self, case):
        if case in self._taken:
            return None
        try:
            fit(case, self.seed)
        except Refused as refusal:
            return str(refusal)
        except Exception as error:
            self.faults[f"fit: {_describe(error)}"].append(case)
        self._taken.append(case)
        return None

    def _explain(self, case, message):
        for factor in list(CHOICES)[::-1]:
            plainer = case | {factor: DEFAULTS[factor]}
            if plainer != case and (found := self._refusal(plainer)):
                case, message = plainer, found
        self.refusals[frozenset(case.items() - DEFAULTS.items())] = message
        if not _WAY_OUT.search(message):
            self.faults[f"fit: no alternative is named: {message}"].append(case)

    def run(self, given):
        """Exercise one case that holds the `given` choices, unless they are refused."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sv.SemivaryWarning)
            warnings.simplefilter("error", RuntimeWarning)
            while not self.is_refused(given.items()):
                case = self._complete(given)
                try:
                    faults = exercise(*fit(case, self.seed))
                except Refused as refusal:
                    self._explain(case, str(refusal))
                    continue
                except Exception as error:
                    faults = {"fit": _describe(error)}
                for name, fault in faults.items():
                    self.faults[f"{name}: {fault}"].append(case)
                self.fitted.append(case)
                for pair in _pairs(case):
                    self.waiting.pop(pair, None)
                return

    def run_all(self):
        with warnings.catch_warnings(action="ignore"):  # a third choice may lift these refusals
            for case in (DEFAULTS | dict(pair) for pair in self.waiting if "model" in dict(pair)):
                if message := self._refusal(case):
                    self._explain(case, message)
        while self.waiting:
            pair = next(iter(self.waiting))
            self.run(dict(sorted(pair)))
            self.waiting.pop(pair, None)
            yield pair

"""What all five models' results share: the constant coefficients, and how the rows were used."""

from __future__ import annotations

import copy
import inspect
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial, wraps
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, refuse_unused
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.expression import Lag
from semivary.formula.outside import Imported
from semivary.formula.problem import prior_weights
from semivary.formula.table import DataTable
from semivary.inference.ladder import CurveTest
from semivary.io.archive import write_archive
from semivary.io.design import DesignReader, write_design
from semivary.results.averages import case_counts
from semivary.results.checks import Check, Checks, fit_check
from semivary.results.constants import ConstantMembers
from semivary.results.constants import Constants as Constants
from semivary.results.curves import find_name
from semivary.results.inputs import Inputs, lag_names, read_inputs, without_lags
from semivary.results.prediction_plot import plot_prediction
from semivary.results.regions import find_regions
from semivary.results.summary import ModelSummary
from semivary.results.tidy import tidy_frame
from semivary.results.zeros import zeros_check

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_EFFECTS = "The model has no random effects. Add cluster(id) to the formula."


def _for_any_rows(predict: Callable[..., Any]) -> Callable[..., Any]:
    """Let a method take its rows as statsmodels' `exog`, and lags as `grid` writes them."""

    @wraps(predict)
    def method(
        self: Results, data: Any = None, *more: Any, exog: Any = None, **options: Any
    ) -> Any:
        if exog is not None:
            refuse_unused("a call with exog, which is another name for it", data=data)
            data = exog
        lags = lag_names(self.design.encoder)
        if lags and isinstance(data, pd.DataFrame) and lags <= set(data.columns):
            self = self._with_lags_as_columns
        return predict(self, data, *more, **options)

    return method


@dataclass(eq=False, repr=False)
class Results(ConstantMembers):
    """Base of all results. The fields are the whole state; the rest is derived from them.

    `_cautions` are the warnings issued at the fit, which the summary repeats.
    """

    design: Design
    _cautions: tuple[str, ...]

    #: The model's name in a saved file, and its `stored` module.
    _tag: ClassVar[str]
    _stored: ClassVar[ModuleType]
    #: The model and the options of its ``fit``, which sets this. A file or pickle lacks it.
    _recipe = cast("tuple[Any, dict[str, Any]] | None", None)

    def __init_subclass__(cls) -> None:
        for name in {"predict", "get_prediction"} & set(vars(cls)):
            setattr(cls, name, _for_any_rows(vars(cls)[name]))

    @property
    @abstractmethod
    def llf(self) -> float: ...

    @property
    @abstractmethod
    def _n_parameters(self) -> float: ...

    @property
    @abstractmethod
    def _effects(self) -> tuple[Array | float, Array] | None:
        """The random effects' covariance, and their predictions by cluster; None without any."""

    @abstractmethod
    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        """The arguments of `ModelSummary`, apart from the warnings."""

    @abstractmethod
    def _predict_held_out(self, table: DataTable, held: Array) -> Array:
        """Predict the flagged rows of a table, NaN elsewhere. The other rows supply lags."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that `semivary.load` opens. It holds the rows used."""
        saved: dict[str, Any] = {"model": self._tag, "design": write_design(self.design)}
        saved |= {"warnings": list(self._cautions), **self._stored.write(self)}
        saved["inputs"] = self._columns
        write_archive(path, saved, lambda document: self._restore(document, DesignReader({})))

    @classmethod
    def _restore(cls, saved: dict[str, Any], reader: DesignReader) -> Self:
        design = reader(saved["design"])
        results = cls(design, tuple(saved["warnings"]), **cls._stored.read(saved, design, reader))
        vars(results)["_columns"] = saved.get("inputs")
        return results

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"_columns": self._columns}

    @property
    def _designs(self) -> dict[str, Design]:
        """The fitted design, and any that the user's formula or the variance has, by field."""
        held = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in held if isinstance(value, Design)}

    @property
    def _stated_design(self) -> Design:
        """The design that the user wrote."""
        return self.design

    @cached_property
    def _columns(self) -> dict[str, Any] | None:
        """The data's own columns on the rows used, which outlive the caller's frame in a file."""
        return read_inputs(list(self._designs.values()))

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs(list(self._designs.values()), self._columns, self._case_counts)

    @property
    def _response_family(self) -> Family:
        return Family.of(self._public("family"))

    @property
    def _case_counts(self) -> Array | None:
        """The cases that each row stands for in an average; None if all count alike."""
        return case_counts(self.design, self._response_family)

    @cached_property
    def _with_lags_as_columns(self) -> Self:
        view = copy.copy(self)
        for name, design in self._designs.items():
            setattr(view, name, replace(design, encoder=without_lags(design.encoder)))
        return view

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.nobs:,} rows; see summary() and plot()>"

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.design.nobs

    @property
    def model(self) -> SimpleNamespace:
        """The model's `formula`, `endog` and `exog`, with `endog_names` and `exog_names`.

        `exog` has one column for each of `params`. `design.transform` gives the curves' too.
        """
        design, names = self.design, self._constants.names
        position = {name: j for j, name in enumerate(design.names)}
        return SimpleNamespace(
            formula=design.formula,
            endog=design.response.values.copy(),
            endog_names=design.response.name,
            exog=design.rows.matrix[:, [position[name] for name in names if name in position]],
            exog_names=list(names),
        )

    @property
    def _has_level(self) -> bool:
        """Whether the model holds a constant."""
        return True

    @property
    def df_model(self) -> float:
        """`edf`, less one for the constant if the model holds one."""
        return self._public("edf") - self._has_level

    @property
    def ssr(self) -> float:
        """The sum of the squares of `resid`, each times its row's weight."""
        return float(prior_weights(self.design) @ self._public("resid") ** 2)

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for `df_resid`; NaN where there is no R-squared."""
        unexplained = 1 - getattr(self, "rsquared", np.nan)
        spare = self._public("df_resid") or np.nan
        return 1 - (self.nobs - self._has_level) / spare * unexplained

    def _public(self, name: str) -> Any:
        """A public member that every model has, though with its own signature or meaning."""
        return getattr(self, name)

    @property
    def _measure(self) -> str:
        """What `llf` is the log of. AIC compares only likelihoods of one kind."""
        return self._response_family.measure(self.design.response.values)

    @property
    def _n_independent(self) -> int:
        return self.nobs

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, where k is `edf` plus the variances, shares and shapes that were fitted."""
        return -2 * self.llf + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """-2 llf + k log(n), with k as in `aic`. n counts rows, or a subgroup model's subjects."""
        return float(-2 * self.llf + np.log(self._n_independent) * self._n_parameters)

    def _effects_frame(self, which: int, rows: Any) -> pd.DataFrame:
        if self._effects is None:
            raise AttributeError(NO_EFFECTS)
        return pd.DataFrame(self._effects[which], rows, self.design.random_names, copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects."""
        return self._effects_frame(0, self.design.random_names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, one row per cluster."""
        return self._effects_frame(1, self.design.encoder.cluster_labels)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
    ) -> ModelSummary:
        """Return the summary, which prints as text and converts to HTML, LaTeX and CSV.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        title, yname : str, optional
            The heading, and a name for the response.
        xname : list or dict, optional
            A name for each of `params`; or new names by old ones, for curves too.
        """
        parts = self._summary_parts(alpha)
        if title is not None:
            parts["title"] = str(title)
        if yname is not None:
            parts["facts"] = [("Response", str(yname)), *parts["facts"]]
        if xname is not None:
            names = self._new_names(xname)
            parts["tables"] = [table.renamed(names) for table in parts["tables"]]
        parts["notes"][:0] = [f"Warning: {caution}" for caution in self._cautions]
        return ModelSummary(**parts)

    def _new_names(self, xname: Sequence[str] | Mapping[str, str]) -> dict[str, str]:
        own = self._constants.names
        if isinstance(xname, Mapping):
            known = [*own, *self._stated_design.names, *(t.name for t in self._stated_design.terms)]
            return {find_name(old, known, "There is no term"): str(xname[old]) for old in xname}
        if np.ndim(xname) != 1 or len(xname) != len(own):
            raise SemivaryError(
                f"xname needs a name for each of the {len(own)} params ({listing(own)}). To "
                "rename some of them, or a curve, pass a dict of new names by old ones."
            )
        return dict(zip(own, map(str, xname), strict=True))

    def regions(
        self, terms: Any = None, alpha: float = 0.05, derivative: int = 0, **options: Any
    ) -> pd.DataFrame:
        """Return where each curve is clearly above or below zero: term, start, end and sign.

        These are the stretches where the simultaneous band excludes zero, so for each curve the
        chance of any false claim is at most `alpha`. Curves of groups add the columns of `bands`
        that say which.

        Parameters
        ----------
        terms, alpha, **options
            As in `bands`.
        derivative : {0, 1, 2}
            With 1, where each curve clearly rises (sign 1) or falls (sign -1). With 2, where it is
            clearly convex or concave.
        """
        refuse_unused(
            "regions()", **{key: options.pop(key, None) for key in ("at", "simultaneous")}
        )
        options.pop("exponentiate", None)  # a ratio is above one where its log is above zero
        options |= {"derivative": derivative} if derivative != 0 else {}
        bands = self._public("bands")(None, alpha, True, terms=terms, **options)
        if len(bands) and any(isinstance(at, tuple) for at in bands["at"]):
            raise SemivaryError(
                "A surface has no start and end. See where bands(simultaneous=True) excludes zero, "
                "or plot(simultaneous=True); for other curves, name their terms."
            )
        return find_regions(bands)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return one row per coefficient, constant or varying.

        Every row has a `term` and a `kind`. A constant has an `estimate`, `se`, `lower` and
        `upper`. A curve has its index in `by`, and its `min` and `max` over the data. `pvalue`
        tests either against zero, and `pvalue_constant` tests a curve against a constant.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        exponentiate : bool
            Give odds ratios or rate ratios, for a logit or log link.
        """
        return tidy_frame(self, alpha, exponentiate)

    def _ratio_label(self) -> str:
        """What the exponential of a coefficient is; an error if it means nothing."""
        return Family.of("gaussian").ratio_label()

    def grid(self, *vary: str | Mapping[str, Any], **values: Any) -> pd.DataFrame:
        """Return rows for `predict` that vary some columns, and hold the others typical.

        Typical is the mean; for labels and two-valued columns, the commonest value. The cluster
        is one that the fit did not see, so its random effects are zero.

        Parameters
        ----------
        *vary : str or dict
            Columns that span their data; or a dict like `values`, for names with spaces.
        **values
            Columns with the values to give them. Every combination becomes a row.
        """
        return self._inputs.grid(vary, values)

    def plot_prediction(
        self,
        x: str | None = None,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        group: int | None = None,
        random_effects: bool | str = True,
        alpha: float = 0.05,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Plot the predicted mean along one column, with the others typical as in `grid`.

        Parameters
        ----------
        x : str, optional
            The column along the horizontal axis; by default the first index's.
        by : str, optional
            Draw a line for each of its levels, or for its 10th, 50th and 90th percentiles.
        at : dict, optional
            Values for `x` or `by`, or one value to hold any other column at.
        group : int, optional
            For a subgroup model, as in `predict`.
        random_effects : bool or "average"
            As in `predict`.
        alpha : float
            One minus the coverage of the pointwise band.
        ax : matplotlib Axes, optional
        **style
            `figsize`, and matplotlib's arguments for the lines.
        """
        if "group" not in inspect.signature(self._public("predict")).parameters:
            refuse_unused("a model without subgroups", group=group)
        options: dict[str, Any] = {} if group is None else {"group": group}
        options["random_effects"] = random_effects
        predict = partial(self._public("get_prediction"), **options)
        return plot_prediction(self._inputs, predict, x, by, at or {}, alpha, ax, style)

    def check(self) -> Checks:
        """Return the assumptions: for each, whether it is `ok`, the `evidence`, and `advice`."""
        zeros = zeros_check(self.design, self._response_family, self._zero_chances)
        checks = [*self._checks(), *filter(None, [zeros])]
        return Checks.of([fit_check(self._public("converged"), self._cautions, checks), *checks])

    def _zero_chances(self, sizes: Array) -> Array:
        """Each row's chance of a count of zero, out of so many trials."""
        family, mean = self._response_family, self._public("fittedvalues").to_numpy()
        return family.cdf(0 * mean, family.inside(mean), max(self._public("scale"), 1), sizes)

    def _checks(self) -> list[Check]:
        """The checks beyond that of the fit itself."""
        noise = getattr(self, "noise", None)
        return [] if noise is None else [Check("noise", True, str(noise))]

    def _test_against(self, smaller: Results) -> CurveTest | str | None:
        """Test a model that this one holds, or say why that cannot be done. None if not nested."""
        return "no test: groups were found in the data"

    def _encode(self, data: Any, clusters: bool, **given: Any) -> Rows:
        """Code the rows to predict: those of `data`, or the fitted ones if it is None."""
        if data is not None:
            return self.design.encoder.encode(data, clusters=clusters, **given)
        refuse_unused("the fitted rows; pass data too", **given)
        rows = self.design.rows
        codes = rows.clusters if clusters else None
        return replace(rows, labels=rows.used_labels, positions=None, clusters=codes)

    def _per_row(self, values: Array) -> pd.Series:
        """Label one value per row used with the caller's row labels."""
        return pd.Series(values, self.design.rows.used_labels, copy=True)

    def _data_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the formula and the rows."""
        design, encoder = self.design, self.design.encoder
        rows = f"{self.nobs:,} used, {sum(design.dropped.values()):,} dropped"
        if design.dropped:
            rows += f" ({', '.join(f'{count:,} {why}' for why, count in design.dropped.items())})"
        facts = [("Formula", design.formula)]
        if aliases := self._aliases():
            facts.append(("Names", ", ".join(aliases)))
        if design.provenance:
            facts.append(("Data", design.provenance))
        if design.response.levels:
            other, event = design.response.levels
            facts.append(("Event", f"{design.response.name} = {event} (against {other})"))
        facts.append(("Rows", rows))
        for role, name in encoder.arguments.items():
            facts.append((role.title(), "an array" if name.startswith("<") else name))
        if encoder.clock:
            clock = encoder.clock
            unit = f" {clock.unit}{'s' * (clock.step != 1)}" if clock.unit else ""
            facts.append(("Lags", f"in steps of {clock.step:g}{unit} of {clock.name}"))
        timed = [factor.code for factor in encoder.factors.values() if factor.axis]
        if timed:
            facts.append(("Units", f"{listing(timed)} in days; dates count from the earliest"))
        return facts

    def _aliases(self) -> list[str]:
        """What the formula's names stand for, where that is not plain from the formula."""
        waiting, found = list(self.design.encoder.expressions.values()), set()
        while waiting:
            expression = waiting.pop()
            waiting += [given.expression for given in expression.inputs if isinstance(given, Lag)]
            for name, value in expression.namespace.items():
                imported = value if isinstance(value, Imported) else Imported.of(value)
                if imported and name != (imported.member or imported.module):
                    found.add(f"{name} is {imported}")
        return sorted(found)

    def _cluster_sizes(self) -> str:
        """The summary's words on the clusters."""
        labels, clusters = self.design.encoder.cluster_labels, self.design.rows.clusters
        assert labels is not None and clusters is not None
        sizes = np.bincount(clusters)
        span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
        return f"{len(sizes):,} of {labels.name}, with {span} rows each"

    def _likelihood_statistics(self) -> list[tuple[str, str]]:
        criteria = [("AIC", f"{self.aic:.1f}"), ("BIC", f"{self.bic:.1f}")]
        return [("Log-likelihood", f"{self.llf:.2f}"), *criteria]

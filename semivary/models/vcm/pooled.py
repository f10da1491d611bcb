"""One result from fits to several imputations."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_alpha, listing
from semivary.inference.functionals import Functional, Joint, estimate_jointly
from semivary.inference.ladder import CurveTest
from semivary.inference.pooling import missing_share, pool_joints, pooled_tests
from semivary.models.vcm.curves import Coefficient, CurveTables
from semivary.models.vcm.functionals import averages
from semivary.models.vcm.results import VCMResults
from semivary.models.vcm.summary import describe
from semivary.results import plots
from semivary.results.constants import ConstantMembers, Constants
from semivary.results.curves import exponentiated
from semivary.results.summary import ModelSummary, Table, number, pvalue

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def pool(fits: Iterable[VCMResults]) -> PooledResults:
    """Combine fits of one `vcm` to several imputations of its data, by Rubin's rules.

    Examples
    --------
    >>> import semivary as sv
    >>> boston = sv.datasets.load("boston").sample(frac=1, random_state=0)
    >>> moved = [boston.assign(rm=boston["rm"] + 0.1 * (boston.index % 7 == k)) for k in range(3)]
    >>> pooled = sv.pool(sv.vcm("medv ~ s(lstat) + rm", each).fit() for each in moved)
    >>> list(pooled.params.index)
    ['Intercept', 'rm']
    """
    found = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(found) < 2:
        raise SemivaryError("pool takes a list of at least two fits, one to each imputation.")
    for fit in found:
        if hasattr(fit, "survival"):
            raise SemivaryError("pool takes no hazard models. Pool their params by Rubin's rules.")
        if type(fit) is not VCMResults:
            raise SemivaryError(
                f"pool takes what vcm's fit() returns, not a {type(fit).__name__}. A search may "
                "choose another model in each imputation: state the terms that most choose."
            )
        if fit.bandwidth is not None:
            raise SemivaryError("pool takes spline fits. Leave out smoother='kernel'.")
    facts = {
        "formulas": lambda fit: "".join(fit.design.formula.split()),
        "families": lambda fit: (fit._fit.family.label, fit._fit.family.link_name),
        "coefficients, as when a level is absent from one": lambda fit: fit.design.names,
        "numbers of rows": lambda fit: fit.nobs,
        "dates at the start of an index": lambda fit: fit.design.encoder.axes,
    }
    for fact, read in facts.items():
        if odd := [k + 1 for k, fit in enumerate(found) if read(fit) != read(found[0])]:
            raise SemivaryError(f"Fits 1 and {listing(odd)} differ in their {fact}.")
    return PooledResults(found)


class PooledTables(CurveTables):
    """The first fit's names and grids, with every estimate and error pooled."""

    def __init__(self, fits: Sequence[VCMResults]) -> None:
        super().__init__(fits[0]._fitted, *fits[0]._reported())
        self.each = [fit._tables for fit in fits]

    def values(self, chosen: Sequence[Coefficient], points: Array, quiet: bool = False) -> Array:
        return np.mean([own.values(chosen, points, quiet) for own in self.each], axis=0)

    def joint(
        self, chosen: Sequence[Coefficient], functional: Functional, second: bool = False
    ) -> Joint:
        contrasts, index = np.array([self._contrast(c) for c in chosen]), str(chosen[0].index)
        with one_thread():
            joints = [
                estimate_jointly(
                    own.fitted.inference,
                    functional,
                    contrasts,
                    own.stated.places(index),
                    second,
                )
                for own in self.each
            ]
        return pool_joints(joints)

    def _surface_band(
        self, coefficient: Coefficient, points: Array, alpha: float, jointly: bool, reference: Any
    ) -> tuple[Any, tuple[Any, Any]]:
        if jointly:
            raise SemivaryError("A pooled surface has pointwise bands. Use simultaneous=False.")
        own = self._read(coefficient, points, False, 0, reference)
        return own.se, own.interval(alpha)

    def _read(
        self, coefficient: Coefficient, at: Array, second: bool, derivative: int, reference: Any
    ) -> Any:
        return self.joint([coefficient], Functional.values(at).less(reference), second).along()

    def _test(self, *coefficients: Coefficient) -> tuple[CurveTest, CurveTest]:
        terms, used = self.fitted.design.terms, sorted({j for c in coefficients for j in c.weights})
        whole = [j for j, term in enumerate(terms) if term == terms[used[0]] and term.index]
        if used != whole or len(coefficients) < len(used):
            raise SemivaryError("Pooled tests are of whole terms with curves. See bands().")
        if (key := bytes(np.array(used))) not in self._tested:
            at = self.test_points(str(coefficients[0].index))
            with one_thread():
                fits = [own.fitted._spline_inference for own in self.each]
                constant, zero = pooled_tests(fits, np.array(used), at)
            self._tested[key] = constant, zero
        return self._tested[key]


class PooledResults(ConstantMembers):
    """What `pool` returns. Its members are as in `VCMResults`; `fits` holds those that it pools."""

    def __init__(self, fits: Sequence[VCMResults]) -> None:
        self.fits, self._first, self._tables = list(fits), fits[0], PooledTables(fits)

    def __repr__(self) -> str:
        return f"<PooledResults of {len(self.fits)} imputations; see summary() and plot()>"

    @property
    def nobs(self) -> int:
        """The number of rows in each imputation."""
        return self._first.nobs

    @cached_property
    def _joints(self) -> list[Joint]:
        each = (fit._constants for fit in self.fits)
        return [Joint(c.values, c.covariance, c.dof * np.ones(len(c.values))) for c in each]

    @cached_property
    def _constants(self) -> Constants:
        joint = pool_joints(self._joints)
        return Constants(self._first._constants.names, joint.centre, joint.covariance, joint.dof)

    @property
    def frac_miss_info(self) -> pd.Series:
        """The share of each constant's variance that is due to the missing values."""
        return pd.Series(missing_share(self._joints), self._constants.names, dtype=float)

    def curves(self, at: Any = None, *, by: str | None = None) -> pd.DataFrame:
        """Return the mean of the fits' curves."""
        return self._tables.curves(at, by)

    def bands(
        self,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        by: str | None = None,
        terms: Any = None,
        exponentiate: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return confidence bands that allow for the missing values."""
        self._first._check_ratios(exponentiate)
        chosen = self._first._chosen(terms, by, False, at is not None or reference is not None)
        frame = self._tables.bands(chosen, at, alpha, simultaneous, 0, reference)
        return exponentiated(frame) if exponentiate else frame

    def average(
        self,
        terms: Any = None,
        between: Any = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return each curve's mean over a stretch, or over the first imputation's rows."""
        check_alpha(alpha)
        self._first._check_ratios(exponentiate)
        chosen = self._first._chosen(terms, None, False, between is not None)
        options = between, False, None, self._first._case_counts, alpha
        frame = averages(self._tables, chosen, *options)
        return exponentiated(frame) if exponentiate else frame

    def test_constant(self, terms: Any = None) -> pd.DataFrame:
        """Test each term's curves against constants (Li, Raghunathan and Rubin 1991)."""
        return self._tables.tests(0, self._tables.by_term(terms))

    def test_zero(self, terms: Any = None) -> pd.DataFrame:
        """Test each term's curves against zero."""
        return self._tables.tests(1, self._tables.by_term(terms))

    def summary(self, alpha: float = 0.05) -> ModelSummary:
        """Return the pooled constants and curves, with any warning that a fit gave."""
        first, family, tables = self._first, self._first._fit.family, self._tables
        facts = [*first._data_facts(), ("Imputations", f"{len(self.fits)}, by Rubin's rules")]
        facts.insert(1, ("Family", f"{family.label}, {family.link_name} link"))
        facts.append(("Covariance", listing(dict.fromkeys(fit.cov_type for fit in self.fits))))
        constants = self._constants_table(alpha)
        shares = zip(constants.rows, self.frac_miss_info, strict=True)
        constants = replace(
            constants,
            header=[*constants.header, "missing"],
            rows=[[*row, f"{share:.0%}"] for row, share in shares],
        )
        rows = []
        for own in tables.by_term().values():
            tests = [pvalue(test.pvalue) for test in tables._test(*own)]
            values = tables.values(own, tables.points(str(own[0].index), None)).T
            for coefficient, curve in zip(own, values, strict=True):
                span = map(number, (curve.min(), curve.max()))
                rows.append([describe(coefficient), *span, *(tests if len(own) == 1 else ["", ""])])
            rows += [[f"  {own[0].term}, jointly", "", "", *tests]] * (len(own) > 1)
        curves = Table("Varying coefficients", ["", "min", "max", "P(constant)", "P(zero)"], rows)
        # The imputations' warnings of one kind differ only in their numbers.
        cautions = {
            re.sub(r"[\d.]+", "", text): text for fit in self.fits for text in fit._cautions
        }
        notes = [f"Warning: {text}" for text in cautions.values()]
        notes += ["missing is the share of a variance that is due to the imputed values."] * bool(
            constants.rows
        )
        notes += [f"Coefficients are on the {family.scale_label}."] * bool(family.scale_label)
        return ModelSummary(
            "Pooled semi-varying coefficient model", facts, [], [constants, curves], notes
        )

    def plot(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        exponentiate: bool = False,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Plot each pooled curve with its band, over the thin curves of the imputations."""
        tables, design = self._tables, self._first.design
        chosen, kind = tables.select(terms, None), "simultaneous" if simultaneous else "pointwise"
        title = (
            f"Pooled effects on {design.response.name}, with {100 * (1 - alpha):g}% {kind} bands"
        )
        size = style.pop("figsize", None)
        figure, panels = plots.panels(len(chosen), plots.titled(design, title), ax=ax, figsize=size)
        self._first._check_ratios(exponentiate)
        for panel, coefficient in zip(panels, chosen, strict=True):
            index = str(coefficient.index)
            axis, points = design.encoder.axes[index], tables.points(index, None)
            band, x = (
                tables.bands([coefficient], None, alpha, simultaneous),
                plots.positions(axis, points),
            )
            each = np.hstack([own.values([coefficient], points) for own in tables.each])
            panel.plot(x, np.exp(each) if exponentiate else each, color="0.6", linewidth=0.5)
            plots.draw_band(
                panel, x, exponentiated(band) if exponentiate else band, 0, None, **style
            )
            plots.zero_line(panel, float(exponentiate))
            plots.label(panel, coefficient.name, y="ratio" if exponentiate else "coefficient")
            plots.index_axis(panel, axis, design.places(index))
            if exponentiate:
                plots.ratio_axis(panel)
        return figure

"""The forms that `vcm` and `sparse_vcm` take for a ``Surv()`` response."""

from __future__ import annotations

import inspect
from dataclasses import fields
from typing import Any, cast

import pandas as pd

from semivary.errors import SemivaryError, check_choice, check_count, refuse_unused
from semivary.families.hazard import Hazard
from semivary.formula.design import Design
from semivary.formula.problem import check_design
from semivary.models.base import Model
from semivary.models.hazard.inputs import check_terms, read_follow_up, surv_in
from semivary.models.hazard.results import HazardResults
from semivary.models.hazard.sparse import SparseHazardResults
from semivary.models.hazard.split import SplitDesign
from semivary.models.sparse.model import SparseVCM
from semivary.models.vcm.fitting import Asked, FitOptions, fit_design
from semivary.models.vcm.model import VCM
from semivary.models.vcm.survey import check_survey
from semivary.noise.model import Request
from semivary.solve.problem import Problem
from semivary.solve.spline import MAXITER
from semivary.terms.spline import ORDER


def hazard_form(kind: type[Model], design: Design, family: Any) -> Model:
    """What `kind` of model becomes for a design whose response is ``Surv()``."""
    forms = {VCM: HazardVCM, SparseVCM: SparseHazardVCM}
    if kind not in forms:
        raise SemivaryError(
            f"{kind.__name__} cannot fit a Surv() response. Use vcm; or sparse_vcm, to find which "
            "effects are zero, proportional or changing."
        )
    if not (isinstance(family, str) and family == "gaussian"):
        raise SemivaryError("Surv() makes a hazard model, which has no family. Leave that out.")
    return forms[kind](design, family=Hazard.default())


class HazardModel(Model):
    _allows_for_rates = _takes_second_curves = True
    #: The model whose options are known, though some do not apply.
    _plain: type[Model]

    def _check(self) -> None:
        check_terms(self.design)
        check_survey(self.design, {})
        self._follow_up = read_follow_up(self.design)

    def _prepared(
        self, n_basis: int | None, cov_type: str | None, cov_kwds: Any, others: dict[str, Any]
    ) -> tuple[SplitDesign, dict[str, Any]]:
        """Cut follow-up; and check these options, which gain the subjects if they need them."""
        known = inspect.signature(self._plain.fit).parameters
        if unknown := sorted(others.keys() - known.keys()):
            raise TypeError(f"fit() got an unexpected keyword argument {unknown[0]!r}")
        refuse_unused(
            "a hazard model, which fits splines and has no noise to learn. Use the defaults",
            **others,
        )
        design, follow_up = self.design, self._follow_up
        if n_basis is not None:
            check_count("n_basis", n_basis, ORDER)
            follow_up = read_follow_up(design, n_basis)
        if design.sample is None:
            if str(cov_type).upper() in ("HC0", "HC1", "HC2", "HC3", "HAC"):
                raise SemivaryError(
                    "For a hazard model's robust errors pass cov_type='cluster'. Without clusters, "
                    "it takes each subject for one."
                )
            check_choice("cov_type", cov_type, (None, "nonrobust", "cluster"))
            unnamed = design.rows.clusters is None and not cov_kwds
            if cov_type == "cluster" and unnamed:
                name = surv_in(design).subject or "one row"
                groups = pd.Series(follow_up.units, design.rows.used_labels, name=name)
                cov_kwds = {"groups": groups}
        options = {"n_basis": n_basis, "cov_type": cov_type, "cov_kwds": cov_kwds}
        return SplitDesign.of(design, follow_up), options


def _no_noise(split: Design) -> Asked:
    return Asked(Request(), split, True)


class HazardVCM(HazardModel):
    """A hazard model whose ratios may change with follow-up time t, or with a covariate:

        log hazard(t) = beta_0(t) + sum_j beta_j(t) x_j + z'gamma + (frailties) + offset.

    `semivary.vcm` builds one from a formula with ``Surv()`` on its left.
    """

    _plain = VCM

    def fit(
        self,
        *,
        spline: str | None = None,
        extrapolate: str | None = None,
        n_basis: int | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        maxiter: int = MAXITER,
        progress: bool | None = None,
        **others: Any,
    ) -> HazardResults:
        """Fit the model. The options are those of `VCM.fit`, whose others do not apply.

        `cov_type` is "nonrobust" or "cluster". Without clusters, that is robust by subject.
        """
        split, given = self._prepared(n_basis, cov_type, cov_kwds, others)
        given |= {"spline": spline, "extrapolate": extrapolate, "maxiter": maxiter}
        check_design(split, self._family)
        options = FitOptions(**given, progress=progress)
        found = fit_design(split, self._family, options, _no_noise(split))
        return HazardResults._of(found | {"design": self.design}, split)


class _Search(SparseVCM):
    """The search among pieces of follow-up."""

    def _ask(self, options: FitOptions, method: str) -> Asked:
        return _no_noise(self.design)

    def _select(
        self, problem: Problem, asked: Asked, select: Any, build: Any, searched: bool
    ) -> Any:
        """Only a survey's design needs a second search. Clusters have frailties in the first."""
        split = cast("SplitDesign", self.design)
        return super()._select(
            problem, asked, lambda seen: select(split.for_search(seen)), build, bool(split.sample)
        )


class SparseHazardVCM(HazardModel):
    """A `HazardVCM` in which the data say whether each effect is zero, constant or varying."""

    _plain, _takes_second_curves = SparseVCM, False

    def _check(self) -> None:
        super()._check()
        if not any(term.by and term.factors for term in self.design.terms):
            raise SemivaryError(
                "sparse_vcm chooses among the terms inside vc(), and this formula has none. Write "
                "the candidates as in 'Surv(time, event) ~ vc(x1 + x2, by=time)'."
            )

    def fit(
        self,
        *,
        method: str = "search",
        inference: str = "selective",
        spline: str | None = None,
        extrapolate: str | None = None,
        n_basis: int | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        maxiter: int = MAXITER,
        progress: bool | None = None,
        **others: Any,
    ) -> SparseHazardResults:
        """Select by the default search, and refit. The options are as in `SparseVCM.fit`."""
        if method != "search":
            raise SemivaryError(f"method={method!r} cannot fit Surv(). Use method='search'.")
        split, given = self._prepared(n_basis, cov_type, cov_kwds, others)
        given |= {"spline": spline, "extrapolate": extrapolate, "maxiter": maxiter}
        search = inspect.unwrap(SparseVCM.fit)  # the rows are complete, and the wait is shown
        found = search(
            _Search(split, family=self._family), inference=inference, progress=progress, **given
        )
        state = {field.name: getattr(found, field.name) for field in fields(found)}
        wholes = {"design": found.design.whole, "_stated": self.design}
        return SparseHazardResults._of(state | wholes, found.design)

"""The semi-varying coefficient model whose structure is chosen from the data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from semivary._progress import progress_bar
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice, listing, refuse_unused
from semivary.formula.candidates import distinct_terms, formula_of_kinds, to_candidates
from semivary.formula.design import Design
from semivary.models.base import check_random_design
from semivary.models.selection.kinds import KINDS
from semivary.models.selection.model import SelectingModel, read_penalty
from semivary.models.sparse.inputs import check_columns, check_method, twin_cautions
from semivary.models.sparse.procedure import METHODS, PENALISED, Settings, select_structure
from semivary.models.sparse.results import SparseVCMResults
from semivary.models.sparse.terms import Selection
from semivary.models.vcm.curves import Coefficient
from semivary.solve.problem import Problem
from semivary.solve.spline import MAXITER


class SparseVCM(SelectingModel):
    """A semi-varying coefficient model in which the data say which terms matter, and which vary.

        g(E y) = sum_j beta_j(u) x_j + z'gamma + (random effects) + offset,

    where each beta_j inside ``vc()`` is zero, constant or varying. There may be more covariates
    than rows. The intercept and the terms outside ``vc()`` are always kept, but for ``lags()``; a
    categorical term is decided as a whole.
    Build one with `semivary.sparse_vcm`.

    Examples
    --------
    >>> import semivary as sv
    >>> from semivary.replication.designs.selection import make_poisson
    >>> data, _ = make_poisson(n=200, d=500)
    >>> sv.sparse_vcm("y ~ vc(., by=u)", data, family="poisson").fit().selected_formula
    'y ~ vc(0 + x1 + x2 + x3, by=u) + x4 + x5'
    """

    def _check(self) -> None:
        if not any(term.by or term.is_lags for term in self.design.terms):
            raise SemivaryError(
                "sparse_vcm chooses among the terms inside vc(), and this formula has none. "
                "Write the candidates as in 'y ~ vc(x1 + x2, by=u)' or 'y ~ vc(., by=u)'."
            )
        super()._check()

    def fit(
        self,
        *,
        method: str = "search",
        penalty: tuple[float, float] | None = None,
        kappa: int | None = None,
        inference: str = "selective",
        noise: str = "auto",
        variance: str | None = None,
        reweight: bool = False,
        time: Any = None,
        smoother: str = "spline",
        spline: str | None = None,
        extrapolate: str | None = None,
        n_basis: int | None = None,
        bandwidth: Any = None,
        degree: int | None = None,
        kernel: str | None = None,
        estimator: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        scale: str | float | None = None,
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> SparseVCMResults:
        """Select the structure, then refit that model as `vcm` would.

        Parameters
        ----------
        method : {"search", "scad", "adaptive_lasso", "cv"}
            A stepwise search for the most probable model, which allows for clusters and
            overdispersion; the two penalised procedures of Li, Ke and Zhang (2015); or the
            backward elimination of Sun, Li and Zhang (2012), which finds constants but no zeros.
        penalty : pair of float, optional
            "scad" and "adaptive_lasso" only. The penalty on levels, which makes coefficients
            zero, and that on slopes, which makes them constant. By default they minimise the
            GIC; the results' `criterion` lists the pairs tried.
        kappa : {1, 2}, optional
            "adaptive_lasso" only. Each penalty is divided by this power of the coefficient's size.
            By default 1, as in the paper's simulations.
        n_basis : int, optional
            The most basis functions per curve, in the search and in a spline refit.
        bandwidth : float, time span or "cv", optional
            The window's half-width in the index's units, for the three published methods and for
            a kernel refit. By default each follows its own rule.
        inference : {"selective", "conditional"}
            Whether errors, bands, tests and prediction intervals allow for the selection, or take
            the selected model as given. The estimates are the same.
        noise, variance, reweight, time
            As in `VCM.fit`, for the search and the refit. The published methods take the noise to
            be independent, and under "auto" warn if it is not.
        smoother, spline, extrapolate, degree, kernel, estimator, cov_type, cov_kwds, scale, maxiter
            For the refit, as in `VCM.fit`. They do not affect the selection.
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        design, family = self.design, self._family
        check_choice("method", method, METHODS)
        if method not in PENALISED:
            refuse_unused(f"method={method!r}", penalty=penalty)
        if method != "adaptive_lasso":
            refuse_unused(f"method={method!r}", kappa=kappa)
        elif kappa is not None:
            check_choice("kappa", kappa, (1, 2))
        options = self._refit_options(
            method != "search",
            inference,
            smoother=smoother,
            n_basis=n_basis,
            bandwidth=bandwidth,
            degree=degree,
            kernel=kernel,
            estimator=estimator,
            spline=spline,
            extrapolate=extrapolate,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            scale=scale,
            maxiter=maxiter,
            progress=progress,
            noise=noise,
            variance=variance,
            time=time,
            reweight=reweight,
        )
        asked = self._ask(options, method)
        check_method(design, family, method, smoother)
        width = self._width(bandwidth)
        if width is None and bandwidth is not None and method in PENALISED and smoother == "spline":
            raise SemivaryError(
                "The penalised methods do not cross-validate their bandwidth. Give a number, "
                "or pass smoother='kernel' to cross-validate that of the refit."
            )
        settings = Settings(method, n_basis, width, read_penalty(penalty), kappa or 1)

        problem = to_candidates(design, family)
        with one_thread(), progress_bar(progress, "selecting") as bar:
            check_columns(design, problem)
            if problem.x.shape[1] < len(problem):
                check_random_design(design, problem)
            select = partial(select_structure, settings=settings, tick=bar.update)
            selection, built, pilot = self._select(
                problem, asked, select, partial(_selected_design, design), method == "search"
            )
            cautions = _cautions(problem, selection)
        if selection.overdispersed and not (pilot and pilot[1].overdispersed):
            asked, pilot = replace(asked, request=replace(asked.request, overdispersed=True)), None
        fields = self._refit(built, options, asked, pilot, cautions)
        return SparseVCMResults(
            **fields, _inference=inference, _settings=settings, _selection=selection
        )


def _cautions(problem: Problem, selection: Selection) -> list[str]:
    cautions = twin_cautions(problem, selection.kinds)
    if selection.crowded:
        cautions.append(
            f"The search stopped at the largest model that {len(problem):,} rows can carry, so "
            "terms may be missing. It assumes that few candidates matter."
        )
    if not selection.converged:
        cautions.append("The penalised step did not converge. Try method='search'.")
    return cautions


def _selected_design(
    design: Design, selection: Selection
) -> tuple[Design, tuple[Coefficient, ...]]:
    """Build the chosen model, and find each stated coefficient in it."""
    kinds = dict(zip(distinct_terms(design), np.take(KINDS, selection.kinds).tolist(), strict=True))
    selected = design.rebuild(formula_of_kinds(design, kinds))
    position = {name: j for j, name in enumerate(selected.names)}
    stated = list(zip(design.names, design.terms, strict=True))
    recoded = position.keys() ^ {name for name, term in stated if kinds[term] != "zero"}
    if recoded:
        raise SemivaryError(
            f"The selected model, {selected.formula}, codes {listing(sorted(recoded))} differently "
            "from the stated one. Add the lower-order terms of its categorical interactions."
        )
    return selected, tuple(
        Coefficient(
            name,
            term.name,
            kinds[term],
            term.index,
            {} if kinds[term] == "zero" else {position[name]: 1.0},
        )
        for name, term in stated
    )


sparse_vcm = SparseVCM.from_formula

"""The additive partially linear model with latent subgroups."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from semivary._progress import progress_bar
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice, check_count, refuse_unused, warn
from semivary.formula.design import Design
from semivary.formula.problem import check_design, to_problem
from semivary.formula.units import has_fixed_levels, with_units
from semivary.models.base import Model, check_random_design
from semivary.models.subgroup import fusion
from semivary.models.subgroup.cautions import subgroup_cautions
from semivary.models.subgroup.fitted import subgroup_problem
from semivary.models.subgroup.membership import is_constant, membership_design
from semivary.models.subgroup.mixture.fit import fit_mixture
from semivary.models.subgroup.mixture.maximise import MAXITER
from semivary.models.subgroup.mixture.refine import MAX_GROUPS, MOST_EFFECTS_OF_COUNTS, MixturePlan
from semivary.models.subgroup.responses import check_fixed_levels, check_response, identified_groups
from semivary.models.subgroup.results import SubgroupAPLMResults
from semivary.terms.spline import ORDER


class SubgroupAPLM(Model):
    """Subgroups of subjects that share linear effects but have their own additive curves.

    For a subject in subgroup k, which is not observed,

        y = x'beta + a_k + f_k1(z_1) + ... + f_kp(z_p) + (subject's effects) + offset + noise.

    For counts and binomial responses, that sum without the noise is the log or logit of the mean.
    The intercept and the terms inside ``subgroup()`` differ by subgroup. Each row is a subject,
    unless ``cluster(id)`` joins rows, or ``absorb(id)``, which gives each a fixed level. Build
    one with `semivary.subgroup_aplm`.

    Examples
    --------
    >>> import semivary as sv
    >>> from semivary.replication.designs.subgroups import make_subgroups
    >>> simulated, _ = make_subgroups()
    >>> results = sv.subgroup_aplm("y ~ x1 + x2 + subgroup(s(z1))", simulated).fit()
    >>> results.n_groups, list(results.params.index)
    (2, ['x1', 'x2'])
    """

    _takes_subgroup = True

    def __init__(self, design: Design, *, family: Any = "gaussian") -> None:
        super().__init__(with_units(design, "subgroup_aplm"), family=family)

    def _check(self) -> None:
        design, cluster = self.design, self.design.encoder.formula.cluster
        if design.instruments:
            raise SemivaryError("subgroup_aplm takes no instrument(). Use vcm.")
        if any(term.by for term in design.terms):
            raise SemivaryError(
                "subgroup_aplm does not take vc(). Write a curve as s(z), inside subgroup() if "
                "it differs by subgroup."
            )
        if not any(term.subgroup for term in design.terms):
            raise SemivaryError(
                "The formula does not say what differs by subgroup. Put those terms inside "
                "subgroup(), as in 'y ~ x + subgroup(s(z))'; subgroup(1) is the intercept alone."
            )
        family = self._family
        if not (family.is_linear or (family.is_discrete and family.is_unbounded)):
            raise SemivaryError(
                "subgroup_aplm takes the Gaussian family with the identity link, counts with the "
                f"log link, or the binomial with the logit, and not {family.label} with the "
                f"{family.link_name} link. A positive amount can be logged; or use vcm."
            )
        if family.alpha is not None and not family.estimate_alpha:
            raise SemivaryError(
                "subgroup_aplm estimates the dispersion along with the subgroups, so it takes no "
                "fixed alpha. Pass family='negative_binomial'."
            )
        if cluster and cluster.label and design.random_names[:1] != ["Intercept"]:
            raise SemivaryError(
                "subgroup_aplm gives each subject a level of its own. Leave the 0 out of "
                f"random=; or for fixed levels, write absorb({cluster.label})."
            )
        if not family.is_linear and len(design.random_names) > 1 + MOST_EFFECTS_OF_COUNTS:
            raise SemivaryError(
                f"With {family.label} responses, subgroup_aplm takes one random slope. Keep one "
                "column in random=."
            )
        if has_fixed_levels(design):
            check_fixed_levels(design, family)

    def fit(
        self,
        *,
        method: str = "mixture",
        n_groups: int | None = None,
        max_groups: int | None = None,
        n_basis: int | None = None,
        membership: str | None = None,
        noise: str | None = None,
        search: str | None = None,
        concave: str | None = None,
        bic_constant: float | None = None,
        allow_binary: bool = False,
        maxiter: int = MAXITER,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> SubgroupAPLMResults:
        """Find the subgroups and fit their curves.

        Parameters
        ----------
        method : {"mixture", "fusion"}
            A mixture likelihood, with the subgroups, the basis and the errors' law chosen by
            BIC; or Liu and Lin's (2019) pairwise fusion, for at most 2,000 rows.
        n_groups : int, optional
            Fix the number of subgroups.
        max_groups : int, optional
            The most subgroups to consider: 5, or 10 for fusion.
        n_basis : int, optional
            Basis functions per curve. The mixture chooses up to 24 on quantile knots, or 40 on
            placed ones; fusion uses 5.
        membership : str, optional
            A formula for the subgroups' shares, such as ``"age + sex"``: a multinomial logit.
            ``"1"`` keeps them constant. By default they follow the arguments of the subgroups'
            curves if the data clearly ask for that, unless there is a ``cluster()``.
        noise : {"auto", "equal", "unequal", "independent"}, optional
            By default the data decide whether subgroups have their own noise, whether it is
            skewed or changes along a covariate, and whether counts are overdispersed; and with
            repeated rows, whether subjects have their own slopes, curves and spread. "equal" and
            "unequal" settle the first. "independent" is the family's own law, with one scale and
            only the random effects that the formula states.
        search : {"thorough", "quick"}, optional
            "quick" makes one pass of starts, with quantile knots and constant shares, and its
            bands take the chosen basis as given.
        concave : {"scad", "mcp"}, optional
            Fusion only. The kind of penalty; SCAD by default.
        bic_constant : float, optional
            Fusion only. The c of the modified BIC, 10 by default. Larger gives fewer subgroups.
        allow_binary : bool
            Fit a two-valued response, although its subgroups are just its two values. This is
            for demonstrating that artefact.
        maxiter : int
            The most steps in one climb of the likelihood, or at one penalty of the path.
        seed : int, optional
            For the mixture's random starts. Fusion has nothing random.
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        check_choice("method", method, ("mixture", "fusion"))
        check_choice("allow_binary", allow_binary, (False, True))
        self._check_counts(n_groups, max_groups, n_basis, maxiter, seed)
        design, family, stated, plan = self.design, self._family, None, None
        if method == "mixture":
            context = "the mixture. Pass method='fusion'"
            refuse_unused(context, concave=concave, bic_constant=bic_constant)
            if membership is not None and not is_constant(membership):
                design, stated = membership_design(design, membership)
                design = with_units(design, "subgroup_aplm")
                check_design(design, family)
            check_response(design, family, allow_binary)
            cap = max_groups or MAX_GROUPS
            most = identified_groups(design, family, n_groups, cap)
            noise, thorough = self._search_options(noise, search)
            problem = subgroup_problem(design, family, stated)
            may_tilt = thorough and membership is None and problem.subjects is None
            may_tilt = may_tilt and bool(np.any(problem.smooth & problem.own))
            plan = MixturePlan(n_groups, most, n_basis, noise, thorough, maxiter, seed, may_tilt)
            with one_thread(), progress_bar(progress, "subgroups", total=most) as bar:
                if not problem.absorbed:
                    check_random_design(design, to_problem(design, family))
                fit = fit_mixture(problem, plan, tick=bar.update)
        else:
            refuse_unused("method='fusion'", membership=membership, noise=noise, search=search)
            check_response(design, family, allow_binary)
            options = self._fusion_options(concave, bic_constant, n_basis, maxiter)
            cap = n_groups or max_groups or fusion.MAX_GROUPS
            problem, steps = subgroup_problem(design), len(fusion.PATH)
            with one_thread(), progress_bar(progress, "penalties", total=steps) as bar:
                fit = fusion.fit_fusion(problem, n_groups, cap, options, tick=bar.update)
            concave = options.concave
        counts, fixed = problem.family, n_groups is not None
        results = SubgroupAPLMResults(design, (), fit, concave, fixed, plan, counts, stated)
        cautions = subgroup_cautions(results, cap)
        for caution in cautions:
            warn(caution)
        return replace(results, _cautions=tuple(cautions))

    def _check_counts(
        self,
        n_groups: int | None,
        max_groups: int | None,
        n_basis: int | None,
        maxiter: int,
        seed: int | None,
    ) -> None:
        check_count("maxiter", maxiter)
        optional = {
            "n_groups": (n_groups, 1),
            "max_groups": (max_groups, 1),
            "n_basis": (n_basis, ORDER),
            "seed": (seed, 0),
        }
        for name, (value, least) in optional.items():
            if value is not None:
                check_count(name, value, least)
        if n_groups is not None:
            refuse_unused("a fixed n_groups", max_groups=max_groups)
        if not self.design.rows.indexes:
            refuse_unused("a model with no s() term", n_basis=n_basis)

    def _search_options(self, noise: str | None, search: str | None) -> tuple[str, bool]:
        """The noise, and whether the search is thorough."""
        noise, search = "auto" if noise is None else noise, "thorough" if search is None else search
        laws = ("auto", "equal", "unequal", "independent")
        check_choice("noise", noise, laws if self._family.has_scale else ("auto", "independent"))
        check_choice("search", search, ("thorough", "quick"))
        return noise, search == "thorough"

    def _fusion_options(
        self, concave: str | None, bic_constant: float | None, n_basis: int | None, maxiter: int
    ) -> fusion.FusionOptions:
        if self.design.rows.clusters is not None:
            raise SemivaryError(
                "method='fusion' takes one row per subject, so it cannot honour cluster() or "
                "absorb(). Use the default, method='mixture'."
            )
        if self.design.weights is not None or not self._family.is_linear:
            raise SemivaryError(
                "method='fusion' is for a continuous response without weights. Use the default, "
                "method='mixture'."
            )
        if concave is not None:
            check_choice("concave", concave, ("scad", "mcp"))
        if bic_constant is not None and (
            bic_constant is True
            or not isinstance(bic_constant, numbers.Real)
            or not 0 < float(bic_constant) < np.inf
        ):
            raise SemivaryError(f"bic_constant must be a positive number, not {bic_constant!r}.")
        usual = fusion.FusionOptions(maxiter)
        return fusion.FusionOptions(
            maxiter,
            concave or usual.concave,
            bic_constant or usual.bic_constant,
            n_basis or usual.n_basis,
        )


subgroup_aplm = SubgroupAPLM.from_formula

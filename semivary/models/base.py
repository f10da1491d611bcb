"""What all five models share: how they are built, and which terms they take."""

from __future__ import annotations

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ClassVar, Self

from semivary._arrays import within_means
from semivary._progress import elapsed_time
from semivary.errors import SemivaryError, held_warnings, warn
from semivary.formula.design import Design
from semivary.formula.foreign import read_family
from semivary.formula.options import complete_rows
from semivary.formula.problem import check_design, uncounted
from semivary.formula.surv import surv_of
from semivary.solve.clustering import lies_within
from semivary.solve.identify import check_random
from semivary.solve.problem import Problem
from semivary.solve.standardise import check_rank, triangle

#: What to do in place of the options of `vcm` that the panel and subgroup models lack.
_ALTERNATIVES = {
    **dict.fromkeys(
        ["cov_type", "cov_kwds"], "Its errors follow cluster() and noise=. For others, use vcm."
    ),
    "time": "Write cluster(id, time=t) in the formula, or use vcm.",
    "variance": "It looks for a changing variance by itself. To state one, use vcm.",
    "smoother": "It fits splines. For the kernel smoother, use vcm.",
}


class _OptionError(SemivaryError, TypeError):
    """An option that only other models take."""


def on_complete_rows(model: Model, options: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model and its options, less the rows that lack a column which the options name."""
    design, kept = complete_rows(model.design, options)
    if design is model.design:
        return model, kept
    with held_warnings():  # they were given when the model was built
        return type(model)(design, family=model._family), kept


def _wrapped_fit(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Drop incomplete rows, show a long wait, and keep what `cross_validate` needs to refit."""

    parameters = inspect.signature(fit).parameters
    passes_on = any(each.kind == each.VAR_KEYWORD for each in parameters.values())

    @wraps(fit)
    def method(model: Model, *given: Any, **options: Any) -> Any:
        unknown = set() if passes_on else options.keys() - parameters.keys()
        if taken := sorted(unknown & _ALTERNATIVES.keys()):
            raise _OptionError(
                f"{type(model).__name__}.fit() got an unexpected keyword argument {taken[0]!r}. "
                f"{_ALTERNATIVES[taken[0]]}"
            )
        if not unknown:
            model, options = on_complete_rows(model, options)
        with elapsed_time(options.get("progress"), "fitting"):
            results = fit(model, *given, **options)
        results._recipe = model, options
        return results

    return method


class Model(ABC):
    """Base of all models.

    Parameters
    ----------
    design : Design
    family : str or statsmodels family
        "gaussian", "t", "poisson", "negative_binomial", "binomial", "beta", "gamma" or
        "tweedie"; a `families.Quantile`; or a statsmodels family, with any of its links.
    """

    _takes_smooth_in_vc: ClassVar[bool] = False
    _takes_subgroup: ClassVar[bool] = False
    _takes_second_curves: ClassVar[bool] = False
    _allows_for_rates: ClassVar[bool] = False

    def __new__(cls, design: Any = None, *, family: Any = "gaussian") -> Any:
        """A ``Surv()`` response gets the model's hazard form, which is built on this one."""
        is_surv = isinstance(design, Design) and surv_of(design.formula)
        if is_surv and not getattr(family, "is_hazard", False):
            hazard = importlib.import_module("semivary.models.hazard.model")
            return hazard.hazard_form(cls, design, family)
        return super().__new__(cls)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "fit" in vars(cls):
            way_out = "Use fewer terms or rows, and cluster(id) for labels of units."
            fit = _wrapped_fit(cls.fit)
            cls.fit = within_means("The fit", way_out)(fit)  # type: ignore[method-assign]

    def __init__(self, design: Design, *, family: Any = "gaussian") -> None:
        if not isinstance(design, Design):
            raise SemivaryError(
                f"{type(self).__name__}() takes a Design. For a formula and a frame use "
                f"{type(self).__name__}.from_formula; for arrays, Design.from_arrays."
            )
        self.design, self._family = design, read_family(family)
        for term in design.encoder.formula.terms:
            if term.by and term.argument and not self._takes_smooth_in_vc:
                raise SemivaryError(
                    f"{term.name} inside vc() is a product of two curves. Use panel_vcam."
                )
            if term.factors and term.argument and not self._takes_second_curves:
                raise SemivaryError(
                    f"{':'.join(term.factors)} varies with two indexes, which only vcm fits. Use "
                    "that, or keep the term in one vc()."
                )
            if term.subgroup and not self._takes_subgroup:
                raise SemivaryError("subgroup() belongs to subgroup_aplm. Use that model.")
        if self._takes_smooth_in_vc or self._takes_subgroup:
            _refuse_wider_terms(design)
        self._check()
        check_design(design, self._family)
        if not self._allows_for_rates and (caution := uncounted(design, self._family)):
            warn(f"{caution} Otherwise the standard errors may be wrong.")

    def _check(self) -> None:  # noqa: B027
        """Refuse a design or family that this particular model cannot fit."""

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        eval_env: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
    ) -> Self:
        """Build the model from a formula and data.

        Parameters
        ----------
        formula : str
            patsy's language, with ``vc()``, ``s()``, ``cluster()``, ``lag()`` and ``.``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        family : str or statsmodels family
            "gaussian", "t", "poisson", "negative_binomial", "binomial", "beta", "gamma" or
            "tweedie"; a `families.Quantile`; or a statsmodels family, with any of its links.
        weights : str or array_like, optional
            Precision weights: a row's variance is the family's over its weight. For
            proportions they are the trials. Rows of weight zero are dropped. Sampling weights
            go in the formula, as ``survey(w)``.
        offset : str or array_like, optional
            Added to the linear predictor.
        exposure : str or array_like, optional
            Its log is added to the linear predictor. Needs a log link.
        missing : {"drop", "raise"}
            What to do about rows with a missing value in a column that the model uses.
        eval_env : dict, int or patsy.EvalEnvironment, optional
            Where to find the formula's other names. By default, where the formula was written.
            A number looks that many calls further back, and -1 looks nowhere.
        freq_weights : str or array_like, optional
            How many identical rows each one stands for. The fit is that to the repeated rows.
        subset : str or array_like, optional
            The rows to fit: flags, a column of flags, or row labels. The others still supply lags,
            and still count in a ``survey()``'s design.
        """
        given = {"weights": weights, "offset": offset, "exposure": exposure}
        given |= {"freq_weights": freq_weights, "subset": subset}
        design = Design.from_formula(formula, data, missing=missing, eval_env=eval_env, **given)
        return cls(design, family=family)

    @abstractmethod
    def fit(self) -> Any: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.design.nobs:,} rows, not yet fitted; call fit()>"


def _refuse_wider_terms(design: Design) -> None:
    """The models of latent groups have bases and random effects of their own."""
    formula = design.encoder.formula
    if formula.others:
        raise SemivaryError(
            "This model takes one cluster(), which names its units. For nested or crossed "
            "clusters use vcm, sparse_vcm or grouped_vcm."
        )
    if design.encoder.curves:
        raise SemivaryError(
            "This model gives curves to groups, and fits no random curve for each cluster. Use "
            "vcm for that; or leave s() out of cluster()."
        )
    if design.lag_curves:
        raise SemivaryError("This model takes no lags(). Write each as lag(x, k), or use vcm.")
    if design.supports or formula.place:
        raise SemivaryError(
            "This model's curves have one index, and it takes no place(). Use vcm, sparse_vcm or "
            "grouped_vcm."
        )
    if formula.survey:
        raise SemivaryError("This model takes no survey(). Use vcm, sparse_vcm or grouped_vcm.")
    if formula.sizes:
        raise SemivaryError("This model takes no n_basis= in a term. Pass it to fit(), or use vcm.")
    if formula.cycles:
        raise SemivaryError(
            "This model's curves cannot join up, so it takes no period=. Use vcm, sparse_vcm or "
            "grouped_vcm; or leave the period out, and give the place in the cycle as the index."
        )


def check_random_design(design: Design, problem: Problem) -> None:
    """Refuse random effects that the data cannot estimate."""
    terms = [term for term in design.encoder.labelled if term.blocks]
    for k, (own, term) in enumerate(zip(problem.mixed, terms, strict=True)):
        names, label, free = (
            [term.names[j] for j in term.free],
            term.labels.name,
            own.without_bends(),
        )
        if names:
            check_rank(triangle(free.random, problem.weights), names, names[0] == "Intercept")
        check_random(problem.clustered_by(free), label)
        for other, earlier in zip(problem.mixed, terms[:k], strict=False):
            if own.count == other.count and lies_within(own.clusters, other.clusters):
                raise SemivaryError(
                    f"{label} and {earlier.labels.name} label the same clusters, so their "
                    "variances cannot be told apart. Remove one."
                )

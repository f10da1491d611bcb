"""scikit-learn estimators, for pipelines, cross-validation and grid searches.

They need the ``sklearn`` extra.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, held_warnings, listing, warn
from semivary.formula.expression import Expression
from semivary.formula.table import DataTable, as_frame
from semivary.models.grouped.model import GroupedVCM
from semivary.models.sparse.model import SparseVCM
from semivary.models.vcm.model import VCM

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "This needs scikit-learn 1.6 or later, which is semivary's 'sklearn' extra. "
        "Run: pip install -U scikit-learn"
    ) from error

__all__ = ["VCMClassifier", "VCMRegressor", "expected_failed_checks"]

_MODELS: dict[Any, Any] = {False: VCM, True: SparseVCM, "sparse": SparseVCM, "grouped": GroupedVCM}


def _with_new_clusters(results: Any, frame: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
    """Put the rows in a new cluster of each term whose column they lack. The others stay known."""
    encoder = results.design.encoder
    evaluator, new, columns = encoder.evaluator(DataTable(frame)), {}, {}
    for k, term in enumerate(encoder.labelled):
        code = term.labels.name
        needed = code in (*encoder.factors, *encoder.index_codes) or (not k and encoder.clock)
        if not needed and not evaluator.has_columns(encoder.expressions[code]):
            new[code] = Expression.of_column(name := f"<new cluster {k}>")
            columns[name] = name if term.labels.inferred_type == "string" else -np.pi * 1e-9
    if not new:
        return results, frame
    if lost := [t.labels.name for t in encoder.labelled if t.blocks and t.labels.name in new]:
        warn(
            f"X has no column for {listing(lost)}, so the predictions leave out those clusters' "
            "effects. Add it, with a label that the fit did not see for a new cluster."
        )
    view = copy.copy(results)
    encoder = replace(encoder, expressions=encoder.expressions | new)
    view.design = replace(results.design, encoder=encoder)
    return view, frame.assign(**columns)


class _Estimator(BaseEstimator):
    formula: str
    select: bool | str
    smoother: str
    noise: str
    n_basis: int | None
    fit_options: dict[str, Any] | None

    def _frame(self, X: Any, fitting: bool) -> pd.DataFrame:
        """X as a frame. Columns without names are x0, x1, ..., or those of the fitted frame."""
        named = hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)
        if named and not fitting and hasattr(self, "feature_names_in_"):
            return as_frame(X)  # a formula finds its columns by name, in any order
        if not hasattr(X, "columns"):
            X = check_array(X, dtype=None, ensure_all_finite="allow-nan")
        validate_data(self, X, reset=fitting, skip_check_array=True)
        frame = as_frame(X) if hasattr(X, "columns") else pd.DataFrame(X).infer_objects()
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(frame.shape[1])])
        return frame.set_axis(list(names), axis=1)

    def _fit(self, X: Any, y: Array, sample_weight: Any, **arguments: Any) -> Self:
        check_choice("select", self.select, _MODELS)
        if not isinstance(self.formula, str) or "~" in self.formula.strip().removeprefix("~"):
            raise SemivaryError(
                f"formula is the right side alone, such as 'vc(x, by=u)', not {self.formula!r}. "
                "The response is the y of fit()."
            )
        frame, response = self._frame(X, True), "y"
        check_consistent_length(frame, y, sample_weight)
        if len(frame) == 1:
            raise SemivaryError("X has 1 sample, and a fit needs more.")
        while response in frame:
            response += "_"
        formula = f"{response} ~ {self.formula.strip().removeprefix('~').strip()}"
        weights = None if sample_weight is None else np.asarray(sample_weight)
        model = _MODELS[self.select].from_formula(
            formula, frame.assign(**{response: y}), weights=weights, **arguments
        )
        options = {"smoother": self.smoother, "noise": self.noise, "n_basis": self.n_basis}
        self.results_ = model.fit(**(options | (self.fit_options or {})))
        return self

    def _predict(self, X: Any, which: str) -> Array:
        check_is_fitted(self)
        results, frame = _with_new_clusters(self.results_, self._frame(X, False))
        with held_warnings() as raised:
            predicted = results.predict(frame, which=which)
        for message in raised:  # some held-out rows always lie beyond the fitted ones
            if "outside the fitted range" not in message:
                warn(message)
        return predicted.to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


class VCMRegressor(RegressorMixin, _Estimator):
    """A semi-varying coefficient model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str
        The right side of a formula, in the columns of X. An array's are x0, x1, and so on.
    family : str or statsmodels family
    select : {False, True, "sparse", "grouped"}
        True or "sparse" fits `sparse_vcm`, and "grouped" fits `grouped_vcm`.
    smoother, noise, n_basis
        As in `VCM.fit`.
    offset, exposure : str, optional
        Columns of X.
    fit_options : dict, optional
        Any other options of the model's ``fit``.

    Attributes
    ----------
    results_ : VCMResults
        The fit, with its curves, tests and plots.

    Examples
    --------
    >>> import semivary as sv
    >>> boston = sv.datasets.load("boston")
    >>> model = VCMRegressor("vc(rm, by=lstat) + ptratio").fit(boston, boston["medv"])
    >>> model.predict(boston.head(3)).shape
    (3,)
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        family: Any = "gaussian",
        select: bool | str = False,
        smoother: str = "spline",
        noise: str = "auto",
        n_basis: int | None = None,
        offset: str | None = None,
        exposure: str | None = None,
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.select = formula, family, select
        self.smoother, self.noise, self.n_basis = smoother, noise, n_basis
        self.offset, self.exposure, self.fit_options = offset, exposure, fit_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` holds precision weights, as in `vcm`."""
        arguments = {"family": self.family, "offset": self.offset, "exposure": self.exposure}
        return self._fit(X, column_or_1d(y, warn=True), sample_weight, **arguments)

    def predict(self, X: Any) -> Array:
        """Return the predicted means; NaN for a row with a missing input."""
        return self._predict(X, "mean")


class VCMClassifier(ClassifierMixin, _Estimator):
    """A logistic semi-varying coefficient model as a scikit-learn classifier of two classes.

    The parameters are those of `VCMRegressor`. The event is the second of `classes_`. For more
    classes, wrap it in ``OneVsRestClassifier``.
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        select: bool | str = False,
        smoother: str = "spline",
        noise: str = "auto",
        n_basis: int | None = None,
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.select, self.smoother = formula, select, smoother
        self.noise, self.n_basis, self.fit_options = noise, n_basis, fit_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` says how many times each row counts."""
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        classes, event = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            raise SemivaryError(
                f"Only binary classification is supported. y has {len(classes)} "
                f"class{'es; use OneVsRestClassifier' * (len(classes) > 2)}."
            )
        counted = np.ones(len(y), bool) if sample_weight is None else np.asarray(sample_weight) != 0
        if counted.shape == y.shape and len(set(event[counted])) == 1:
            raise SemivaryError("Only one class has a weight above zero, and a fit needs two.")
        self._fit(X, event, sample_weight, family="binomial")
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Array:
        """Return the log odds of the second class."""
        return self._predict(X, "linear")

    def predict_proba(self, X: Any) -> Array:
        """Return each class's probability; NaN for a row with a missing input."""
        chance = self._predict(X, "mean")
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> Array:
        """Return the more probable class."""
        scores = self.decision_function(X)
        if np.isnan(scores).any():
            raise SemivaryError(
                f"An input is missing in {np.isnan(scores).sum():,} of the rows, so they have no "
                "class. Fill those in, as SimpleImputer does."
            )
        return self.classes_[(scores > 0).astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def expected_failed_checks(estimator: BaseEstimator) -> dict[str, str]:
    """Return the checks of scikit-learn that an estimator fails by design, each with its reason.

    Pass it to ``check_estimator`` or ``parametrize_with_checks``.
    """
    reasons = {
        "check_sample_weight_equivalence_on_dense_data": "Its data has more columns than rows, "
        "and constant coefficients are not penalised."
    }
    if isinstance(estimator, VCMClassifier):
        reasons["check_estimators_pickle"] = (
            "It asks for the class of rows with a missing input, which have none."
        )
    return reasons

"""One class for each kind of curve. `base.Smooth` says what each must give."""

from semivary.terms import bend, cyclic, lags, place, spline, tensor  # noqa: F401, adds the kinds

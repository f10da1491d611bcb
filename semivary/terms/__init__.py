"""One class for each kind of curve. `base.Smooth` says what each must give."""

from semivary.terms import bend, cyclic, place, spline, tensor  # noqa: F401, each adds its kind

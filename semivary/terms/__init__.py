"""One class for each kind of curve. `base.Smooth` says what each must give."""

from semivary.terms import bend, cyclic, spline  # noqa: F401, each adds itself to the kinds

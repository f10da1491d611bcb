"""The allowances for smoothing bias in bands, and the choices in tests and robust errors."""

# Bands of the default spline. Each triple is a `widening.Widening`. The ten numbers were set on
# the design of benchmarks/calibration.py; benchmarks/allowances.py tries them on others.

#: Standard errors are those of this wider prior, which also holds the other curves in a test...
POINTWISE_PRIOR = (1.5, 0.3, 1)
#: ...plus the square of how far the estimate moves under this one.
SENSITIVITY_PRIOR = (6.0, 2.0, 2)
#: Simultaneous bands come from a fit that is so undersmoothed as to have little bias...
UNDERSMOOTHED_PRIOR = (4.0, 1.0, 4)
#: ...and so they keep only this share of the Bayesian allowance for it.
UNDERSMOOTHED_BIAS = 0.3

# Other bands

#: A simultaneous band of the curvature spline, or of a panel, comes from a fit with this share of
#: the penalty...
UNDERSMOOTHED_SHARE = 0.25
#: ...and with no more penalty than halves this wiggle, in case REML has flattened a real curve.
LAST_FREE_WIGGLE = 3
#: A band widens in a gap beyond this share of the range, and this many of the usual steps.
LONG_GAP, USUAL_STEPS = 0.1, 4

# Tests and robust errors

#: A curve is tested again beside a covariate's bend if that can reproduce this share of it.
BEND_SHARE = 0.05
#: If neither is then significant, the data tell them apart only at these odds for the curve.
CURVE_ODDS = 20
#: The numbers of components that a curve test tries. Doubling keeps the price of trying them low.
LADDER = (1, 2, 4, 8, 16)
#: Those of a surface, which begin with its slopes in two directions.
SURFACE_LADDER = (2, 5, 10, 20, 40)
#: A factor with very many levels is tested in their smoothest shapes, up to this many in all.
MOST_TESTED_SHAPES = 400
#: The tested curve keeps this much penalty, relative to its information, to bridge gaps.
RESIDUAL_PENALTY = 1e-4
#: With fewer clusters than this, cluster-robust errors are unreliable.
FEW_CLUSTERS = 10
#: But from this many series they are still better than errors that trust a learnt correlation.
FEW_SERIES = 5
#: The most that prewhitening removes. Nearer to one, the long-run variance is too unstable to use.
LARGEST_RHO = 0.97
#: A covariate competes with the intercept's curve if that can reproduce this share of it,
#: which is also where check() calls concurvity strong: an effect's variance is then fivefold.
FOLLOWING_SHARE = 0.8

#: Outside least squares and the log-linear Poisson and gamma fits, fixed effects bias a slope by
#: about one part in the rows that each rests on. They are refused with fewer rows than this.
ROWS_PER_EFFECT = 30

#: Instruments are weak where the first stage's F is under this (Staiger and Stock 1997). Every
#: curve is uncertain at its ends, so a warning needs this share of the rows.
WEAK_F, WEAK_SHARE = 10.0, 0.2

#: Laplace's method is called poor where it may move a log odds or a log rate by this much.
LAPLACE_BIAS = 0.15

"""The basis of a curve, and the prior that shrinks it."""

# The basis

#: Basis functions per curve, unless rows or index values are few. The prior does the smoothing, so
#: this need only be more than most curves can use.
DEFAULT_SIZE = 20
#: By default the basis shrinks until the parameters number at most this share of the rows...
PARAMETERS_PER_ROW = 0.75
#: ...or, since the time grows with their cube, this share once they are in this range...
PER_ROW_IF_WIDE, WIDE = 0.1, (1000, 2000)
#: ...but not below this size, since the penalty can still do the rest.
SMALLEST_SIZE = 6
#: Roughness is measured as if each knot interval had this power of its length. A curve may then
#: change faster where the rows are dense, as curves in a skewed index usually do.
SPACING_POWER = 0.5

# The prior, as in `solve.penalty.prior`

#: Detail has a Gaussian spectrum of this width, in half cycles over the range of the index.
DETAIL_WIDTH = 7.0
#: A size is a part's mean square over the variance of the mean of all rows, so one is about the
#: least that the data can detect. Below that, the prior of its log rises at this rate, which keeps
#: the optimum finite...
RISE = 0.5
#: ...and above it falls at these rates, in units of -2 log: gently for a line or a smooth part,
#: faster for one level's departure, and fastest for detail, which swings wildly where rows are few.
FALL, LEVEL_FALL, DETAIL_FALL = 0.3, 2.0, 3.0
#: A pivot offset costs a degree of freedom, so it is kept only if its Wald statistic exceeds this.
PIVOT_EVIDENCE = 25.0
#: A covariate is centred along the index if the intercept's curve reproduces this share of a shape
#: of its own curve. Each shape counts by its share to this power.
#: Centring more would make a smooth intercept rough for nothing.
ALIASED_SHARE, ALIASED_POWER = 0.98, 50
#: The shape must rest on this many rows a basis function. Any covariate stands still in one row.
ALIASED_ROWS = 8.0
#: Such shares mean little where the coordinates number over this share of the rows.
MOST_PER_ROW = 0.3
#: A shape is freed when the curves reproduce this share of a covariate, beyond chance. Below it
#: the standard errors' allowance for smoothing bias is enough, and freeing costs accuracy.
CONFOUNDING_SHARE = 0.4

# Surfaces

#: An intercept over a map has a knot at each site, up to this many.
MOST_KNOTS = 300
#: Any other surface has at most this many functions; and all the covariates' together, this many.
SURFACE_SIZE, SLOPE_FUNCTIONS = 100, 500
#: Beside a broad trend, a map's prior has a regional part and a local one. The variances of their
#: shapes are level up to about these, and then fall as under an exponential correlation.
FIELD_SHAPES = (10, 100)
#: A search gives a surface this many functions. Beyond nearly as many, the shapes of the
#: intercept's count as correlated errors there.
SEARCH_SIZE, FINE_FROM = 40, 32
#: A point is near the data within this share of the map's length, however close the sites are.
NEAR_SHARE = 0.025
#: A site is named as stray at this many times the distance from the centre that most lie within.
STRAY_SITE = 8.0

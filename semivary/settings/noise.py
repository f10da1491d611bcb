"""What counts as evidence for a noise, and when its estimate has settled."""

import numpy as np

# Any noise

#: With fewer residual degrees of freedom, or pairs of neighbours, than this, nothing is adopted.
FEWEST_ROWS = 20
#: Rounds end when the rows' log variances, and the serial parameters, move by less than these.
VARIANCE_TOLERANCE, SERIAL_TOLERANCE = 0.05, 0.02

# Serial correlation. Its first parameter must lower the REML criterion by log(rows), as in the BIC.

#: Later parameters cost this share of the first, since too short a memory misleads tests.
FURTHER_PRICE = 0.5
#: Errors that cancel each other cost this many times as much. Adopting them in error narrows the
#: intervals, whereas missing them only widens those.
ALTERNATING_PRICE = 2.0
#: The highest order of an autoregression. Longer memories are met by an ARMA or a season.
MOST_ORDER = 4
#: A season is at most this many steps, and is seen at least so many times.
LONGEST_SEASON, FEWEST_CYCLES = 400, 4
#: The season is the least divisor of the most correlated lag with this share of its correlation.
SEASON_SHARE = 0.5
#: Nearer to one, a series cannot be told from a random walk.
LARGEST_CORRELATION = 0.995
#: Times are regular if the gaps miss whole steps by at most this, as months counted in days do.
STEP_SLACK = 0.15
#: They are taken as regular all the same if no more than this share of the gaps are not.
STRAY_TIMES = 0.1

# Correlation over a map

#: It is adopted if it lowers the REML criterion by this much, as chance does in a few fits in 100.
#: Adopting it in error only widens the intervals a little.
SPATIAL_PRICE = 4.0
#: Rows are gathered into at most this many cells, a few times as many as a surface has knots.
MOST_CELLS = 1000
#: Each range of the correlation is about this many times the last.
RANGE_STEP = 3.0
#: The mean is fitted again if the log of the variance that rows share has moved by this much.
SPATIAL_TOLERANCE = 0.2

# A variance that changes

#: The degrees of freedom of the t likelihood that it is fitted by, so that no few rows set it. With
#: normal errors that loses about a tenth of the information.
VARIANCE_DOF = 8.0
#: The shapes tried: 0 is the source itself, and k a polynomial of degree k in its rank.
VARIANCE_SHAPES = ((0,), (1,), (0, 2), (0, 1, 2, 3), (0, 1, 2, 3, 4, 5, 6))
#: Of many sources, this many are tested after a cheap screen; the variance uses at most so many.
SOURCES_TESTED, MOST_SOURCES = 12, 4
#: Each of a source's values, or levels, needs this many rows, or they could be given no variance.
FEWEST_ROWS_OF_A_LEVEL = 8
#: Clusters get their own variances at this significance.
CLUSTERS_DIFFER = 0.001
#: With ``reweight=True``, one of these shares of the mean variance is added to every variance, so
#: that no row dominates.
WEIGHT_FLOORS = np.array([0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 3.0])

# Overdispersion, clusters and tails

#: Dispersion is flagged when it is this many standard errors above one (p about 0.001)...
DISPERSION_Z = 3.1
#: ...and large enough to matter: standard errors are then 7% too small.
NOTABLE_DISPERSION = 1.15
#: The chance of finding that clusters have their own slopes, when they do not.
SLOPES_DIFFER = 0.01
#: Fewer clusters than this can show nothing, and a search takes at most so many directions.
FEWEST_CLUSTERS, MOST_DIRECTIONS = 5, 3
#: The degrees of freedom tried for a t distribution.
TAIL_DOFS = (1.5, 2.0, 3.0, 4.0, 6.0, 10.0)
#: The most that one row adds to the score statistic of a term in a search: two standard errors.
ROW_EVIDENCE = 4.0
#: A row's leverage on a curve, over that on a constant: about the shapes that a search tries first.
CURVE_LEVERAGE = 5.0
#: A row is an outlier if normal errors would reach as far in under this share of samples.
OUTLIER_LEVEL = 0.01

#: A search gives a survey's PSUs slopes in a covariate if the design's variance shows them at this
#: level. It is lenient, since a needless slope only makes the search a little more cautious.
PSU_SLOPE_LEVEL = 0.1

#: A cycle in the residuals is named at this p-value, if it holds this share of their variance.
CYCLE_LEVEL, CYCLE_SHARE = 0.002, 0.02

#: Bursts get variances of their own if they hold this share of the variance in so few of the rows.
BURST_SHARE, BURST_ROWS = 1 / 3, 0.03

"""One class for each ``cov_type``. `base.Covariance` says what each must give."""

# Each adds itself to the kinds.
from semivary.inference.covariance import cluster, hac, model_based, survey, white  # noqa: F401

"""One class for each ``cov_type``. `base.Covariance` says what each must give."""

# Each adds itself to the kinds.
from semivary.inference.covariance import (  # noqa: F401
    cluster,
    hac,
    model_based,
    spatial,
    survey,
    white,
)

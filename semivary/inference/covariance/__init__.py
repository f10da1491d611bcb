"""One class for each ``cov_type``. `base.Covariance` says what each must give."""

from semivary.inference.covariance import cluster, hac, model_based, white  # noqa: F401, each adds itself to the kinds

"""Random effects: their conditional covariance, and REML for their variances."""

"""Covariances, bands and tests. Arrays in, arrays out."""

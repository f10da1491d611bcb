"""Penalised least squares for a given grouping of the units."""

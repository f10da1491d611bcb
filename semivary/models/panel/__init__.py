"""Panels whose mean is a sum of products a(u) g(x), with groups of units sharing curves."""

"""Curves, variances and tests, read off either kind of panel fit."""

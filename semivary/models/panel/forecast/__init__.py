"""Predictions of rows, and forecasts of several steps."""

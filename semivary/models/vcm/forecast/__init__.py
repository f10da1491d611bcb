"""Forecasts: the mean, plus what the errors nearby in time predict. Read `steps` first."""

"""What the forecasts of all models share: the rows before the new ones, and paths through lags."""

"""What every model's results share: constants, bands, predictions, summaries and plots."""

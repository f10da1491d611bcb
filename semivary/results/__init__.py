"""Labelled results, summaries, plots and saving."""

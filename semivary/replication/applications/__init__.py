"""The papers' data analyses that are too long to share a file with their simulations."""

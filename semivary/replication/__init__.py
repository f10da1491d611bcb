"""The papers' simulation designs, metrics and studies."""

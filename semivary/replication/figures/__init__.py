"""Counterparts of the papers' figures, one module per paper."""

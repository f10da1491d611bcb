"""Seeded generators of the papers' simulated data, one module per study."""

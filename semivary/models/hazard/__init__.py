"""Hazard models: `vcm` and `sparse_vcm` for a ``Surv()`` response. Read `pieces` first."""

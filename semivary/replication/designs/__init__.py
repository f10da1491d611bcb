"""Seeded generators of the papers' simulated data, one module per study."""

from semivary.replication.designs import clustered, homogeneity, panel, selection, subgroups

__all__ = ["clustered", "homogeneity", "panel", "selection", "subgroups"]

"""The papers' simulation designs and metrics. `semivary.replicate` runs their studies."""

from semivary.replication import designs, metrics

__all__ = ["designs", "metrics"]

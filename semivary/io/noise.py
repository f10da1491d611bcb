"""The saved forms of the parts of a noise, which several models hold."""

from __future__ import annotations

from semivary.io.values import Record
from semivary.noise.serial import Correlation
from semivary.noise.tails import Tails
from semivary.noise.variance import Piece, Variance

_PIECE = Record(Piece, "name key knots values")
#: The keys of `Noise` that hold records of their own.
NOISE_PARTS = {
    "correlation": Record(Correlation, "partial ma share season seasonal"),
    "variance": Record(Variance, "level by_cluster n_parameters", pieces=_PIECE, link=_PIECE),
    "tails": Record(Tails, "dof centre width"),
}

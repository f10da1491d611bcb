"""What a coefficient can be found to be. Arrays hold positions in `KINDS`."""

KINDS = ("zero", "constant", "varying")
ZERO, CONSTANT, VARYING = range(3)

"""Choosing the zero, constant and varying terms. `procedure` is the way in."""

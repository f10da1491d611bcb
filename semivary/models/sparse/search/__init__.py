"""The default selection. `stepwise` is the way in."""

"""The default search for groups. `stepwise` is the way in."""

"""The default fit of a grouping: shrunken curves under a learnt noise. `fit` is the way in."""

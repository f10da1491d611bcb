"""The default method: a mixture of additive models. `fit` is the way in."""

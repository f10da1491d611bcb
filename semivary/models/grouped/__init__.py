"""Finding the covariates that share a curve. `procedure` is the way in."""

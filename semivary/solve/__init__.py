"""The penalised fit from a Gram matrix. `spline.fit_spline` is the way in."""

"""Products with the design matrix, which is never held whole. `products` is the way in."""

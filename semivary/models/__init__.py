"""One folder per model: a `Design` in, results out."""

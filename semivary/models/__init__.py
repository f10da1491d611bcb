"""One thin module per model: a `Design` in, results out."""

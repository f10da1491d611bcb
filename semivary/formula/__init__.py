"""Formula text and a frame in, a `Design` out. The only layer that knows patsy."""

"""The local polynomial smoother, with its bandwidths and its inference. `fit` is the way in."""

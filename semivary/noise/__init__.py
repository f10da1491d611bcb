"""Serial correlation, unequal variances and heavy tails. Arrays in, arrays out.

`learning.learn_noise` is the way in. What it finds reaches a fit as a `Problem`'s `errors`;
or, where it reweights, as its `relative_variance` and `filter`.
"""

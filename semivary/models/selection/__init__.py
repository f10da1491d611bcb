"""What `sparse_vcm` and `grouped_vcm` share: a selection, followed by a refit as a `VCM`."""

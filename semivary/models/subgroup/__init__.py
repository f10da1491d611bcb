"""Finding subgroups of subjects, by `mixture` likelihood or pairwise `fusion`."""

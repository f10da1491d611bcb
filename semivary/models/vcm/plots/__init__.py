"""The plots of a semi-varying model, by topic."""

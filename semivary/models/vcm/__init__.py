"""The stated semi-varying coefficient model, which the selecting models end with too."""

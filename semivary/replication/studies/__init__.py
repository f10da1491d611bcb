"""Each paper's tables and data analysis, as a `Study`."""

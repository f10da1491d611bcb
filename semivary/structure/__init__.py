"""Searches, penalties, partitions, fusion and mixtures. Arrays in, arrays out."""

"""Bases, kernels, penalised and local fits, and random effects. Arrays in, arrays out."""

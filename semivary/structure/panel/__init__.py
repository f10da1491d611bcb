"""Panels whose mean is a sum of products a(u) g(x), with groups of units sharing curves.

Each term has two *slots*: slot 2j holds its a and slot 2j + 1 its g. A grouping is an array of
*labels*, one row per unit and one column per slot; equal labels mean one shared curve.
"""

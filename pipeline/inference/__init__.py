"""Variances, curves, Wald tests, and where the data support them."""

"""Fit polynomials or a table to a noise, so that its cost no longer depends on its curve."""

"""Least squares, bounds, global search and uncertainty. NumPy and SciPy only."""

"""Finite elements for any of the continua, and the homogeneous specimens that a fit compares."""

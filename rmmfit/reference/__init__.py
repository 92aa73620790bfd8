"""Resolved specimens: their energy matrices, C_macro and C_affine, with an error estimate."""

"""Loaded structures, solved as a continuum or fully resolved. Lengths are in cell widths here."""

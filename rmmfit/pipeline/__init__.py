"""The stages, and what each reuses of the others."""

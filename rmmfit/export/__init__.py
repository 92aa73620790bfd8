"""Input files for other solvers: C_macro as their material, and whole cases as Abaqus decks."""

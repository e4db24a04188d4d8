"""Functions: formulas that are parsed or traced, and the circuits that they are lowered to."""

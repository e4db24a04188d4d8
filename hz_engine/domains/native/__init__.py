"""Bounds in machine code, for searches that are long enough to pay for loading it."""

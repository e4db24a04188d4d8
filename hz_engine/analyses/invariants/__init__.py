"""Verdicts for all time: the states enter a set that they never leave."""

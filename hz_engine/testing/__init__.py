"""Tests that others can run on their own extensions."""

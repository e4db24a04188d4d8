"""Backward and forward sets, and their boxes and outlines."""

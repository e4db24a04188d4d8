"""Dividing the initial set into the starts that are safe and those that are not."""

"""Sharing a search with other processes or machines."""

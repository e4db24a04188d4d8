"""Hybrid zonotopes: constructors, identities and queries."""

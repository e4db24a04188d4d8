"""Answers about reachable sets from the loop itself, with no matrices."""

"""Convex pieces in rational arithmetic, where a rounding error could open a gap or close one."""

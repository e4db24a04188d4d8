"""Hybridization: over a region of states, a step is an affine map plus a bounded remainder."""

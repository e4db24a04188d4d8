"""Every tolerance that a verdict or a query rests on. docs/soundness.md says how each errs."""

from typing import Final

#: A counterexample's states may lie this far outside the initial and the unsafe set.
REPLAY: Final = 1e-6

#: The search calls two sets disjoint only when they are this far apart.
SEPARATION: Final = 1e-9

#: Bounds are padded by this share of the magnitudes that were summed to get them.
ROUNDING: Final = 1e-13

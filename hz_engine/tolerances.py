"""Every tolerance that a verdict or a query rests on. docs/soundness.md says how each errs."""

from typing import Final

#: A counterexample's states may lie this far outside the initial and the unsafe set.
REPLAY: Final = 1e-6

#: The search calls two sets disjoint only when they are this far apart, relative to their size.
SEPARATION: Final = 1e-10

#: The search starts from a set widened by this share of its size, so that where a loop magnifies
#: rounding errors it magnifies the widening too.
WIDENING: Final = 1e-12

#: A value this near a kink or a face, relative to its size, is on it.
KINK: Final = 1e-14

#: Bounds that come from a linear program are padded by this share of their size.
LP_BOUND: Final = 1e-6

#: Bounds are padded by this share of the magnitudes that were summed to get them.
ROUNDING: Final = 1e-13

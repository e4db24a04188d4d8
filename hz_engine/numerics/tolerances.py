"""Every tolerance that an answer rests on. docs/reference/tolerances.md says how each errs."""

from typing import Final

#: A counterexample may end this far outside the unsafe set, or this share of a state's range.
REPLAY: Final = 1e-6

#: Where a run's enclosure is this narrow, relative to its size, float64 decides a tie of actions.
TIED: Final = 1e-9

#: A coordinate's integration error is judged as if it were at least this share of the largest.
COUPLING: Final = 1e-4

#: The search calls two sets disjoint only when they are this far apart, relative to their size.
SEPARATION: Final = 1e-10

#: The search starts from a set widened by this share of its size, so that where a loop magnifies
#: rounding errors it magnifies the widening too.
WIDENING: Final = 1e-12

#: A value this near a kink or a face, relative to its size, is on it.
KINK: Final = 1e-14

#: When the greatest score is sought, a node must beat the best by this share of it to be kept.
TIE: Final = 1e-11

#: The same for a node whose bound comes from a solver's linear program.
LP_TIE: Final = 1e-8

#: Bounds that come from a linear program are padded by this share of their size.
LP_BOUND: Final = 1e-6

#: Bounds are padded by this share of the magnitudes that were summed to get them.
ROUNDING: Final = 1e-13

#: A value of tanh, sin or another such function is trusted to this share of itself: 32 to 64 units
#: in the last place, where numpy's own tests allow 4.
ELEMENTARY: Final = 2.0**-47

#: An entry of a set's matrices is trusted to this share of the terms that were summed to get it.
FORMED: Final = 2.0**-49

#: The default `tolerance=` of a solve: how far a returned point may violate a row.
FEASIBILITY: Final = 1e-6

#: Solvers work to a tenth of `tolerance`, but never to less than this, the least all accept.
SOLVER_FLOOR: Final = 1e-9

#: A scaled coefficient below this is removed, and its row widened by what it was worth.
NEGLIGIBLE: Final = 2e-9

#: A row whose terms differ by more than this factor makes a model ill-scaled.
ILL_SCALED: Final = 1e6

#: On a column with no bound, a certificate's residual counts as zero below this share.
RESIDUAL: Final = 1e-11

#: A solver's own dual bound is padded by this share of itself, besides the solver's tolerance.
BOUND_PADDING: Final = 1e-8

#: The default `tolerance=` of graphs and reachable sets: the error of one smooth step's enclosure.
ENCLOSURE: Final = 1e-3

#: The default `tolerance=` of membership and containment, in each coordinate.
MEMBERSHIP: Final = 1e-6

#: A vertex that a linear program found is trusted to this share of its set's generators.
VERTEX: Final = 1e-10

#: In elimination, a difference below this share of its terms is zero.
CANCELLATION: Final = 1e-12

#: Faces that were derived in float64 may be outside by this share of the set's bounds.
DERIVED: Final = 1e-10

#: A gap between computed pieces of a safe set is closed if it is within their error, and if that is
#: below this share of the face's offset and the initial set's coordinates.
SEAM: Final = 1e-7

#: Inner and outer faces that differ by this share of the initial set's width count as the same.
ALIKE: Final = 1e-7

#: A safe or goal set must keep its pieces when its operands shrink by this share of their width.
TOUCH: Final = 1e-9

#: What is left must cover them once it has grown by this share of its widest piece.
SLIVER: Final = 1e-5

#: The relative error of one rounding to float32.
FLOAT32: Final = 2.0**-24

#: In float32, tanh and the like are trusted to this share of the sizes in their formulas.
FLOAT32_ELEMENTARY: Final = 2.0**-20

"""Back-substitution through the ledger, which turns a sum of slacks into a function of ξ alone.

The function is not negative on any run of interest, whatever the weights of the faces and the
slopes of the lines. Each round moves those against the relaxation's worst point. Only open neurons
have entries, so its cost does not depend on the network's size.
"""

import math

from hz_engine.domains.native.lanes import clear, kernel, load, muladd, splat, store, total
from hz_engine.domains.native.memory import FACE, NEURON, Ledger
from hz_engine.domains.native.tables import LANES, Records

#: The first steps for the weights and for the slopes, and how fast they fade.
WEIGHT_RATE, SLOPE_RATE, FADING = 4.0, 2.0, 0.3
#: No weight falls so low that it could not grow again.
LEAST_WEIGHT = 0.003


@kernel
def substitute(ledger: Ledger, clips: Records, known: Records) -> float:
    """Leave the function's coefficients in the first `pulls`, and return its constant."""
    pulls, constant, count = ledger.pulls, 0.0, ledger.states[0].entries
    clear(pulls, 0, count)
    for g in range(count - 1, LANES - 1, -1):
        entry = ledger.entries[g]
        own = known[entry.place]
        pull, rise, lift = pulls[g] * entry.inverse, 1.0, 0.0
        if entry.kind == FACE:
            pull = own.dual * entry.inverse
        elif entry.kind == NEURON:
            floor, cap = clips[entry.place].floor, clips[entry.place].cap
            least, most = own.lower, own.upper
            low, high = max(least, floor), min(most, cap)
            # The slopes are those of `Clip.pencils`. The offsets hold for any from 0 to 1.
            if pull > 0:
                slope = entry.above * (own.dual if most > cap else 1.0)
                lift = max(high - slope * high, low - slope * least)
            else:
                slope = entry.below * (own.dual if least < floor else 1.0)
                lift = min(low - slope * low, high - slope * most)
            rise, lift = slope - entry.slope, lift - entry.middle
        entry.pull, entry.rise, entry.lift = pull, rise, lift
        constant += pull * (rise * entry.centre + lift) + abs(pull) * entry.remainder
        factor, row = splat(pull * rise), g * ledger.rows.shape[1]
        for k in range(0, g, LANES):
            store(pulls, k, muladd(factor, load(ledger.rows, row + k), load(pulls, k)))
    return constant


@kernel
def improve(ledger: Ledger, clips: Records, known: Records, turn: int) -> None:
    """Follow the ξ in `factors` along the lines of the last `substitute`, and step against it."""
    factors, count, whole = ledger.factors, ledger.states[0].entries, 0.0
    rate = 1 / (1 + FADING * turn)
    clear(factors, LANES, count)
    for g in range(LANES, count):
        entry, sums, row = ledger.entries[g], splat(0.0), g * ledger.rows.shape[1]
        for k in range(0, g, LANES):
            sums = muladd(load(ledger.rows, row + k), load(factors, k), sums)
        z, own = total(sums) + entry.centre, known[entry.place]
        if entry.kind == FACE:
            own.dual *= math.exp(-rate * WEIGHT_RATE * min(max(z * entry.inverse, -1.0), 1.0))
            whole += own.dual
            continue
        factors[g] = (entry.rise * z + entry.lift) * entry.inverse
        if entry.kind == NEURON:
            clip = clips[entry.place]
            if entry.pull > 0:
                inward = clip.cap - z if own.upper > clip.cap else 0.0
            else:
                inward = z - clip.floor if own.lower < clip.floor else 0.0
            moved = own.dual + rate * SLOPE_RATE * inward / (own.upper - own.lower)
            own.dual = min(max(moved, 0.0), 1.0)
    for g in range(LANES, count):
        if ledger.entries[g].kind == FACE:
            own = known[ledger.entries[g].place]
            own.dual = max(own.dual / whole, LEAST_WEIGHT)

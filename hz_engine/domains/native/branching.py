"""Choosing the neuron at which to split a node.

A generator costs the bound its own gap times its pull, and a share of the cost of each later
neuron whose range it widens. A neuron past the first open layer has no exact plane, but a split
near its kink still removes much of that cost, and such neurons are often the costly ones.
"""

from hz_engine.domains.native.lanes import absolute, clear, kernel, load, muladd, splat, store
from hz_engine.domains.native.memory import FACE, NEURON, Ledger
from hz_engine.domains.native.tables import LANES, Records

#: A plane is exact if it is nearer to its kink than this share of the kink's depth in the node.
EXACT = 1e-3


@kernel
def kink(clips: Records, reach: int, known: Records, ledger: Ledger) -> tuple[int, float]:
    """Return the entry to split at and its plane's constant.

    The entry is −1 if no neuron of a layer up to `reach` has an exact plane.
    """
    count, costs = ledger.states[0].entries, ledger.pulls
    clear(costs, 0, count)
    best, most, constant, exact = -1, 0.0, 0.0, False
    for g in range(count - 1, LANES - 1, -1):
        entry = ledger.entries[g]
        if entry.kind == FACE:
            continue
        cost, radius = costs[g], 1 / entry.inverse
        if entry.kind == NEURON:
            own, clip = known[entry.place], clips[entry.place]
            cost += (abs(entry.pull) + 1e-100) * radius
            radius = own.upper / 2 - own.lower / 2
            below = min(clip.floor - own.lower, own.upper - clip.floor)
            above = min(clip.cap - own.lower, own.upper - clip.cap)
            blur = entry.spread / max(below, above)
            exact |= blur < EXACT and entry.layer <= reach
            merit = cost * max(1 - blur, 0.0) ** 4
            if merit > most:
                best, most = g, merit
                constant = entry.centre - (clip.floor if below > above else clip.cap)
        factor, row = splat(cost / radius), g * ledger.rows.shape[1]
        for k in range(LANES, g, LANES):
            store(costs, k, muladd(factor, absolute(load(ledger.rows, row + k)), load(costs, k)))
    return best if exact else -1, constant

"""A node's values as zonotopes, a layer at a time: `Enclosure`, skipping what rests."""

from typing import Any

from hz_engine.domains.native.lanes import (
    absolute,
    clear,
    kernel,
    load,
    muladd,
    padded,
    splat,
    store,
    total,
)
from hz_engine.domains.native.memory import SUM, Ledger, Zonotopes
from hz_engine.domains.native.tables import LANES, SHARE, Records, Tables
from hz_engine.graphs.ops.clip import FLAT, FLAT_SATURATION
from hz_engine.numerics.arrays import Floats, Ints

#: A value's remainder is worth a generator once it is this share of the value's size.
NOTICEABLE = 1e-8
#: A value that is past a kink by no more than this many times its remainder is not open.
NEAR = 8
#: Generators that a reduction keeps, beside one for each value.
GENERATORS = 16


@kernel
def mapped(tables: Tables, layer: Any, Z: Zonotopes, state: Any, new: int, known: Records) -> int:
    """Write the image of the zonotope's centres and remainder, and list what may move."""
    old, first, used = state.turn, layer.first, 0
    for i in range(layer.inputs):
        Z.spare[i], Z.places[used] = Z.remainder[old, i] + SHARE * Z.values[old, i].size, i
        used += Z.spare[i] != 0
    stride = padded(layer.width)
    for k in range(0, stride, LANES):
        centres = load(tables.biases[0], first + k)
        remainder = splat(SHARE) * load(tables.biases[1], first + k)
        for n in range(used):
            i = Z.places[n] & 0xFFFF
            weights = load(tables.weights, layer.columns + i * stride + k)
            magnitudes = load(tables.weights, layer.magnitudes + i * stride + k)
            centres = muladd(splat(Z.centres[old, i]), weights, centres)
            remainder = muladd(splat(Z.spare[i]), magnitudes, remainder)
        store(Z.centres[new], k, centres)
        store(Z.remainder[new], k, remainder)
    wanted = 0
    for j in range(layer.width):
        own, clip, near = known[first + j], tables.clips[first + j], NEAR * Z.remainder[new, j]
        Z.moving[new, wanted] = j
        wanted += 1 - ((own.upper <= clip.floor + near) | (own.lower >= clip.cap - near))
    state.work += used * stride // LANES + 10 * stride
    return wanted


@kernel
def multiplied(
    weights: Floats, layer: Any, Z: Zonotopes, state: Any, new: int, wanted: int, columns: Ints
) -> int:
    """Write the terms of the values that `mapped` listed. Return how many each has."""
    old, moving, count, terms = state.turn, state.moving, state.terms, Z.terms
    inputs, outputs, length = Z.moving[old], Z.moving[new], terms.shape[2]
    source, target = old * terms.shape[1] * length, new * terms.shape[1] * length
    stride = padded(layer.inputs)
    for n in range(0, wanted, 4):
        j0, j1 = outputs[n], outputs[min(n + 1, wanted - 1)]
        j2, j3 = outputs[min(n + 2, wanted - 1)], outputs[min(n + 3, wanted - 1)]
        w0, w1 = weights[layer.rows + j0 * stride :], weights[layer.rows + j1 * stride :]
        w2, w3 = weights[layer.rows + j2 * stride :], weights[layer.rows + j3 * stride :]
        for k in range(0, count, LANES):
            a = b = c = e = splat(0.0)
            for m in range(moving):
                # The mask spares the test for a negative index.
                i = inputs[m] & 0xFFFF
                row = load(terms, source + i * length + k)
                a, b = muladd(splat(w0[i]), row, a), muladd(splat(w1[i]), row, b)
                c, e = muladd(splat(w2[i]), row, c), muladd(splat(w3[i]), row, e)
            store(terms, target + j0 * length + k, a)
            store(terms, target + j1 * length + k, b)
            store(terms, target + j2 * length + k, c)
            store(terms, target + j3 * length + k, e)
    fresh = 0
    for m in range(moving):
        value = Z.values[old, inputs[m]]
        Z.places[fresh], Z.spare[fresh], columns[count + fresh] = inputs[m], value.gap, value.entry
        fresh += value.gap != 0
    for n in range(wanted if fresh else 0):
        tail, own = terms[new, outputs[n], count:], weights[layer.rows + outputs[n] * stride :]
        store(tail, fresh, splat(0.0))
        for m in range(fresh):
            tail[m] = own[Z.places[m] & 0xFFFF] * Z.spare[m]
    state.work += wanted * (moving * (padded(count) // LANES) + 2 * fresh)
    return int(count + fresh)


@kernel
def length(row: Floats, count: int) -> float:
    sums = splat(0.0)
    for k in range(0, count, LANES):
        sums = sums + absolute(load(row, k))
    return float(total(sums))


@kernel
def entered(
    ledger: Ledger, kind: int, terms: Floats, count: int, centre: float, remainder: float
) -> Any:
    """Write the ledger's next entry, whose input has these terms. It does not count it yet."""
    n = ledger.states[0].entries
    row, entry = ledger.rows[n], ledger.entries[n]
    clear(row, 0, n)
    for k in range(count):
        row[ledger.columns[k] & 0xFFFF] = terms[k]
    entry.kind, entry.centre, entry.remainder = kind, centre, remainder
    return entry


@kernel
def reduced(Z: Zonotopes, new: int, wanted: int, count: int, d: int, ledger: Ledger) -> int:
    """Replace the shortest generators by one for each value. Return how many terms are left."""
    state, lengths, kept, outputs = ledger.states[0], Z.spare, Z.places, Z.moving[new]
    for k in range(0, count, LANES):
        sums = splat(0.0)
        for n in range(wanted):
            sums = sums + absolute(load(Z.terms[new, outputs[n]], k))
        store(lengths, k, sums)
    for k in range(count):
        kept[k] = k < d
    for _ in range(GENERATORS):
        longest = d
        for k in range(d, count):
            longest = k if lengths[k] > lengths[longest] else longest
        kept[longest], lengths[longest] = 1, -1.0
    first = state.entries
    for n in range(wanted):
        row, left = Z.terms[new, outputs[n]], 0
        for k in range(count):
            term = row[k]
            lengths[k], row[left] = term * (1 - kept[k]), term
            left += kept[k]
        store(lengths, count, splat(0.0))
        gap = length(lengths, count) * (1 + SHARE) + 1e-300
        entered(ledger, SUM, lengths, count, 0.0, SHARE * gap).inverse = 1 / gap
        state.entries += 1
        clear(row, left, left + wanted + LANES)
        row[left + n] = gap
    place = 0
    for k in range(count):
        ledger.columns[place] = ledger.columns[k]
        place += kept[k]
    for n in range(wanted):
        ledger.columns[place + n] = first + n
    state.work += 4 * count * (wanted + GENERATORS)
    return place + wanted


@kernel
def activate(
    Z: Zonotopes, new: int, j: int, count: int, clip: Any, own: Any, ledger: Ledger
) -> bool:
    """Apply a value's clip, as `Clip.band` does. Say whether it moves.

    If it is open, the ledger's next entry must be its input.
    """
    state, out = ledger.states[0], Z.values[new, j]
    floor, cap, least, most, remainder = (
        clip.floor,
        clip.cap,
        own.lower,
        own.upper,
        Z.remainder[new, j],
    )
    low, high = min(max(least, floor), cap), min(max(most, floor), cap)
    if high - low <= NEAR * remainder and (least < floor or most > cap):
        rest(Z, new, j, clip, own)
        return False
    past = (floor - least if least < floor else 0.0) + (most - cap if most > cap else 0.0)
    out.gap, out.entry = 0.0, state.entries
    if past <= NEAR * remainder:
        Z.remainder[new, j] = remainder = remainder + past
        out.size += past
        if remainder > NOTICEABLE * out.size:
            entered(ledger, SUM, Z.spare, 0, 0.0, remainder).inverse = 1 / remainder
            out.gap, Z.remainder[new, j] = remainder, 0.0
            state.entries += 1
        return True
    entry, row, rise = ledger.entries[state.entries], Z.terms[new, j], high - low
    slope = min(rise / (most - least), 1.0)
    slope *= slope > (FLAT_SATURATION if least < floor and most > cap else FLAT)
    for k in range(0, count, LANES):
        store(row, k, splat(slope) * load(row, k))
    half, size = 0.5 - 0.5 * slope, out.size + abs(low) + abs(high)
    entry.slope, entry.middle, entry.remainder = (
        slope,
        half * (low + high),
        remainder + SHARE * size,
    )
    entry.above = min(rise / (min(most, cap) - least), 1.0)
    entry.below = min(rise / (most - max(least, floor)), 1.0)
    entry.pull, out.size = 1.0, size
    out.gap, Z.remainder[new, j] = half * rise + entry.remainder, 0.0
    Z.centres[new, j], entry.inverse = slope * entry.centre + entry.middle, 1 / out.gap
    if own.dual < 0:
        own.dual = rise / (most - least)
    state.entries += 1
    return True


@kernel
def rest(Z: Zonotopes, new: int, j: int, clip: Any, own: Any) -> None:
    """Make a value the constant that its clip keeps it near."""
    low = min(max(own.lower, clip.floor), clip.cap)
    high = min(max(own.upper, clip.floor), clip.cap)
    Z.centres[new, j], Z.remainder[new, j] = low, abs(high - low)
    Z.values[new, j].size = abs(low) + abs(high)

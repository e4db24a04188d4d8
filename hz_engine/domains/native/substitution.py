"""`Dual` for eight objectives at a time, one in each lane, so that all their rounds stay in cache.

A bound rests on `_gather`, `_gather_box`, `_back` and `_at_box`. The rest only chooses slopes and
weights, and any choice gives a bound.
"""

from typing import Any

from hz_engine.domains.backsubstitution.objectives import Blend
from hz_engine.domains.native.lanes import (
    absolute,
    get,
    greatest,
    kernel,
    larger,
    muladd,
    put,
    smaller,
    splat,
    spread,
    where_above,
)
from hz_engine.domains.native.packed import (
    ABOVE,
    BELOW,
    GAP,
    LEAST,
    MOST,
    PER_NEURON,
    PER_WEIGHT,
    PULL,
    SLOPE,
    TILE,
    UNIT,
    USED,
    VALUE,
    Bench,
    Duals,
    tiled,
)
from hz_engine.domains.native.tables import LANES, Records
from hz_engine.numerics.arrays import Floats, Ints

# The rows of `Bench.lanes`.
OBJECTIVE, NODE, COLUMN = range(3)

_tiled = kernel(tiled)


def substitute(
    job: Any,
    relaxed_layers: Records,
    numbers: Floats,
    owners: Ints,
    blend: Blend,
    duals: Duals,
    bench: Bench,
) -> None:
    top, lanes, mean = len(relaxed_layers) - 1, bench.lanes, blend.own.shape[1] == 0
    functions = blend.weights.shape[0]
    for block in range(job.first, job.end, LANES):
        for lane in range(LANES):
            k = min(block + lane, job.end - 1)
            lanes[OBJECTIVE, lane], lanes[NODE, lane] = k, owners[k]
            lanes[COLUMN, lane] = blend.columns[k]
        _take_objectives(relaxed_layers[top].inputs, blend, bench)
        bottom = _gathered(job, relaxed_layers, numbers, functions, bench)
        if duals.bounds.size == 0:
            _exchange(duals.slopes, bench.neurons, SLOPE, PER_NEURON, lanes, False)
            _exchange(duals.multipliers, bench.ties, 0, PER_WEIGHT, lanes, False)
        rate, means, sizes = job.rate, 1.0, 1.0
        for turn in range(job.rounds + (duals.bounds.size > 0)):
            at, final = _normals(relaxed_layers[top].inputs, functions, bench), turn == job.rounds
            total = terms = splat(0.0)
            for k in range(top, bottom, -1):
                at, part, size = _back(relaxed_layers[k], numbers, bench, at, final)
                total, terms = total + part, terms + size
            if final:
                put(
                    bench.box,
                    0,
                    _at_box(relaxed_layers[bottom].width, bench, at, total, terms, job.share),
                )
                for lane in range(LANES):
                    duals.bounds[lanes[OBJECTIVE, lane]] = bench.box[lane]
                break
            if turn == 0 and bench.ties.size:
                _choose_units(relaxed_layers, bottom, bench, at)
            # The two sums of a step hold different numbers of gradients, as in `Adam`.
            means, sizes = 0.7 * means, 0.9 * sizes
            step, rate = rate * 3 * (1 - sizes) / (1 - means), rate * job.fading
            _worst_corner(relaxed_layers[bottom].width, bench, at)
            for k in range(bottom + 1, top + 1):
                at = _forward(relaxed_layers[k], numbers, bench, at, step)
            if functions > mean:
                _reweigh(relaxed_layers[top].inputs, functions, mean, bench, at, step)
        _exchange(blend.weights, bench.weights, 0, PER_WEIGHT, lanes, True)
        if duals.bounds.size == 0:
            _exchange(duals.slopes, bench.neurons, SLOPE, PER_NEURON, lanes, True)
            _exchange(duals.multipliers, bench.ties, 0, PER_WEIGHT, lanes, True)


@kernel
def _exchange(table: Floats, own: Floats, first: int, stride: int, lanes: Ints, out: bool) -> None:
    """Copy the lanes' columns of a table to the bench, or back out."""
    for i in range(table.shape[0]):
        for lane in range(LANES):
            place, column = (first + i * stride) * LANES + lane, lanes[OBJECTIVE, lane]
            if out:
                table[i, column] = own[place]
            else:
                own[place] = table[i, column]


@kernel
def _take_objectives(inputs: int, blend: Blend, bench: Bench) -> None:
    lanes, zero = bench.lanes, splat(0.0)
    for j in range(inputs):
        put(bench.functions, j, zero)
    _exchange(blend.own, bench.functions, 0, 1, lanes, False)
    _exchange(blend.weights, bench.weights, 0, PER_WEIGHT, lanes, False)
    _exchange(blend.units, bench.weights, UNIT, PER_WEIGHT, lanes, False)
    for f in range(blend.weights.shape[0]):
        _restart(bench.weights, f * PER_WEIGHT)
        first = (f + 1) * (inputs + 1) * LANES
        for lane in range(LANES):
            column = lanes[COLUMN, lane]
            for j in range(inputs):
                bench.functions[first + j * LANES + lane] = blend.normals[f, j, column]
            bench.functions[first + inputs * LANES + lane] = blend.offsets[f, column]


@kernel
def _gathered(
    job: Any, relaxed_layers: Records, numbers: Floats, functions: int, bench: Bench
) -> int:
    """Fetch the layers that the objectives have not forgotten. Return the one before those."""
    top, width = len(relaxed_layers) - 1, splat(0.0)
    at, forgets = _normals(relaxed_layers[top].inputs, functions, bench), 0 < 6 * job.stride < top
    for k in range(top, 1, -1):
        _gather(relaxed_layers[k], job.nodes, numbers, bench)
        if forgets:
            at = _back(relaxed_layers[k], numbers, bench, at, False)[0]
        if forgets and k < top and (top - 1 - k) % job.stride == 0:
            _gather_box(relaxed_layers[k - 1], job.nodes, numbers, bench)
            reach = splat(0.0)
            for j in range(relaxed_layers[k - 1].width):
                extent = get(bench.box, 2 * j + 1) - get(bench.box, 2 * j)
                reach = muladd(absolute(get(bench.values, at + j)), extent, reach)
            width = larger(reach, width)
            if greatest(reach - splat(job.forgotten) * width) <= 0:
                return k - 1
    _gather(relaxed_layers[1], job.nodes, numbers, bench)
    _gather_box(relaxed_layers[0], job.nodes, numbers, bench)
    return 0


@kernel
def _gather(layer: Any, nodes: int, numbers: Floats, bench: Bench) -> None:
    """Fetch the lines of a layer's open neurons, and start at their chords."""
    own, lanes, zero, alike = bench.neurons, bench.lanes, splat(0.0), True
    for lane in range(LANES):
        alike &= lanes[NODE, lane] == lanes[NODE, 0]
    for row in range(GAP + 1):
        first = layer.first_open * PER_NEURON + row
        for lane in range(1 if alike else LANES):
            lines = layer.lines + (row * nodes + lanes[NODE, lane]) * layer.open
            for i in range(layer.open):
                if alike:
                    put(own, first + i * PER_NEURON, splat(numbers[lines + i]))
                else:
                    own[(first + i * PER_NEURON) * LANES + lane] = numbers[lines + i]
    for i in range(layer.open):
        n = (layer.first_open + i) * PER_NEURON
        rise, band = get(own, n + ABOVE + 1) - get(own, n + BELOW + 1), get(own, n + GAP)
        chord = rise / larger(get(own, n + MOST) - get(own, n + LEAST), splat(1e-300))
        put(own, n + GAP, where_above(zero, band, rise - chord * rise, band))
        put(own, n + SLOPE, where_above(zero, band, chord, get(own, n + ABOVE + 3)))
        _restart(own, n + SLOPE)
    for i in range(layer.first_tied, layer.first_tied + layer.tied):
        put(bench.ties, i * PER_WEIGHT, zero)
        _restart(bench.ties, i * PER_WEIGHT)


@kernel
def _gather_box(layer: Any, nodes: int, numbers: Floats, bench: Bench) -> None:
    for side in range(2):
        for j in range(layer.width):
            first = layer.limits + (side * layer.width + j) * nodes
            for lane in range(LANES):
                bench.box[(2 * j + side) * LANES + lane] = numbers[first + bench.lanes[NODE, lane]]


@kernel
def _normals(inputs: int, functions: int, bench: Bench) -> int:
    """Write the objectives' weights on the last inputs among the values, and return their place."""
    for j in range(inputs):
        normal = get(bench.functions, j)
        for f in range(functions):
            weight = get(bench.weights, f * PER_WEIGHT)
            normal = muladd(weight, get(bench.functions, (f + 1) * (inputs + 1) + j), normal)
        put(bench.values, j, normal)
    return 0


@kernel
def _back(layer: Any, numbers: Floats, bench: Bench, at: int, final: bool) -> tuple[int, Any, Any]:
    """Turn the weights on a layer's outputs into those on its inputs, and return their place.

    If `final`, also return the constant that this adds, and the magnitudes that were summed.
    """
    own, values, zero = bench.neurons, bench.values, splat(0.0)
    total, terms, sizes = zero, zero, layer.biases + layer.width
    for i in range(layer.open):
        n, weight = (layer.first_open + i) * PER_NEURON, get(values, at + i)
        used = larger(get(own, n + SLOPE), _line(own, n + 2, weight))
        used = smaller(used, _line(own, n + 3, weight))
        put(own, n + PULL, weight)
        put(own, n + USED, used)
        force = get(bench.ties, (layer.first_tied + i) * PER_WEIGHT) if i < layer.tied else zero
        put(values, at + i, muladd(weight, used, force))
        if final:
            part = weight * (_line(own, n + 1, weight) - used * _line(own, n, weight))
            if i < layer.tied:
                part -= force * where_above(force, zero, get(own, n + LEAST), get(own, n + MOST))
            total += part
            terms = muladd(splat(numbers[sizes + i]), absolute(weight) + absolute(force), terms)
    if final:
        constant = zero
        for i in range(layer.width):
            constant = muladd(splat(numbers[layer.biases + i]), get(values, at + i), constant)
            terms = muladd(splat(numbers[sizes + i]), absolute(get(values, at + i)), terms)
        total += constant
    if layer.weights >= 0:
        at = _product(
            numbers, layer.weights, 1, _tiled(layer.inputs), layer.inputs, layer.width, values, at
        )
    constant, noise = zero, sizes + layer.width
    for j in range(layer.noise):
        weight = get(values, at + layer.inputs - layer.noise + j)
        centre, radius = splat(numbers[noise + j]), splat(numbers[noise + layer.noise + j])
        put(bench.noises, layer.first_noise + j, centre + _signed(radius, weight))
        constant += weight * centre + absolute(weight) * radius
    return at, total + constant, terms


@kernel
def _at_box(width: int, bench: Bench, at: int, total: Any, terms: Any, share: float) -> Any:
    """Return the bounds, once the objectives are a function of the box's values."""
    most, half = splat(0.0), splat(0.5)
    for j in range(width):
        lower, upper = half * get(bench.box, 2 * j), half * get(bench.box, 2 * j + 1)
        weight, size = get(bench.values, at + j), absolute(lower + upper) + (upper - lower)
        most += weight * (lower + upper) + absolute(weight) * (upper - lower)
        terms = muladd(absolute(weight), size, terms)
    return muladd(splat(share), terms, total) + most


@kernel
def _worst_corner(width: int, bench: Bench, at: int) -> None:
    for j in range(width):
        lower, upper = splat(0.5) * get(bench.box, 2 * j), splat(0.5) * get(bench.box, 2 * j + 1)
        put(bench.values, at + j, lower + upper + _signed(upper - lower, get(bench.values, at + j)))


@kernel
def _choose_units(relaxed_layers: Records, bottom: int, bench: Bench, at: int) -> None:
    """Size each multiplier's steps by the objective's range and by its own neuron's."""
    own, width, ranges, count = bench.neurons, splat(0.0), splat(0.0), 0
    for j in range(relaxed_layers[bottom].width):
        extent = get(bench.box, 2 * j + 1) - get(bench.box, 2 * j)
        width += splat(0.5) * extent * absolute(get(bench.values, at + j))
    for k in range(bottom + 1, len(relaxed_layers)):
        for i in range(relaxed_layers[k].open):
            n = (relaxed_layers[k].first_open + i) * PER_NEURON
            width += absolute(get(own, n + PULL)) * get(own, n + GAP)
            if i < relaxed_layers[k].tied:
                extent = get(own, n + MOST) - get(own, n + LEAST)
                put(bench.ties, (relaxed_layers[k].first_tied + i) * PER_WEIGHT + UNIT, extent)
                ranges, count = ranges + extent, count + 1
    floor = ranges * splat(0.1 / max(count, 1)) + splat(1e-300)
    for i in range(
        relaxed_layers[bottom + 1].first_tied, relaxed_layers[len(relaxed_layers) - 1].first_tied
    ):
        place = i * PER_WEIGHT + UNIT
        put(bench.ties, place, splat(0.03) * width / (get(bench.ties, place) + floor))


@kernel
def _forward(layer: Any, numbers: Floats, bench: Bench, at: int, step: float) -> int:
    """Run a relaxed layer on the worst factors, and step against what that shows."""
    own, ties, values, zero = bench.neurons, bench.ties, bench.values, splat(0.0)
    for j in range(layer.noise):
        put(values, at + layer.inputs - layer.noise + j, get(bench.noises, layer.first_noise + j))
    if layer.weights >= 0:
        at = _product(
            numbers, layer.weights, _tiled(layer.inputs), 1, layer.width, layer.inputs, values, at
        )
    for i in range(layer.width):
        put(values, at + i, get(values, at + i) + splat(numbers[layer.biases + i]))
    for i in range(layer.open):
        n, z = (layer.first_open + i) * PER_NEURON, get(values, at + i)
        weight = get(own, n + PULL)
        beyond = z - _line(own, n, weight)
        put(values, at + i, muladd(get(own, n + USED), beyond, _line(own, n + 1, weight)))
        slope = get(own, n + SLOPE) - _stepped(own, n + SLOPE, weight * beyond, step)
        put(own, n + SLOPE, smaller(larger(slope, zero), splat(1.0)))
        if i < layer.tied:
            t, least, most = (
                (layer.first_tied + i) * PER_WEIGHT,
                get(own, n + LEAST),
                get(own, n + MOST),
            )
            old = get(ties, t)
            limit = where_above(old, zero, least, smaller(larger(z, least), most))
            change = _stepped(ties, t, z - where_above(zero, old, most, limit), step)
            new = old - change * (get(ties, t + UNIT) + absolute(weight) + absolute(old))
            put(ties, t, where_above(new * old, splat(-1e-300), new, zero))
    return at


@kernel
def _reweigh(inputs: int, functions: int, mean: bool, bench: Bench, at: int, step: float) -> None:
    """Do what `Values.improve` does, or with `mean` what `LeastValue.improve` does."""
    own, level, scale, whole = bench.weights, splat(0.0), splat(0.0), splat(0.0)
    for f in range(functions):
        first, w = (f + 1) * (inputs + 1), f * PER_WEIGHT
        value = get(bench.functions, first + inputs)
        for j in range(inputs):
            value = muladd(get(bench.functions, first + j), get(bench.values, at + j), value)
        put(own, w + VALUE, value)
        level, scale = level + value * get(own, w), scale + get(own, w) / get(own, w + UNIT)
    for f in range(functions):
        w = f * PER_WEIGHT
        weight, value, size = get(own, w), get(own, w + VALUE), get(own, w + UNIT)
        if mean:
            value, size = value - level, muladd(splat(0.2) * size, scale, weight)
        weight = larger(weight - size * _stepped(own, w, value, step), splat(1e-300 * mean))
        put(own, w, weight)
        whole += weight
    for f in range(functions if mean else 0):
        put(own, f * PER_WEIGHT, get(own, f * PER_WEIGHT) / whole)


@kernel
def _product(
    W: Floats, first: int, across: int, along: int, count: int, terms: int, values: Floats, at: int
) -> int:
    """Write `count` sums of the values at a place into the other half, and return that place.

    The weight of the term j in the sum i is at `first` + i `across` + j `along`.
    """
    out, done = values.size // (2 * LANES) - at, 0
    while count - done > TILE:
        a = b = c = d = e = f = g = h = splat(0.0)
        for j in range(terms):
            x, w = get(values, at + j), first + done * across + j * along
            a, b = _plus(a, W, w, x), _plus(b, W, w + across, x)
            c, d = _plus(c, W, w + 2 * across, x), _plus(d, W, w + 3 * across, x)
            e, f = _plus(e, W, w + 4 * across, x), _plus(f, W, w + 5 * across, x)
            g, h = _plus(g, W, w + 6 * across, x), _plus(h, W, w + 7 * across, x)
        _put_tile(values, out + done, a, b, c, d)
        _put_tile(values, out + done + TILE, e, f, g, h)
        done += 2 * TILE
    if done < count:
        a = b = c = d = splat(0.0)
        for j in range(terms):
            x, w = get(values, at + j), first + done * across + j * along
            a, b = _plus(a, W, w, x), _plus(b, W, w + across, x)
            c, d = _plus(c, W, w + 2 * across, x), _plus(d, W, w + 3 * across, x)
        _put_tile(values, out + done, a, b, c, d)
    return out


@kernel
def _plus(total: Any, W: Floats, place: int, x: Any) -> Any:
    return muladd(spread(W, place), x, total)


@kernel
def _put_tile(values: Floats, place: int, a: Any, b: Any, c: Any, d: Any) -> None:
    put(values, place, a)
    put(values, place + 1, b)
    put(values, place + 2, c)
    put(values, place + 3, d)


@kernel
def _line(own: Floats, place: int, weight: Any) -> Any:
    """Return an entry of the pencil above where the weight is positive, and else of that below."""
    return where_above(weight, splat(0.0), get(own, place + ABOVE), get(own, place + BELOW))


@kernel
def _signed(size: Any, sign: Any) -> Any:
    zero = splat(0.0)
    return where_above(sign, zero, size, where_above(zero, sign, zero - size, zero))


@kernel
def _restart(own: Floats, place: int) -> None:
    """Clear the two sums that follow a parameter."""
    put(own, place + 1, splat(0.0))
    put(own, place + 2, splat(1e-300))


@kernel
def _stepped(own: Floats, place: int, gradient: Any, step: float) -> Any:
    """Take a gradient into the sums that follow a parameter, and return its step."""
    mean = muladd(splat(0.7), get(own, place + 1), gradient)
    size = muladd(splat(0.9), get(own, place + 2), absolute(gradient))
    put(own, place + 1, mean)
    put(own, place + 2, size)
    return splat(step) * mean / size

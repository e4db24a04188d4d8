"""Taylor models through a piecewise-linear circuit, as in `taylor/policies.py`, a set at a time.

A value is a centre, plus a slope times each input's offset, plus generators and a remainder. Those
bound each neuron. The outputs' errors are then found by going back through the slopes.
"""

from typing import Any

import numpy as np

from hz_engine.domains.native.lanes import (
    absolute,
    clear,
    kernel,
    load,
    muladd,
    splat,
    spread,
    store,
)
from hz_engine.domains.native.policy import (
    BIAS,
    BIAS_SIZE,
    CAP,
    COLUMNS,
    ERROR,
    FLOOR,
    GAP,
    GENERATORS,
    RADIUS,
    ROWS,
    SLOPE,
    PolicyBench,
    PolicyTables,
)
from hz_engine.domains.native.tables import LANES, SHARE
from hz_engine.graphs.ops.clip import FLAT, FLAT_SATURATION
from hz_engine.numerics.arrays import Floats, Ints


def enclose(
    tables: PolicyTables,
    bench: PolicyBench,
    terms: Floats,
    remainders: Floats,
    radii: Floats,
    results: Floats,
    errors: Floats,
    scores: Floats,
    counts: Ints,
) -> None:
    """The first of `counts` asks for leads, and the multiplications are added to the second."""
    count, sets, inputs = terms.shape
    outputs, units, half = errors.shape[1], bench.units, len(tables.stages) & 1
    for s in range(sets):
        for k in range(1 + inputs):
            clear(bench.rows[0, k], 0, inputs)
        for i in range(inputs):
            radius = radii[s, i] + 1e-200
            bench.rows[0, 0, i], bench.rows[0, 1 + i, i] = terms[0, s, i], radius
            bench.sizes[0, 0, i], bench.sizes[0, 1, i] = 0.0, abs(terms[0, s, i]) + radius
            bench.lists[0, i], units[count, i] = i, remainders[s, i] / radius + SHARE
            for k in range(1, count):
                units[k, i] = terms[k, s, i] / radius
        whole = _forward(tables, bench, inputs, counts)
        values, sizes, leader = bench.rows[half], bench.sizes[half], 0
        for o in range(outputs):
            leader = o if values[0, o] > values[0, leader] else leader
        less = 1.0 if counts[0] else 0.0
        for o in range(outputs):
            results[0, s, o] = values[0, o] - less * values[0, leader]
            # The remainder that came forward covers the rounding of the way back.
            error = sizes[1, o] + less * sizes[1, leader]
            error = SHARE * (2 + len(tables.stages)) * error + 0.0 * whole
            for i in range(inputs):
                slope = values[1 + i, o] - less * values[1 + i, leader]
                error += abs(slope) * units[count, i]
                for k in range(1, count):
                    results[k, s, o] += slope * units[k, i]
            errors[s, o] = error
        for o in range(outputs):
            clear(bench.rows[0, o], 0, outputs)
            bench.rows[0, o, o] = 1.0
            bench.rows[0, o, leader] -= less
        _back(tables, bench, errors[s], scores[s], counts)


@kernel
def _forward(tables: PolicyTables, bench: PolicyBench, inputs: int, counts: Ints) -> float:
    """Return the sum of all sizes, which is finite only if every bound is."""
    height, alive, waiting, whole, before = 1 + inputs, inputs, 0, 0.0, 0
    neurons, lists, weights = bench.neurons, bench.lists, tables.weights
    for number in range(len(tables.stages)):
        stage, half = tables.stages[number], number & 1
        rows, sizes, width = bench.rows[1 - half], bench.sizes[1 - half], stage.width
        _product(
            bench.rows[half],
            height,
            lists[0],
            alive,
            weights,
            stage.forward,
            stage.inputs,
            rows,
            width,
        )
        _product(
            bench.sizes[half],
            2,
            lists[0],
            alive,
            weights,
            stage.magnitudes,
            stage.inputs,
            sizes,
            width,
        )
        counts[1] += (height + ROWS + 2) * alive * width
        for k in range(waiting):
            gap, place = (
                splat(neurons[GAP, before + lists[1, k]]),
                stage.forward + COLUMNS * lists[1, k],
            )
            for j in range(0, width, LANES):
                at = place + (j & -COLUMNS) * stage.inputs + (j & LANES)
                store(rows[height], j, gap * load(weights, at))
            height += 1
        _bound(tables, bench, stage, rows, sizes, height, inputs)
        # The errors of the last two stages reach no other neuron, or hardly any.
        room = 1 + inputs + GENERATORS - height if number + 2 < len(tables.stages) else 0
        alive, waiting, before = 0, 0, stage.first
        for j in range(width):
            at = before + j
            centre, radius, extent = rows[0, j], neurons[RADIUS, at], sizes[1, j]
            floor, cap = tables.values[FLOOR, at], tables.values[CAP, at]
            least, most = centre - radius, centre + radius
            whole += extent
            slope, gap = 1.0, 0.0
            if not (floor <= least and most <= cap):
                low, high = min(max(least, floor), cap), min(max(most, floor), cap)
                slope = 0.0
                if low < high:
                    slope = min((high - low) / (most - least), 1.0)
                    if slope <= (FLAT_SATURATION if least < floor and most > cap else FLAT):
                        slope = 0.0
                gap = (0.5 - 0.5 * slope) * (high - low)
                rows[0, j] = slope * centre + (0.5 - 0.5 * slope) * (low + high)
                extent = slope * extent + max(high, -low)
                gap += SHARE * extent
                extent += gap
            neurons[SLOPE, at], neurons[GAP, at] = slope, gap
            neurons[ERROR, at] = slope * neurons[ERROR, at] + gap
            sizes[0, j], sizes[1, j] = slope * sizes[0, j], extent
            if gap > 1e-9 * extent and waiting < room:
                lists[1, waiting], waiting = j, waiting + 1
            else:
                sizes[0, j] += gap
            lists[0, alive] = j
            alive += extent != 0.0
        for j in range(0, width, LANES):
            slopes = load(neurons[SLOPE], before + j)
            for k in range(1, height):
                store(rows[k], j, slopes * load(rows[k], j))
    return whole


@kernel
def _bound(
    tables: PolicyTables,
    bench: PolicyBench,
    stage: Any,
    rows: Floats,
    sizes: Floats,
    height: int,
    inputs: int,
) -> None:
    """Add the biases and the rounding errors, and find each value's radius and size."""
    units, share = bench.units, splat(SHARE)
    for j in range(0, stage.width, LANES):
        at = stage.first + j
        centre = load(rows[0], j) + load(tables.values[BIAS], at)
        noise = share * (load(sizes[1], j) + load(tables.values[BIAS_SIZE], at))
        remainder = load(sizes[0], j) + noise
        radius = remainder
        for k in range(1 + inputs, height):
            radius += absolute(load(rows[k], j))
        size = absolute(centre) + radius
        for i in range(inputs):
            slope = absolute(load(rows[1 + i], j))
            size += slope
            radius = muladd(slope, spread(units[len(units) - 1], i), radius)
        for k in range(1, len(units) - 1):
            term = splat(0.0)
            for i in range(inputs):
                term = muladd(load(rows[1 + i], j), spread(units[k], i), term)
            radius += absolute(term)
            if k <= len(bench.shares):
                store(bench.shares[k - 1], at, absolute(term))
        store(rows[0], j, centre)
        store(sizes[0], j, remainder)
        store(sizes[1], j, size)
        store(bench.neurons[ERROR], at, noise)
        store(bench.neurons[RADIUS], at, muladd(share, size, radius))


@kernel
def _back(
    tables: PolicyTables, bench: PolicyBench, errors: Floats, scores: Floats, counts: Ints
) -> None:
    """Add what each neuron's error does to the outputs, whose gradients are the first rows."""
    neurons, outputs, total, last = bench.neurons, len(errors), 1e-300, len(tables.stages) - 1
    for number in range(last + 1):
        stage, pull, alive = tables.stages[last - number], bench.rows[number & 1], 0
        for j in range(stage.width):
            at, felt = stage.first + j, 0.0
            if neurons[ERROR, at] == 0.0 and neurons[SLOPE, at] == 0.0:
                continue
            for o in range(outputs):
                errors[o] += abs(pull[o, j]) * neurons[ERROR, at] * (1 + 100 * SHARE)
                felt += abs(pull[o, j])
                pull[o, j] *= neurons[SLOPE, at]
            if neurons[GAP, at] > 0.0:
                total += felt * neurons[GAP, at]
                felt *= neurons[GAP, at] / (neurons[RADIUS, at] + 1e-300)
                for p in range(len(scores)):
                    scores[p] += felt * bench.shares[p, at]
            bench.lists[0, alive] = j
            alive += neurons[SLOPE, at] != 0.0
        if number < last:
            behind = bench.rows[1 - (number & 1)]
            _product(
                pull,
                outputs,
                bench.lists[0],
                alive,
                tables.weights,
                stage.backward,
                stage.width,
                behind,
                stage.inputs,
            )
            counts[1] += (outputs + 2) * alive * stage.inputs
    for p in range(len(scores)):
        scores[p] /= total


@kernel
def _product(
    rows: Floats,
    height: int,
    alive: Ints,
    count: int,
    weights: Floats,
    place: int,
    length: int,
    results: Floats,
    width: int,
) -> None:
    """Multiply the first rows by a matrix with `length` rows, of which the `alive` ones count.

    The rows that follow, up to a multiple of `ROWS`, are overwritten.
    """
    stride = rows.shape[1]
    for j in range(0, width, COLUMNS):
        block = place + j * length
        for top in range(0, height, ROWS):
            k = top * stride
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
            for each in range(count):
                i = alive[np.uintp(each)]
                w0, w1 = (
                    load(weights, block + i * COLUMNS),
                    load(weights, block + i * COLUMNS + LANES),
                )
                a, b = spread(rows, k + i), spread(rows, k + stride + i)
                c, d = spread(rows, k + 2 * stride + i), spread(rows, k + 3 * stride + i)
                a0, a1, b0, b1 = (
                    muladd(a, w0, a0),
                    muladd(a, w1, a1),
                    muladd(b, w0, b0),
                    muladd(b, w1, b1),
                )
                c0, c1, d0, d1 = (
                    muladd(c, w0, c0),
                    muladd(c, w1, c1),
                    muladd(d, w0, d0),
                    muladd(d, w1, d1),
                )
            _store_pair(results, k + j, a0, a1)
            _store_pair(results, k + stride + j, b0, b1)
            _store_pair(results, k + 2 * stride + j, c0, c1)
            _store_pair(results, k + 3 * stride + j, d0, d1)


@kernel
def _store_pair(array: Floats, first: int, left: Any, right: Any) -> None:
    store(array, first, left)
    store(array, first + LANES, right)

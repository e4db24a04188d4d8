"""atan2 of Taylor models. It jumps on the negative x-axis, which is called its *cut* here."""

import numpy as np

from hz_engine.domains.taylor.models import Models
from hz_engine.domains.taylor.parabolas import of_curve
from hz_engine.graphs.ops.curves.elementary import Atan, Reciprocal
from hz_engine.numerics.arrays import Bools, Floats


def angle(y: Models, x: Models, share: float) -> Models:
    """Measure from the centre's direction. A set too wide for that gets the range of its box."""
    turn = np.arctan2(y.centre, x.centre)
    cos, sin = np.cos(turn), np.sin(turn)
    rise, run = _mixed(y, cos, x, -sin, share), _mixed(x, cos, y, sin, share)
    ratio = rise.times(run.through(of_curve(Reciprocal(), run), share)[0], share)
    arc = of_curve(Atan(), ratio)
    turned = arc._replace(value=arc.value + turn, gap=arc.gap + share * np.abs(turn))
    made = ratio.through(turned, share)[0]

    jumps, corners = (
        _meets_cut(y, x),
        np.array([np.arctan2(a, b) for a in y.box() for b in x.box()]),
    )
    least = np.where(jumps, -np.pi, corners.min(axis=0))
    most = np.where(jumps, np.pi, corners.max(axis=0))
    radius = (most - least) / 2 + 2 * share * np.maximum(most, -least)
    wide = jumps | ~((run.centre > run.radius) & (made.fuzz < radius))
    terms = np.where(wide, 0.0, made.terms)
    terms[0, wide] = (least / 2 + most / 2)[wide]
    return Models(terms, np.where(wide, radius, made.fuzz), y.parameters)


def jump(y: Models, x: Models) -> Models:
    """Return what the cut adds to the angle's derivatives: nothing, or else NaN."""
    return Models(np.zeros(y.terms.shape), np.where(_meets_cut(y, x), np.nan, 0.0), y.parameters)


def _meets_cut(y: Models, x: Models) -> Bools:
    return ~((np.abs(y.centre) > y.radius) | (x.centre > x.radius))


def _mixed(a: Models, p: Floats, b: Models, q: Floats, share: float) -> Models:
    fuzz = np.abs(p) * (a.fuzz + share * a.size) + np.abs(q) * (b.fuzz + share * b.size)
    return Models(a.terms * p + b.terms * q, fuzz, a.parameters)

"""atan2 of Taylor models. It jumps on the negative x-axis, which is called its *cut* here."""

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.domains.taylor.parabolas import of_curve
from hz_engine.graphs.ops.curves.elementary import Atan
from hz_engine.graphs.ops.curves.powers import Reciprocal
from hz_engine.numerics.arrays import Bools, Floats


def angle(y: TaylorModels, x: TaylorModels, share: float) -> TaylorModels:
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
    wide = jumps | ~((run.centre > run.radius) & (made.remainder < radius))
    terms = np.where(wide, 0.0, made.terms)
    terms[0, wide] = (least / 2 + most / 2)[wide]
    return TaylorModels(terms, np.where(wide, radius, made.remainder), y.parameters)


def jump(y: TaylorModels, x: TaylorModels) -> TaylorModels:
    """Return what the cut adds to the angle's derivatives: nothing, or else NaN."""
    return TaylorModels(
        np.zeros(y.terms.shape), np.where(_meets_cut(y, x), np.nan, 0.0), y.parameters
    )


def _meets_cut(y: TaylorModels, x: TaylorModels) -> Bools:
    return ~((np.abs(y.centre) > y.radius) | (x.centre > x.radius))


def _mixed(a: TaylorModels, p: Floats, b: TaylorModels, q: Floats, share: float) -> TaylorModels:
    remainder = np.abs(p) * (a.remainder + share * a.size) + np.abs(q) * (
        b.remainder + share * b.size
    )
    return TaylorModels(a.terms * p + b.terms * q, remainder, a.parameters)

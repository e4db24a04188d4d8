"""Fitting an affine step to simulated ones. It proves nothing: any choice is sound.

An input that takes few values and switches at a plane is a *relay*. The line that is nearest to
it is flat, and would leave the plant without feedback. So it is replaced by the linear law that
brings a state back to the plane in one step, as the relay does on average while it chatters. What
is left of the input is then about as large as its jump, and the stable law keeps that small.
"""

from typing import NamedTuple

import numpy as np

from hz_engine.graphs.ops.affine import dense
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.boxes import sampled
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.hybridization.regions import OperatingRegion, completed
from hz_engine.reach.hybridization.tubes import AffineStep
from hz_engine.reach.points import PointDomain

#: The states that are drawn from a region, and the most pairs between which a switch is sought.
SAMPLES, PAIRS = 512, 192
#: How often the way between such a pair is halved.
HALVINGS = 9
#: An input with no more values than this is a relay.
MAX_LEVELS = 64
#: It gets a law where a jump moves the state by no more than so many radii of the region.
MAX_JUMP = 16.0
#: Kinks become coordinates only where the sine of their angle with the others is so much.
APART = 0.3


class Fit(NamedTuple):
    """A step whose remainder holds those of some states, and the successors of those."""

    step: AffineStep
    following: Floats


class Fitter:
    """The query is of one step."""

    def __init__(self, query: Query) -> None:
        self.points, self._dynamics = PointDomain(query), query.dynamics
        noise = query.steps[1].noise
        self._noise = np.empty((2, 0)) if noise is None else (hull(noise).lower, hull(noise).upper)

    def __call__(self, region: OperatingRegion) -> Fit | None:
        """Return None if the step has no value somewhere."""
        random, n, scales = np.random.default_rng(0), region.dim, region.radii
        states = region.samples(SAMPLES, random)
        noise = sampled(self._noise[0], self._noise[1], len(states), random, corners=1.0)
        inputs = self._inputs(states, noise)
        # With the inputs shuffled, their effect can be told from that of the state.
        shuffled = np.hstack([noise, random.permutation(inputs)])
        moved = self.points.advanced(states, shuffled)
        if not _is_moderate(inputs, moved):
            return None
        plant = _slopes(np.hstack([states, shuffled]), moved)
        A, E, B = np.split(plant, [n, n + noise.shape[1]], axis=1)

        levels, actions = np.unique(inputs, axis=0, return_inverse=True)
        law, planes = _slopes(states, inputs), None
        if 1 < len(levels) <= MAX_LEVELS:
            sides, held = self._switches(states, noise, inputs, actions.ravel(), region)
            if not _is_moderate(held):
                return None
            law = _relay_law(sides, held[..., noise.shape[1] :], B, scales)
            states = np.vstack([states, *sides])
            noise, inputs = np.hsplit(np.vstack([np.hstack([noise, inputs]), *held]), [E.shape[1]])
            planes = law = law * _flattening(inputs, states @ law.T)[:, None]
        following = self.points.advanced(states, np.hstack([noise, inputs]))
        if not _is_moderate(following, law):
            return None
        matrix, planes = A + B @ law, self._kinks(region, law) if planes is None else planes
        rests = following - states @ matrix.T
        causes = (np.hstack([B, E]) * np.ptp(np.hstack([inputs - states @ law.T, noise]), axis=0)).T
        scales = np.maximum(scales, np.ptp(following, axis=0) / 2)
        sizes = np.linalg.norm(causes / scales, axis=1)
        basis = completed(causes[np.argsort(-sizes)][: np.count_nonzero(sizes > 1e-9)], scales)
        values = np.linalg.solve(basis.T, rests.T)
        step = AffineStep(
            matrix, basis, values.min(axis=1), values.max(axis=1), np.zeros(n), planes
        )
        return Fit(step, following)

    def following(self, states: Floats) -> Floats:
        """Return the next states under the centre of the noise."""
        noise = np.tile(self._noise[0] / 2 + self._noise[1] / 2, (len(states), 1))
        return self.points.advanced(states, np.hstack([noise, self._inputs(states, noise)]))

    def _kinks(self, region: OperatingRegion, law: Floats) -> Floats:
        """Return a basis from the first neurons that bend most in a region, and from the law."""
        stages, n = self._dynamics.policies[0].exact.folded, region.dim
        if self._dynamics.observation is not None or len(stages) < 2:
            return law
        W, radii = dense(stages[0].W)[:, :n], region.radii
        middles, spans = W @ region.centre + stages[0].b, np.abs(W) @ radii
        gaps = stages[0].activation.band(middles - spans, middles + spans)[2]
        weights = gaps * np.abs(dense(stages[1].W)).sum(axis=0)
        order = np.argsort(-weights)[: np.count_nonzero(weights > 0.02 * weights.max())]
        return completed(np.vstack([W[order], law]), 1 / radii, APART)

    def _inputs(self, states: Floats, noise: Floats) -> Floats:
        previous = np.full(len(states), self._dynamics.first_action)
        return self.points.held(states, noise, previous)[0][:, noise.shape[1] :]

    def _switches(
        self, states: Floats, noise: Floats, inputs: Floats, actions: Ints, region: OperatingRegion
    ) -> tuple[Floats, Floats]:
        """Return close states with different inputs as (side, pair, state), and what they hold.

        Each is sought toward the nearest state with another input, so many are near the boundary.
        """
        scaled = (states - region.centre) / region.radii
        first = np.linspace(0, len(states) - 1, PAIRS).astype(int)
        distances = (scaled * scaled).sum(axis=1) - 2 * scaled[first] @ scaled.T
        distances[actions[first, None] == actions] = np.inf
        pairs = np.array([first, distances.argmin(axis=1)])
        sides, noises, held, every = states[pairs], noise[pairs], inputs[pairs], np.arange(PAIRS)
        for _ in range(HALVINGS):
            middles, between = sides.mean(axis=0), noises.mean(axis=0)
            found = self._inputs(middles, between)
            side = (found != held[0]).any(axis=1).astype(np.intp)
            sides[side, every], noises[side, every], held[side, every] = middles, between, found
        return sides, np.concatenate([noises, held], axis=2)


def meets(query: Query, states: Floats) -> bool:
    """Say whether any of these states is in a target of a query of one step."""
    return bool(query.targets[1]) and not (query.scores(query.targets[1], states) < 0).all()


def _is_moderate(*arrays: Floats) -> bool:
    return all((np.abs(each) < 1e100).all() for each in arrays)


def _slopes(points: Floats, values: Floats) -> Floats:
    """Return the matrix of the nearest affine map. What does not vary has no slope."""
    widths = np.ptp(points, axis=0)
    scales = np.divide(1.0, widths, out=np.zeros(widths.size), where=widths > 0)
    scaled = (points - points.mean(axis=0)) * scales
    return np.asarray(np.linalg.lstsq(scaled, values - values[0], 1e-9)[0].T * scales)


def _flattening(inputs: Floats, values: Floats) -> Floats:
    """Return the greatest share of each input's law whose remainder is greatest at its switches.

    Far from the plane, a steeper law would leave more than the jump. The switches come last.
    """
    shares, sides = 0.9 ** np.arange(64), inputs[-2 * PAIRS :].reshape(2, PAIRS, -1)
    rests = inputs - shares[:, None, None] * values
    near, own = rests[:, -2 * PAIRS :], np.tile(sides[0] != sides[1], (2, 1))
    widths = near.max(1, where=own, initial=-np.inf) - near.min(1, where=own, initial=np.inf)
    return np.asarray(shares[(np.ptp(rests, axis=1) <= 1.02 * widths).argmax(axis=0)])


def _relay_law(sides: Floats, inputs: Floats, B: Floats, scales: Floats) -> Floats:
    """Return the law K for a relay that switches between these sides, with these inputs.

    The input is taken to be the level nearest to an affine function of the state. Each row is
    scaled to be deadbeat, so that K B has a diagonal of −1, unless several levels show that it is
    less steep.
    """
    points, jumps, middles = sides.mean(axis=0), inputs[1] - inputs[0], inputs.mean(axis=0)
    units = np.abs(jumps).max(axis=0)
    # A region that is thin beside a jump does not show the plane, and no law would matter in it.
    jumps = jumps * ((np.abs(B) / scales[:, None]).max(axis=0) * units <= MAX_JUMP)
    if not jumps.any():
        return np.zeros(B.T.shape)
    units[units == 0] = 1.0
    # Only combinations of the inputs that jump, and that move the state, get a law.
    _, sizes, span = np.linalg.svd(jumps / units, full_matrices=False)
    span = span[sizes > 1e-6 * sizes[0]]
    _, sizes, turn = np.linalg.svd(B * units @ span.T / scales[:, None], full_matrices=False)
    span = (turn @ span)[sizes > 1e-6 * sizes[0]]
    if (m := len(span)) == units.size:
        span = np.eye(m)
    if not m:
        return np.zeros(B.T.shape)
    jumps, middles = jumps / units @ span.T, (middles - middles.mean(axis=0)) / units @ span.T
    points, B = (points - points.mean(axis=0)) / scales, B * units @ span.T / scales[:, None]

    # Row i of K is −bᵢ / |bᵢ|² plus anything that is orthogonal to the column bᵢ of B. At each
    # switch, the jump is orthogonal to K x + k − κ u, for the middle u of its two levels.
    fixed = -(B / (B * B).sum(axis=0)).T
    free = np.array([np.linalg.svd(column[None])[2][1:] for column in B.T])
    features = np.concatenate([points @ free.swapaxes(1, 2), np.ones((m, len(points), 1))], axis=2)
    design = np.hstack([*(jumps.T[..., None] * features), -jumps * middles])
    solution = np.linalg.lstsq(design, -(jumps * (points @ fixed.T)).sum(axis=1), 1e-5)[0]
    law = fixed + (solution[:-m].reshape(m, 1, -1)[..., :-1] @ free)[:, 0]
    law /= np.maximum(solution[-m:], 1.0)[:, None]
    return np.asarray(units[:, None] * (span.T @ law) / scales)

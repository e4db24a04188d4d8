"""The queries for an input at which a network has no value.

Bounds say nothing of such inputs: those on a root hold wherever it has a value. So a property is
proved only once each of these queries, in order, has no witness.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.mixed import Mixed
from hz_engine.numerics import polyhedron
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import Region, Step


def queries(circuit: Circuit, sources: Sequence[Region]) -> Iterator[tuple[str, list[Query]]]:
    """Yield the name of each curve that has a domain, and the queries for arguments outside it."""
    for k, stage in enumerate(circuit.stages):
        for curve, at in stage.activation.groups if isinstance(stage.activation, Mixed) else ():
            if not curve.domain:
                continue
            b = stage.b[at]
            terms = stage.terms and (stage.terms[0][at], stage.terms[1][at])
            arguments = Stage(stage.W[at], b, Clip.identity(b.size), terms=terms)
            step = Step(Circuit((*circuit.stages[:k], arguments)))
            ends = [(-np.inf, -np.inf), *curve.domain, (np.inf, np.inf)]
            gaps = [(low, high) for (_, low), (high, _) in pairwise(ends) if low < high]
            targets = Targets(
                Target(polyhedron.box(np.where(one, low, -np.inf), np.where(one, high, np.inf)))
                for one in np.eye(b.size, dtype=np.bool_)
                for low, high in gaps
            )
            yield curve.name, [Query(source, (step,), (targets,), 0.0) for source in sources]

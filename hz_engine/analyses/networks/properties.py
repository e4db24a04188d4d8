"""Properties of a network alone, decided by searching its graph set."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from enum import StrEnum
from fractions import Fraction
from functools import cache, partial

import numpy as np

from hz_engine.analyses.networks import undefined
from hz_engine.analyses.networks.screening import still_open
from hz_engine.deadline import Deadline
from hz_engine.display import Displayed
from hz_engine.errors import OUT_OF_MEMORY, BackendError, InputError, TimeLimitError
from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.passes.merging import merged
from hz_engine.milp import BackendLike, find_backend
from hz_engine.model.network import Network
from hz_engine.numerics import arrays, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query, SearchOutcome, Target, Targets
from hz_engine.programs.steps import Step
from hz_engine.search import branch_and_bound
from hz_engine.search.points.falsification import random_simulation
from hz_engine.search.progress import Listener
from hz_engine.search.workers.pool import Workers

#: How many inputs choose the scales of products.
SAMPLES = 64


@dataclass(frozen=True, eq=False)
class Case:
    """Met by an x in the bounded `inputs` with (x, network(x)) in one of `outputs`."""

    inputs: Polyhedron
    outputs: tuple[Polyhedron, ...]


@dataclass(frozen=True, eq=False)
class NetworkProperty:
    """Satisfiable if one of its cases can be met."""

    cases: tuple[Case, ...]
    #: Of the inputs and then the outputs, if they have others than X_0, ... and Y_0, ...
    names: tuple[str, ...] = ()


class Answer(StrEnum):
    """`sat` if some input meets the property, and `unsat` if it is proved that none does."""

    SAT = "sat"
    UNSAT = "unsat"
    TIMEOUT = "timeout"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class NetworkVerification(Displayed):
    """A `sat` comes with its assignment, evaluated in float64 on the original network."""

    answer: Answer
    seconds: float
    inputs: Floats | None = None
    outputs: Floats | None = None
    reason: str | None = None
    #: If a certificate was asked for: whether one was written, and why an `unsat` has none.
    certified: bool | None = None
    why_not_certified: str | None = None


def verify_network(
    network: Network,
    property: NetworkProperty,
    *,
    backend: BackendLike = None,
    time_limit: float | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Listener | None = None,
) -> NetworkVerification:
    """Decide whether the graph of the network meets the property. The rest is as in `verify`."""
    arrays.check_type(network, Network, "network")
    arrays.check_type(property, NetworkProperty, "property")
    backend = None if backend is None else find_backend(backend)
    started, deadline = time.perf_counter(), Deadline.after(time_limit)
    try:
        circuit, queries = _queries(network, property, deadline)
        with Workers(workers, executor) as pool:
            decide = partial(
                branch_and_bound.decide_all,
                steps=1,
                backend=backend,
                deadline=deadline,
                workers=pool,
                listener=progress,
            )
            if (doubt := _undefined(circuit, queries, decide)) is None:
                queries = still_open(queries, deadline)
            # Rounding may put a point of the edge outside, so the second try looks only inside.
            for attempt in (queries, map(_strict, queries)):
                each = list(attempt)
                outcome = decide(each) if doubt is None else _simulated(each, doubt, deadline)
                if outcome.witness is None:
                    break
                y = network(x := outcome.witness.start)
                if is_met(property, x, y):
                    return NetworkVerification(Answer.SAT, time.perf_counter() - started, x, y)
                outcome = SearchOutcome(
                    0, doubt="an assignment was found, but only to within rounding"
                )
    except TimeLimitError as error:
        outcome = SearchOutcome(0, doubt=str(error), timed_out=True)
    except BackendError as error:
        outcome = SearchOutcome(0, doubt=str(error))
    except MemoryError:
        outcome = SearchOutcome(0, doubt=OUT_OF_MEMORY)
    answer = Answer.UNSAT if outcome.doubt is None else Answer.UNKNOWN
    answer = Answer.TIMEOUT if outcome.timed_out else answer
    return NetworkVerification(answer, time.perf_counter() - started, reason=outcome.doubt)


def _queries(
    network: Network, property: NetworkProperty, deadline: Deadline
) -> tuple[Circuit, list[Query]]:
    """All cases share their steps, and those that have the same outputs their targets."""
    n, queries, sources = network.n_inputs, [], []
    for case in deadline.watched(property.cases):
        if case.inputs.dim != n:
            raise InputError(f"the property has {case.inputs.dim} inputs; the network has {n}")
        sources.append(_sources(case.inputs, deadline))
    alone = Step(merged(_circuit(network, [P for each in sources for P in each])))
    beside = cache(lambda: Step(alone.circuit.beside_input()))
    aims: dict[int, tuple[bool, Targets]] = {}
    for case, own in deadline.watched(zip(property.cases, sources, strict=True)):
        if id(case.outputs) not in aims:
            aims[id(case.outputs)] = _aim(network, case.outputs)
        with_inputs, targets = aims[id(case.outputs)]
        step = beside() if with_inputs else alone
        queries += [Query(source, (step,), (targets,), 0.0) for source in own]
    return alone.circuit, queries


def _circuit(network: Network, boxes: Sequence[Polyhedron]) -> Circuit:
    """Lower the network, with its products scaled for these inputs."""
    if network._products is None or not boxes:
        return circuit_of(network)
    lower, upper = np.array([P.lower for P in boxes]), np.array([P.upper for P in boxes])
    rows, random = np.arange(SAMPLES) * len(boxes) // SAMPLES, np.random.default_rng(0)
    samples = sampled(lower[rows], upper[rows], SAMPLES, random, corners=0.5)
    return circuit_of(network, samples, lower.min(axis=0) == upper.max(axis=0))


def _undefined(
    circuit: Circuit, queries: list[Query], decide: Callable[[list[Query]], SearchOutcome]
) -> SearchOutcome | None:
    """Return why no proof is possible, unless the network has a value at every input."""
    for name, asked in undefined.queries(circuit, [each.source for each in queries]):
        if (outcome := decide(asked)).timed_out:
            return replace(outcome, witness=None)
        if outcome.witness is not None or outcome.doubt is not None:
            return SearchOutcome(0, doubt=f"at some input, the network's {name} may have no value")
    return None


def _simulated(queries: list[Query], doubt: SearchOutcome, deadline: Deadline) -> SearchOutcome:
    """Look for an assignment where nothing can be proved."""
    found = (random_simulation(each, deadline) for each in queries if not deadline.passed)
    return next((SearchOutcome(0, each) for each in found if each is not None), doubt)


def _aim(network: Network, outputs: Sequence[Polyhedron]) -> tuple[bool, Targets]:
    """Return whether the targets are about the inputs too, and the targets."""
    n, m = network.n_inputs, network.n_outputs
    for each in outputs:
        if each.dim != n + m:
            raise InputError(f"the property has {each.dim - n} outputs; the network has {m}")
    if any(polyhedron.faces(each)[0][:, :n].any() for each in outputs):
        return True, Targets(map(Target, outputs))
    own = (Polyhedron(P.lower[n:], P.upper[n:], P.H[:, n:], P.h) for P in outputs)
    return False, Targets(map(Target, own))


def _sources(inputs: Polyhedron, deadline: Deadline) -> tuple[Polyhedron, ...]:
    if (inputs.lower > inputs.upper).any():
        return ()
    if np.isfinite([inputs.lower, inputs.upper]).all():
        return (inputs,)
    # Most properties have boxes, and start faster without these.
    from hz_engine.programs import compiling
    from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap

    bounded = HybridZonotope.from_polyhedron(inputs, time_limit=deadline.remaining)
    sources = compiling.polyhedra(unwrap(bounded).description)
    assert sources is not None
    return sources


def _strict(query: Query) -> Query:
    return replace(query, targets=(Targets(replace(t, strict=True) for t in query.targets[0]),))


def is_met(property: NetworkProperty, x: Floats, y: Floats) -> bool:
    return any(_meets(case, x, y) for case in property.cases)


def _meets(case: Case, x: Floats, y: Floats) -> bool:
    return _holds(case.inputs, x) and any(_holds(each, np.append(x, y)) for each in case.outputs)


def _holds(P: Polyhedron, point: Floats) -> bool:
    """Say whether the point meets every inequality, in exact arithmetic."""
    if not ((P.lower <= point) & (point <= P.upper) & np.isfinite(point)).all():
        return False
    with np.errstate(all="ignore"):
        clear = P.H @ point + rounding(P.dim) * (np.abs(P.H) @ np.abs(point)) < P.h
    for k in np.flatnonzero(~clear & (P.h < np.inf)):
        terms = (Fraction(P.H[k, i]) * Fraction(point[i]) for i in np.flatnonzero(P.H[k]))
        if sum(terms) > Fraction(P.h[k]):
            return False
    return True

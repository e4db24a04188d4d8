"""Properties of a network alone, decided by searching its graph set."""

import time
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from hz_engine import arrays, polyhedron
from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import BackendError, InputError
from hz_engine.milp import BackendLike, find_backend
from hz_engine.networks.lowering import circuit_of
from hz_engine.networks.network import Network
from hz_engine.polyhedron import Polyhedron, excess
from hz_engine.program import compiling
from hz_engine.program.circuit import Circuit
from hz_engine.program.steps import Step
from hz_engine.search import branch_and_bound
from hz_engine.search.progress import Listener
from hz_engine.search.query import Outcome, Query, Target
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.tolerances import REPLAY


@dataclass(frozen=True, eq=False)
class Case:
    """Met by an x in the bounded `inputs` with (x, network(x)) in one of `outputs`."""

    inputs: Polyhedron
    outputs: tuple[Polyhedron, ...]


@dataclass(frozen=True, eq=False)
class NetworkProperty:
    """Satisfiable if one of its cases can be met."""

    cases: tuple[Case, ...]


class Answer(StrEnum):
    SAT = "sat"
    UNSAT = "unsat"
    TIMEOUT = "timeout"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class NetworkVerification:
    """A `sat` comes with its assignment, evaluated in float64 on the original network."""

    answer: Answer
    seconds: float
    inputs: Floats | None = None
    outputs: Floats | None = None
    reason: str | None = None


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
    circuit = circuit_of(network)
    queries = [query for case in property.cases for query in _queries(network, circuit, case)]
    try:
        with Workers(workers, executor) as pool:
            outcome = branch_and_bound.decide_all(queries, 1, backend, deadline, pool, progress)
    except BackendError as error:
        outcome = Outcome(0, doubt=str(error))
    if outcome.witness is not None:
        x = outcome.witness.start
        y = network(x)
        if any(_meets(case, x, y) for case in property.cases):
            return NetworkVerification(Answer.SAT, time.perf_counter() - started, x, y)
        outcome = Outcome(0, doubt="an assignment was found, but does not replay")
    answer = Answer.UNSAT if outcome.doubt is None else Answer.UNKNOWN
    answer = Answer.TIMEOUT if outcome.timed_out else answer
    return NetworkVerification(answer, time.perf_counter() - started, reason=outcome.doubt)


def _queries(network: Network, circuit: Circuit, case: Case) -> list[Query]:
    n, m = network.n_inputs, network.n_outputs
    if case.inputs.dim != n:
        raise InputError(f"the property has {case.inputs.dim} inputs; the network has {n}")
    for each in case.outputs:
        if each.dim != n + m:
            raise InputError(f"the property has {each.dim - n} outputs; the network has {m}")
    sources: tuple[Polyhedron, ...] | None = (case.inputs,)
    if (case.inputs.lower > case.inputs.upper).any():
        return []
    if not np.isfinite([case.inputs.lower, case.inputs.upper]).all():
        sources = compiling.polyhedra(
            unwrap(HybridZonotope.from_polyhedron(case.inputs)).description
        )
    assert sources is not None
    outputs = list(case.outputs)
    if any(polyhedron.faces(each)[0][:, :n].any() for each in outputs):
        circuit = circuit.beside_input()
    else:
        outputs = [Polyhedron(p.lower[n:], p.upper[n:], p.H[:, n:], p.h) for p in outputs]
    targets = (tuple(map(Target, outputs)),)
    return [Query(source, (Step(circuit),), targets, REPLAY) for source in sources]


def _meets(case: Case, x: Floats, y: Floats) -> bool:
    both = np.concatenate([x, y])
    inside = bool(excess(case.inputs, x) <= REPLAY)
    return inside and any(excess(each, both) <= REPLAY for each in case.outputs)

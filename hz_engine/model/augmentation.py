"""Parameters, a delay and a controller's memory as further states.

The augmented state is the loop's own, then its parameters, then the commands that are on their way,
the oldest first, and last the memory. The controller gives the plant its new command and its new
memory, and the plant stores them. So the analyses see only a *plain* loop, which has none of these.

A flow cannot overwrite a state. So in continuous time the controller also hands on what is stored,
which is held as any input is, and each stored value moves to its next one at a constant rate.
"""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.graph import Graph, Node, Sums, Term
from hz_engine.graphs.matrices import selection
from hz_engine.graphs.ops.activation import IDENTITY
from hz_engine.graphs.ops.arithmetic import DIVIDE, SUBTRACT
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.controller import Controller, identity
from hz_engine.model.memory import Memory, memory_of
from hz_engine.model.network import Network, network_of
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.plant import LinearPlant, Rates
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope

if TYPE_CHECKING:
    from hz_engine.model.loop import ClosedLoop


class StateLayout(NamedTuple):
    """The sizes of an augmented loop. Positions count its states, and then its inputs."""

    states: int
    parameters: int
    inputs: int
    delay: int
    memory: int
    flows: bool
    #: For a requirement: the loop's own states and inputs, counted in a row, whose values of the
    #: step before are stored after the memory; and whether a last state counts the steps.
    recorded: tuple[int, ...] = ()
    clock: bool = False
    #: Whether each period of a flow takes two steps. In the first the plant stands still, and all
    #: that is stored changes. In the second the plant moves under the recorded inputs. The last
    #: stored value is 0 before a first step, and 1 before a second.
    phased: bool = False

    @classmethod
    def of(cls, loop: "ClosedLoop", *, flows: bool = False) -> "StateLayout":
        """A linear plant in continuous time flows only if asked to."""
        law = loop.controller
        delay, memory = (0, 0) if law is None else (law.delay, law.memory)
        flows = loop.dt is not None and (flows or isinstance(loop.plant, NonlinearPlant))
        flows |= loop._phased
        sizes = loop.dim, len(loop.parameters), loop.n_inputs, delay, memory
        return cls(*sizes, flows, loop._recorded, loop._clock, loop._phased)

    @property
    def stored(self) -> range:
        """The states that hold commands, memory and records."""
        first = self.states + self.parameters
        more = len(self.recorded) + self.phased
        return range(first, first + self.delay * self.inputs + self.memory + more)

    @property
    def records(self) -> slice:
        """The records' part of the stored values."""
        first = self.delay * self.inputs + self.memory
        return slice(first, first + len(self.recorded))

    @property
    def dim(self) -> int:
        return self.stored.stop + self.clock

    @property
    def handed_on(self) -> range:
        return self.stored if self.flows else range(0)

    @property
    def n_inputs(self) -> int:
        """The command, the new memory and what is handed on; for a plant with none, a zero."""
        return max(self.inputs + self.memory + len(self.handed_on), 1)

    @property
    def held(self) -> range:
        """Where the plant finds the stored values throughout a period."""
        end = self.dim + self.n_inputs
        return range(end - len(self.stored), end) if self.flows else self.stored

    @property
    def applied(self) -> range:
        """Where it finds the input that acts on the loop's own states."""
        return self.held[: self.inputs] if self.delay else range(self.dim, self.dim + self.inputs)

    @property
    def following(self) -> list[int]:
        """Where it finds the next value of each stored one but the phase."""
        new = range(self.dim, self.dim + self.inputs + self.memory)
        waiting = self.held[self.inputs : self.delay * self.inputs]
        own = [*range(self.states), *self.applied]
        records = [own[k] for k in self.recorded]
        return [*waiting, *(new if self.delay else new[self.inputs :]), *records]


def added_at_start(loop: "ClosedLoop") -> Polyhedron:
    """Return the box of the added states at step 0."""
    bounds = np.reshape([*loop.parameters.values()], (-1, 2)).T
    return polyhedron.box(
        *np.pad(bounds, [(0, 0), (0, StateLayout.of(loop).dim - loop.dim - bounds.shape[1])])
    )


def augmented_plant(loop: "ClosedLoop", layout: StateLayout) -> LinearPlant | NonlinearPlant:
    if layout.phased:
        return _phased(loop, layout)
    if isinstance(plant := loop.plant, LinearPlant):
        return _linear(plant, layout)
    noises = 0 if loop.process_noise is None else loop.process_noise.dim
    builder = Builder(layout.dim + layout.n_inputs + noises, limit=None)
    x, p = range(layout.states), range(layout.states, layout.stored.start)
    w = builder.inputs[layout.dim + layout.n_inputs :]
    if isinstance(plant, Network):
        own = builder.network(plant._graph, [*x, *layout.applied])
        own = [builder.sum((1.0, y), (1.0, w[k])) if w else y for k, y in enumerate(own)]
    else:
        arguments = [*x, *layout.applied, *w, *p]
        own = builder.call(plant._function, arguments[: plant._function.n_inputs])
    if loop.dt is None:
        clock = [builder.sum((1.0, layout.dim - 1), (1.0, builder.constant(1.0)))] * layout.clock
        function = builder.function([*own, *p, *layout.following, *clock])
        return NonlinearPlant(layout.dim, layout.n_inputs, next=function, disturbances=noises)
    rates = [
        builder.apply(DIVIDE, builder.apply(SUBTRACT, new, old), builder.constant(loop.dt))
        for new, old in zip(layout.following, layout.held, strict=True)
    ]
    rates += [builder.constant(1 / loop.dt)] * layout.clock
    function = builder.function([*own, *[builder.constant(0.0)] * len(p), *rates])
    return NonlinearPlant(
        layout.dim, layout.n_inputs, derivative=function, dt=loop.dt, disturbances=noises
    )


def _phased(loop: "ClosedLoop", layout: StateLayout) -> NonlinearPlant:
    field, noises = loop._derivative, 0 if loop.process_noise is None else loop.process_noise.dim
    assert field is not None and loop.dt is not None
    builder = Builder(layout.dim + layout.n_inputs + noises, limit=None)
    x, p = range(layout.states), range(layout.states, layout.stored.start)
    w, (*held, moving) = builder.inputs[layout.dim + layout.n_inputs :], layout.held
    own = builder.call(field, [*x, *layout.held[layout.records], *w, *p][: field.n_inputs])
    still, dt = builder.apply(SUBTRACT, builder.constant(1.0), moving), builder.constant(loop.dt)
    changes = [
        builder.product(still, builder.apply(SUBTRACT, new, old))
        for new, old in zip(layout.following, held, strict=True)
    ]
    changes.append(builder.apply(SUBTRACT, still, moving))
    rates = [builder.product(moving, each) for each in own] + [builder.constant(0.0)] * len(p)
    function = builder.function(rates + [builder.apply(DIVIDE, each, dt) for each in changes])
    return NonlinearPlant(
        layout.dim, layout.n_inputs, derivative=function, dt=loop.dt, disturbances=noises
    )


def _linear(plant: LinearPlant, layout: StateLayout) -> LinearPlant:
    n, dim = layout.states, layout.dim

    def placed(
        own: LinearPlant | Rates, added: Floats, tick: float
    ) -> tuple[Floats, Floats, Floats]:
        M = np.zeros((n, dim + layout.n_inputs))
        M[:, :n], M[:, layout.applied] = own.A, own.B
        A, B = np.hsplit(np.vstack([M, added]), [dim])
        return A, B, np.r_[own.c, np.zeros(layout.stored.stop - n), [tick] * layout.clock]

    def padded(E: Floats) -> Floats:
        return np.pad(E, [(0, dim - n), (0, 0)])

    unit, constant = np.eye(dim + layout.n_inputs), range(n, layout.stored.start)
    clock = range(layout.stored.stop, dim)
    following, rates = unit[[*constant, *layout.following, *clock]], plant._rates
    # Noise that is added at the samples has an entry for every state.
    E = None if layout.flows and rates is not None and rates.E is None else padded(plant.E)
    made = LinearPlant(*placed(plant, following, 1.0), E)
    vars(made).update(dt=plant.dt)
    if layout.flows and rates is not None and plant.dt is not None:
        changes = (following - unit[[*constant, *layout.held, *clock]]) / plant.dt
        held = None if rates.E is None else padded(rates.E)
        vars(made).update(_rates=Rates(*placed(rates, changes, 1 / plant.dt), held))
    return made


def augmented_noise(loop: "ClosedLoop", layout: StateLayout) -> HybridZonotope | None:
    """Return the process noise. The loop's own comes first."""
    noise, added = loop.process_noise, layout.dim - layout.states
    if noise is None or not (added and layout.flows and isinstance(loop.plant, LinearPlant)):
        return noise
    zero = HybridZonotope.from_box(np.zeros(added), np.zeros(added))
    return noise.cartesian_product(zero) if loop._jumps else noise


def augmented_controller(loop: "ClosedLoop", layout: StateLayout) -> Controller | ArgmaxController:
    if (own := loop.controller) is None:
        return Controller(identity(1), C=np.zeros((1, layout.dim)))
    # The network sees the observation, its memory, and what it only hands on.
    more = [*layout.stored[layout.delay * layout.inputs :][: layout.memory], *layout.handed_on]
    made, handed, memory = copy.copy(own), len(layout.handed_on), own._memory
    C, d = np.eye(own.d.size + len(more)), np.pad(own.d, (0, len(more)))
    if own._observation is None:
        C = np.vstack(
            [np.pad(own.C, [(0, 0), (0, layout.dim - loop.dim)]), np.eye(layout.dim)[more]]
        )
    else:
        builder = Builder(layout.dim, limit=None)
        seen = builder.call(own._observation, builder.inputs[: own._observation.n_inputs])
        vars(made).update(_observation=None, _unread=builder.function([*seen, *more]))
    vars(made).update(C=C, d=d, _noiseless=len(more), delay=0, memory=0)
    if isinstance(own, Controller):
        network = _rewired(own.network, memory, np.append(memory.used, memory.kept), handed)
        room, (lower, upper) = (0, layout.memory + handed), own.saturation
        vars(made).update(
            network=network,
            saturation=(
                np.pad(lower, room, constant_values=-np.inf),
                np.pad(upper, room, constant_values=np.inf),
            ),
            scale=np.pad(own.scale, room, constant_values=1.0),
            shift=np.pad(own.shift, room),
            _memory=memory_of(network, None),
        )
        return made
    networks = tuple(_rewired(each, memory, memory.used, 0, handed) for each in own.networks)
    vars(made).update(
        networks=networks,
        overrides=tuple(
            replace(rule, where=rule.where.of_first(layout.dim))
            if isinstance(rule.where, Function)
            else rule
            for rule in own.overrides
        ),
        _carried=_rewired(own.networks[0], memory, memory.kept, handed) if more else None,
        _memory=memory_of(networks[0], None),
    )
    return made


def _rewired(network: Network, memory: Memory, rows: Ints, handed: int, idle: int = 0) -> Network:
    """Return the network of the observation and then the memory, with these outputs.

    It has further inputs: so many that it hands on as its last outputs, or so many idle ones.
    """
    order, width = np.append(memory.seen, memory.fed), network.n_inputs + handed + idle
    same = np.array_equal(order, range(width)) and np.array_equal(rows, range(network.n_outputs))
    if same:
        return network
    graph, terms = Graph(width, ()), []
    if rows.size:
        graph = network._graph.after(selection(order.argsort(), width))
        taken, places = np.unique(rows, return_inverse=True)
        picks = selection(np.append(places, np.full(handed, -1)), taken.size)
        terms.append(Term(graph.starts[-2] + taken, picks))
    if handed:
        picks = selection(np.append(np.full(rows.size, -1), np.arange(handed)), handed)
        terms.insert(0, Term(np.arange(width - handed, width), picks))
    count = rows.size + handed
    last = Node(((IDENTITY, count),), Sums(tuple(terms), np.zeros(count)))
    operations = network._unfolded.rewired(order.argsort(), np.append(rows, np.full(handed, -1)))
    return network_of(Graph(width, (*graph.nodes, last)), operations)

"""The graph of a network as a hybrid zonotope: Lemma 2 and Algorithm 1."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hz_engine.analyses.networks import budget, encodings
from hz_engine.analyses.networks.encodings import Encoding
from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.errors import InputError, LimitError, PrecisionWarning
from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.lowering import circuit_of
from hz_engine.model.network import Network
from hz_engine.numerics import arrays, blocks
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.programs.description import CircuitGraph
from hz_engine.reach.piecewise import ranges
from hz_engine.reach.piecewise.circuits import checked_tolerance, straightened
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import programs

#: Past this, float64 cannot tell a value from the same value plus 1.
PRECISE_BOUND = 2.0**53


@dataclass(frozen=True)
class EncodingOptions:
    """How to encode each ReLU. `alpha` and `beta`, if given, replace its computed bounds."""

    encoding: Encoding
    alpha: float | None = None
    beta: float | None = None
    max_binaries: int | None = None

    @classmethod
    def checked(
        cls, encoding: str, alpha: float | None, beta: float | None, max_binaries: int | None = None
    ) -> "EncodingOptions":
        alpha, beta = (
            None if value is None else float(arrays.vector(value, name, 1)[0])
            for name, value in (("alpha", alpha), ("beta", beta))
        )
        most = None if max_binaries is None else arrays.whole(max_binaries, "max_binaries")
        return cls(arrays.choice(Encoding, encoding, "encoding"), alpha, beta, most)


def graph(
    network: Network,
    domain: HybridZonotope,
    encoding: str = "compact",
    *,
    alpha: float | None = None,
    beta: float | None = None,
    max_binaries: int | None = None,
    tolerance: ArrayLike | None = None,
) -> HybridZonotope:
    """Return {(x, network(x)) : x ∈ domain}, or an outer set where that is asked for or needed.

    With N ReLUs, the `paper` encoding has 6N continuous generators, N binaries and 5N constraints
    more than the domain. `compact` has 4, 1 and 3 more for each ReLU whose sign is open.

    Each ReLU gets its own sound bounds [−α, β]. A given `alpha` or `beta` is used for all of them
    instead, once it is proved large enough (a solver may run for that); else `InputError` is
    raised. `LimitError` is raised if bounds overflow, and `PrecisionWarning` issued before that.

    With `max_binaries`, only so many ReLUs get a binary, beside the domain's own. The others, which
    matter least to the output, become their convex hulls. A larger budget gives a subset.

    Smooth activations become polylines, each kink a ReLU. No point of the set is then further from
    the network's output than `tolerance`, one number or one for each output: by default 1e-3.
    """
    options = EncodingOptions.checked(encoding, alpha, beta, max_binaries)
    arrays.check_type(network, Network, "network")
    arrays.check_type(domain, HybridZonotope, "domain")
    if domain.dim != network.n_inputs:
        raise InputError(
            f"the domain has {domain.dim} dimensions; the network has {network.n_inputs} inputs"
        )
    X, circuit = unwrap(domain), circuit_of(network)
    enclosure = programs.enclosure(X)
    allowed = checked_tolerance(tolerance, network.n_outputs) / 2
    circuit, errors = straightened(circuit, ranges.box_of(enclosure), allowed, Deadline())
    relaxation = budget.within(options.max_binaries, circuit, enclosure)
    H = algorithm_1(circuit, X, enclosure, options, relaxation)
    if relaxation.exact:
        H = Form(H.image, H.factors, CircuitGraph(X.description, circuit))
    if errors.any():
        outputs, box = np.eye(H.dim, errors.size, -X.dim), identities.box(-errors, errors)
        H = identities.minkowski_sum(H, identities.affine(outputs, box, np.zeros(H.dim)))
    return wrap(H)


def algorithm_1(
    circuit: Circuit,
    X: Form,
    enclosure: Enclosure,
    options: EncodingOptions,
    relaxation: budget.RelaxedNeurons = budget.NONE,
) -> Form:
    """Return the circuit's graph over X. `enclosure` holds X, and afterwards the outputs."""
    values, factors = X.image.followed(), X.factors
    largest = 0.0
    for layer, stage in enumerate(circuit.folded, 1):
        values = values.mapped(stage.W, stage.b)
        with np.errstate(all="ignore"):
            (lower,), (upper,) = enclosure.apply(stage)
        if not stage.bends:
            continue
        largest = np.maximum(largest, np.maximum(-lower, upper).max())
        if not largest < 1e300:
            raise LimitError(f"the bounds on layer {layer} grow past what float64 can hold")
        for sign, kink, bounds in stage.clip.rectifiers(lower, upper):
            relaxed = relaxation.relaxed.get((layer, sign), np.False_)
            values, factors = _lemma_2(values, factors, sign, kink, bounds, options, relaxed)
    if largest > PRECISE_BOUND:
        # One text for all steps of a loop, so that it is shown once.
        message = (
            f"the bounds on the neurons pass {PRECISE_BOUND:.0e}, so float64 has no digits left for"
            " their values: the set's matrices are not to be trusted. Use a smaller domain"
        )
        warnings.warn(message, PrecisionWarning, stacklevel=3)
    return Form.bare(X.image.widened(factors).above(values), factors)


def _lemma_2(
    values: Image,
    factors: Factors,
    sign: float,
    kink: Floats,
    bounds: Floats,
    options: EncodingOptions,
    relaxed: Bools | np.bool_,
) -> tuple[Image, Factors]:
    """Replace each z with a finite kink by kink + sign · ReLU(sign · (z − kink)).

    The two rows of `bounds` enclose the arguments of those ReLUs. The `relaxed` become hulls.
    """
    lower, upper = bounds
    finite = np.isfinite(kink)
    dispensable = relaxed | (options.encoding is Encoding.COMPACT)
    carried = ~finite | (dispensable & (lower >= 0))
    encoded = finite & (~dispensable | ((lower < 0) & (upper > 0)))
    offset = np.where(carried, 0.0, kink)
    if carried.any():
        kept = values.mapped(_diagonal(carried), offset)
    else:
        Gc, Gb = (blocks.BlockSum(G.shape) for G in (values.Gc, values.Gb))
        kept = Image.of(Gc, Gb, offset, np.abs(offset))

    parts = [kept]
    for group, hulls in ((encoded & ~relaxed, False), (encoded & relaxed, True)):
        if not group.any():
            continue
        plain = sign > 0 and group.all() and not kink.any()
        chosen = None if plain else _selection(group, sign)
        arguments = values.mapped(chosen, -sign * kink[group])
        if len(parts) > 1:
            arguments = arguments.widened(factors)
        if hulls:
            relus = encodings.triangles(-lower[group], upper[group])
        else:
            Z = Form.bare(arguments, factors)
            encode = encodings.paper if options.encoding is Encoding.PAPER else encodings.compact
            relus = encode(
                _bound(options.alpha, -lower[group], "alpha", -1.0, Z),
                _bound(options.beta, upper[group], "beta", 1.0, Z),
            )
        parts.append(relus.outputs if chosen is None else relus.outputs.mapped(chosen.T.tocsr()))
        factors = factors.tied(arguments, relus.factors, relus.inputs)
    return Image.total(parts) if len(parts) > 1 else kept, factors


def _bound(given: float | None, computed: Floats, name: str, side: float, Z: Form) -> Floats:
    """Return α or β for each neuron. One that is too small would drop states silently."""
    if given is None:
        return np.maximum(computed, 0.0)
    if given < 0:
        raise InputError(f"{name} is {given:g}; expected a positive number")
    for neuron in np.flatnonzero(computed > given):
        needed = wrap(Z).support(side * (np.arange(Z.dim) == neuron))
        if needed > given:
            raise InputError(
                f"{name} = {given:g} is too small for this domain, where a neuron needs"
                f" {needed:.6g}; leave it out to have sound bounds computed"
            )
    return np.full(Z.dim, given)


def _selection(chosen: Bools, sign: float) -> blocks.Matrix:
    (columns,) = chosen.nonzero()
    parts = np.full(columns.size, sign), columns, np.arange(columns.size + 1)
    return scipy.sparse.csr_array(parts, shape=(columns.size, chosen.size))


def _diagonal(chosen: Bools) -> blocks.Matrix:
    (columns,) = chosen.nonzero()
    parts = np.ones(columns.size), columns, np.concatenate([[0], chosen.cumsum()])
    return scipy.sparse.csr_array(parts, shape=(chosen.size, chosen.size))

"""Which of a recurrent network's inputs are fed its own outputs of the step before."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hz_engine.errors import InputError
from hz_engine.model.network import Network, Ports
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Ints


class Memory(NamedTuple):
    """Positions among a network's inputs, and then among its outputs."""

    #: The inputs that get the observation, and those that get the outputs at `kept`.
    seen: Ints
    fed: Ints
    #: The outputs that control the plant, or are an argmax's scores.
    used: Ints
    kept: Ints


#: Each input's output, by name or position; or how many of the last inputs get the last outputs.
MemoryLike: TypeAlias = Mapping[Any, str | int] | int | Memory | None


def memory_of(network: Network, given: MemoryLike, controls: int | None = None) -> Memory:
    """By default the outputs that are not remembered control the plant; else the first so many."""
    if isinstance(given, Memory):
        return given
    inputs, outputs = np.arange(network.n_inputs), np.arange(network.n_outputs)
    if isinstance(given, Mapping):
        takes, gives = network._ports or ((("input", inputs.size),), (("output", outputs.size),))
        fed, kept = _paired(given, takes, gives)
        if controls is None and len(gives) == 1:
            controls = 1
        used = None if controls is None else outputs[: sum(size for _, size in gives[:controls])]
    else:
        if isinstance(given, str | Sequence):
            raise InputError('memory is not a table; expected one such as { h_in = "h_out" }')
        count, used = 0 if given is None else arrays.whole(given, "memory"), None
        fed, kept = (each[max(each.size - count, 0) :] for each in (inputs, outputs))
    memory = Memory(np.delete(inputs, fed), fed, np.delete(outputs, kept), kept)
    memory = memory if used is None else memory._replace(used=used)
    if not memory.seen.size:
        raise InputError("memory takes every input of the network; one must get the observation")
    if not memory.used.size:
        raise InputError("memory takes every output of the network; name the action in `outputs`")
    return memory


def _paired(given: Mapping[Any, str | int], takes: Ports, gives: Ports) -> tuple[Ints, Ints]:
    fed, kept = list[int](), list[int]()
    for target, source in given.items():
        one, other = _entries(target, takes, "input"), _entries(source, gives, "output")
        if len(one) != len(other):
            raise InputError(
                f"memory feeds the output {source!r}, of {len(other)} numbers, to the input"
                f" {target!r}, of {len(one)}; expected as many"
            )
        if one[0] in fed:
            raise InputError(f"memory feeds the input {target!r} twice")
        fed, kept = [*fed, *one], [*kept, *other]
    return np.array(fed, np.intp), np.array(kept, np.intp)


def _entries(name: object, ports: Ports, kind: str) -> range:
    start = 0
    for k, (own, size) in enumerate(ports):
        if name == own or (type(name) is int and name == k):
            return range(start, start + size)
        start += size
    listed = ", ".join(f"{own!r} ({k})" for k, (own, _) in enumerate(ports[:16]))
    raise InputError(f"memory has {name!r:.60}, which is no {kind} of the model; it has {listed}")

"""Finding the networks among a workspace's variables, by their names."""

import re
from collections import defaultdict
from dataclasses import dataclass

from hz_engine.errors import InputError
from hz_engine.formats.matrices.workspace import (
    FUNCTION,
    Array,
    CellArray,
    Struct,
    Unread,
    names,
    walk,
)

#: Each word for weights, and the word for biases that goes best with it.
WEIGHTS = {"W": "b", "w": "b", "Ws": "bs", "weight": "bias", "weights": "biases"}
BIASES = ("b", "bs", "bias", "biases")
ACTIVATIONS = ("act_fcns", "act", "activations", "activation_fcns")

_ACTOR = frozenset({"actor", "policy", "pi", "controller", "ctrl", "agent"})
_CRITIC = frozenset({"critic", "value", "vf", "qf", "q", "v"})
_LAYERS = frozenset({"w", "ws", "weight", "weights", "kernel"})


def words(name: str) -> list[str]:
    """Split actor_W1 or actorWeights. Case tells W from w and B from b, and nothing longer."""
    found = re.findall(r"\d+|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\d\x00-\x7f]+", name)
    return [word if len(word) < 3 else word.lower() for word in found]


@dataclass(frozen=True)
class NetworkCandidate:
    """Weights and biases for as many layers, side by side in the file or in one struct."""

    #: The struct's name and a dot, or nothing at the top of the file.
    prefix: str
    struct: Struct
    #: The words that set it apart from others there: "actor" of actor_W and actor_b.
    tag: tuple[str, ...]
    weights: list[str]
    biases: list[str]

    @property
    def name(self) -> str:
        return self.prefix + self.weights[0]

    def answers_to(self, name: str) -> bool:
        others = (self.prefix + "_".join(self.tag), self.name.rstrip("_01"))
        return bool(name) and (name in others or self.prefix.startswith(f"{name}."))

    def beside(self, name: str) -> str | None:
        """Return the key of its own variable of that name, such as actor_X_mean for X_mean."""
        if not self.tag:
            return name if name in self.struct else None
        spellings = ([*self.tag, *words(name)], [*words(name), *self.tag])
        return next((key for key in self.struct if words(key) in spellings), None)

    def layers(self, keys: list[str]) -> Struct:
        """Return one value a layer, by its full name."""
        first, name = self.struct[keys[0]], self.prefix + keys[0]
        if isinstance(first, CellArray):
            return cells(first, name)
        numbers = [_parsed(key, self.struct)[2] for key in keys]
        if numbers not in ([None], list(range(len(keys))), list(range(1, len(keys) + 1))):
            raise InputError(f"found {names(keys)}; expected them numbered from 0 or 1 with no gap")
        return {self.prefix + key: self.struct[key] for key in keys}


def cells(value: CellArray, name: str) -> Struct:
    if sum(length > 1 for length in value.shape) > 1:
        raise InputError(f"{name} has shape {value.shape}; expected one row or column of cells")
    return value.named(name)


def find(variables: Struct) -> list[NetworkCandidate]:
    structs = {f"{name}.": value for name, value in walk(variables) if isinstance(value, dict)}
    found = [
        each
        for prefix, struct in ({"": variables} | structs).items()
        for each in _in(prefix, struct)
    ]
    # A frequency w and a damping b are no rival to a network.
    return [each for each in found if not _is_scalar(each)] or found


def choose(
    found: list[NetworkCandidate], variable: str | None, variables: Struct
) -> NetworkCandidate:
    if not found:
        raise InputError(_why_none(variables))
    if variable is not None:
        chosen = [each for each in found if each.name == variable]
        chosen = chosen or [each for each in found if each.prefix == f"{variable}."]
        chosen = chosen or [each for each in found if each.answers_to(variable)]
        if not chosen:
            there = names(each.name for each in found)
            raise InputError(f"there is no network at {variable!r}; expected one of {there}")
        found = chosen
    name = found[0].name
    how = f'with variable = "{name}" in load_network or the problem file, or with --variable'
    if len(found) > 1:
        raise InputError(
            f"found {len(found)} networks, with the weights {names(each.name for each in found)}; "
            f"choose one {how} (the layers of one network belong in cell arrays W and b)"
        )
    if variable is None and (rival := _unread_controller(found[0], variables)):
        raise InputError(
            f"the variable {rival!r} cannot be read as a network, and may be the controller; save "
            f"its layers as cell arrays W and b, or if {name!r} is the one meant, choose it {how}"
        )
    return found[0]


def _unread_controller(only: NetworkCandidate, variables: Struct) -> str | None:
    """Name a variable that may hold the controller, beside the only network that can be read."""
    own = {word.lower() for word in words(only.name)}
    is_critic = bool(own & _CRITIC)
    if own & _ACTOR and not is_critic:
        return None
    parts = {only.prefix + key for key in (*only.weights, *only.biases)}
    for name, value in walk(variables):
        if isinstance(value, dict | CellArray) or name.rsplit("{", 1)[0] in parts or name in parts:
            continue
        said = {word.lower() for word in words(name)}
        if isinstance(value, Unread):
            may_hold_layers = "object" in value.what or value is FUNCTION
            said |= {word.lower() for word in words(value.what)}  # As in the class rlPPOAgent.
        else:
            may_hold_layers = not value.is_text and value.size > 1 and bool(said & _LAYERS)
        if may_hold_layers and (is_critic or said & _ACTOR) and not said & _CRITIC:
            return name
    return None


def _parsed(key: str, struct: Struct) -> tuple[str, tuple[str, ...], int | None]:
    """Return the word for weights or biases, or "", then the other words and the layer's number."""
    parts = words(key)
    at = next((k for k, word in enumerate(parts) if word in WEIGHTS or word in BIASES), None)
    if at is None or isinstance(struct[key], dict):
        return "", (), None
    stem, number = parts.pop(at), None
    if parts[at:] and parts[at].isdecimal() and not isinstance(struct[key], CellArray):
        number = int(parts.pop(at)[:9])
    return stem, tuple(parts), number


def _in(prefix: str, struct: Struct) -> list[NetworkCandidate]:
    series = defaultdict(list)
    for key in struct:
        stem, tag, number = _parsed(key, struct)
        # W_out alone is a layer of something, and not a network.
        if stem and (not tag or number is not None or isinstance(struct[key], CellArray)):
            series[stem, tag, key if number is None else ""].append((number or 0, key))
    families = [(*kind[:2], [key for _, key in sorted(keys)]) for kind, keys in series.items()]
    found = []
    for stem, tag, weights in families:
        depth = _depth(weights, struct)
        fitting = [
            (other != WEIGHTS[stem], len(keys) != len(weights), keys)
            for other, its_tag, keys in (families if stem in WEIGHTS and depth else [])
            if other in BIASES and its_tag == tag and _depth(keys, struct) == depth
        ]
        if fitting:
            found.append(NetworkCandidate(prefix, struct, tag, weights, min(fitting)[2]))
    return found


def _depth(keys: list[str], struct: Struct) -> int:
    first = struct[keys[0]]
    return len(first.items) if isinstance(first, CellArray) else len(keys)


def _is_scalar(candidate: NetworkCandidate) -> bool:
    first = candidate.struct[candidate.weights[0]]
    return candidate.weights == ["w"] and isinstance(first, Array) and first.size == 1


def _why_none(variables: Struct) -> str:
    every = dict(walk(variables))
    for name, value in every.items():
        if isinstance(value, Unread) and ("etwork" in value.what or "pickle" in value.what):
            return f"found no network that can be read: {name!r} is {value.what}; {value.advice}"
    if any(word in ("IW", "LW") for name in every for word in words(name)):
        return (
            "IW and LW are the weights of a shallow MATLAB network, whose transfer functions and "
            "mapminmax steps are not read; save cell arrays W and b, the names act_fcns, and the "
            "scaling as X_mean, X_std, Y_mean and Y_std"
        )
    stems = [
        (_parsed(key, struct)[0], _depth([key], struct))
        for struct in (variables, *every.values())
        if isinstance(struct, dict)
        for key in struct
    ]
    weights, biases = (sum(n for stem, n in stems if stem in kind) for kind in (WEIGHTS, BIASES))
    return (
        f"found no network: {weights} weight matrices and {biases} bias vectors among "
        f"{names(variables)}; expected cell arrays W and b (or Ws and bs, or weights and biases) "
        "of one length, or W0, b0, W1, b1 and so on, in the file or in one struct"
    )

"""The other variables of a workspace: left out with a note, unless they look like part of it."""

import re
from collections.abc import Iterator

from hz_engine.errors import InputError
from hz_engine.formats.matrices import workspace
from hz_engine.formats.matrices.workspace import Array, CellArray, Struct, Unread, Value
from hz_engine.formats.networks.candidates import ACTIVATIONS, NetworkCandidate, words

#: NNV writes these beside the weights, whose shapes say the same.
_REDUNDANT = ("layer_sizes", "number_of_layers", "number_of_inputs", "number_of_outputs")
#: Words that show a variable to be about something else: training, the plant, a count.
_ELSEWHERE = frozenset(
    "loss losses error errors err mse rmse reward rewards return returns episode grad grads lr "  # noqa: SIM905
    "decay init time noise disturbance plant lqr pid plot fig dim n num size".split()
)
# These are matched against a name's words, in lower case with spaces between.
_SCALING = re.compile(
    r"scal(?!ar)|norm|mean|std|standardi|offset|gain|shift|minmax|whiten|clip|clamp|slope|leak|skip"
    r"|\bbn\b|\b(?:in|input|out|output|obs|action|y)s? ?(?:min|max|range|mu|sigma|var|low|high)"
    r"|\b(?:min|max|range)s? ?(?:in|input|out|output|obs|action)s?\b|\b(?:ranges|mins|maxes)\b"
)
_MOMENT = re.compile(r"\b[xy]? ?(?:mu|sigma|sig|sd|var|variance|avg|center|centre) ?[xy]?\b")
_ACTIVATION = re.compile(r"activ(?!e)|\bacts?\b|actf|transfer ?f|nonlinearit")
_OUTPUT = re.compile(r"out|last|final")
# This one keeps the case, since B is the plant's, and w is its noise.
_LAYER = re.compile(
    r"\b(?:W|Ws|IW|LW|bs|weights?|bias|biases|kernel)\b"
    r"|\b[Wwb] ?(?:[1-9]\d*|in|out|output|hidden|last|final|[oh])\b"
    r"|\b(?:out|output|last|final) [wb]\b"
)
_FUNCTIONS = re.compile(
    r"tanh|tansig|logsig|sigmoid|logistic|soft(?:max|plus|sign)|[gsc]?elu|silu|swish|mish|radbas"
    r"|leaky.?relu|p?relu6?|poslin|satlins?|hard.?(?:tanh|sigmoid)|mapminmax|mapstd"
)


def left_out(
    variables: Struct,
    chosen: NetworkCandidate,
    found: list[NetworkCandidate],
    used: set[str],
    widths: list[int],
    activations: list[str] | None,
) -> list[str]:
    """Return a note on what is not `used`. Raises `InputError` for what may belong to it."""
    others = {
        name: value
        for name, value in _outside(variables, "", chosen.prefix)
        if name not in used and name.removeprefix(chosen.prefix) not in _REDUNDANT
    }
    rivals = [each for each in found if each is not chosen]
    for name, value in workspace.walk(others):
        if not any(_belongs(name, each, chosen) for each in rivals) and (
            role := _role(name.removeprefix(chosen.prefix), value, widths, activations)
        ):
            raise InputError(
                f"the variable {name!r} is not understood, and looks like {role}, which would "
                "change what the network computes; fold it into the weights, give it as act_fcns, "
                "X_mean, X_std, Y_mean or Y_std beside them, or save the file without it"
            )
    if not others:
        return []
    return [f"The network is that of {chosen.name!r}. Left out: {workspace.names(others, 40)}."]


def _outside(struct: Struct, prefix: str, home: str) -> Iterator[tuple[str, Value]]:
    """Yield the variables, opening only the structs and cells on the way to `home`."""
    for key, value in struct.items():
        name = prefix + key
        if isinstance(value, dict) and home.startswith(f"{name}."):
            yield from _outside(value, f"{name}.", home)
        elif isinstance(value, CellArray) and home.startswith(name + value.brackets[0]):
            yield from _outside(value.named(name), "", home)
        else:
            yield name, value


def _belongs(name: str, rival: NetworkCandidate, chosen: NetworkCandidate) -> bool:
    if not name.startswith(rival.prefix):
        return False
    if not chosen.prefix.startswith(rival.prefix):
        return True
    key = name.removeprefix(rival.prefix)
    if rival.tag and rival.tag != chosen.tag and set(rival.tag) <= set(words(key)):
        return True
    own = [*rival.weights, *rival.biases, *(ACTIVATIONS if rival.prefix != chosen.prefix else ())]
    return key.partition("{")[0] in own


def _role(name: str, value: Value, widths: list[int], activations: list[str] | None) -> str | None:
    """Return what part of a network of these widths the variable may be."""
    if isinstance(value, dict | CellArray):
        return None  # What it holds comes next, under its name.
    cased = " ".join(words(name))
    spoken = cased.lower()
    if isinstance(value, Array) and value.is_text:
        return "an activation or a scaling" if _differs(spoken, value, activations) else None
    if isinstance(value, Unread) and value.what.endswith("'network'") and activations is None:
        return "the source of the weights, with transfer functions and mapminmax steps of its own"
    if _ELSEWHERE.intersection(spoken.split()) or spoken.startswith("d w"):
        return None
    if isinstance(value, Unread):
        is_vector = fits = True
    else:
        is_vector = value.size in (1, *widths)
        fits = bool(value.size) and (is_vector or {*value.shape} <= {1, *widths})
    if _LAYER.search(cased) and fits:
        return "another layer's weights or biases"
    if _ACTIVATION.search(spoken) and is_vector:
        return "an activation"
    is_input = isinstance(value, Array) and value.size == widths[0] > 1
    is_scaling = _SCALING.search(spoken) or (is_input and _MOMENT.search(spoken))
    return "a scaling or a limit of the inputs or outputs" if is_scaling and fits else None


def _differs(spoken: str, value: Array, activations: list[str] | None) -> bool:
    """Say whether a text names a function other than the one that the network has there."""
    if value.size > workspace.MOST_CELLS:
        return False
    try:
        texts = {text.strip().lower() for text in value.load().astype(str).ravel().tolist()}
    except ValueError:  # It is in some other encoding, which no function's name needs.
        return bool(_ACTIVATION.search(spoken))
    if not _ACTIVATION.search(spoken):
        texts = set(filter(_FUNCTIONS.fullmatch, texts))
    *hidden, last = [each.strip().lower() for each in activations or ["relu", "linear"]]
    same = {"poslin": "relu", "purelin": "linear", "identity": "linear", "none": "linear"}
    same |= {"tansig": "tanh", "logsig": "sigmoid", "logistic": "sigmoid", "swish": "silu"}
    there = {same.get(each, each) for each in ([last] if _OUTPUT.search(spoken) else hidden)}
    return any({same.get(text, text)} != there for text in texts)

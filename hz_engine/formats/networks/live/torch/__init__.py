"""PyTorch modules: `torch.export` records what a call does, and that graph is run on signals."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import torch
from torch.utils._pytree import tree_flatten_with_path

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.builder import Choice, NetworkBuilder, Unreadable
from hz_engine.formats.networks.graph.signals import Shape, Value, check_size
from hz_engine.formats.networks.live.comparison import check_against
from hz_engine.formats.networks.live.torch import program, scripts
from hz_engine.formats.networks.live.torch.operators import KEPT_WHOLE, PRECISE, as_value
from hz_engine.formats.networks.outputs import Outputs, positions
from hz_engine.host import one_at_a_time
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats, whole

#: The widest input that is tried on a module whose first layer does not tell its own.
_WIDEST_GUESS = 256


def read(model: Any, outputs: Outputs, input_shape: object) -> Network:
    if not isinstance(model, torch.nn.Module):
        raise InputError("not a network; expected a torch.nn.Module")
    builder = NetworkBuilder()
    with reading(model):
        if input_shape is None:
            shapes: list[Shape] = [(1, _guessed_width(model))]
        else:
            shapes = [(1, *shape) for shape in _shapes(input_shape)]
        examples = [_tensor(model, torch.zeros(shape)) for shape in shapes]
        try:
            names = list(_results(model, examples))
        except Exception as error:
            raise InputError(
                f"it fails on a batch of one, of shape {', '.join(map(str, shapes))} "
                f"({_cause(error)}); input_shape is that of one sample, without the batch"
            ) from error
        chosen = positions(names, outputs)
        inputs = [builder.input(f"argument {k}", shape) for k, shape in enumerate(shapes)]
        results = program.run(_exported(model, examples), inputs, builder)
        ends = [(names[k], results[k]) for k in chosen]
        network = builder.network(ends, chosen=outputs is not None)

        picks = len(chosen) == 1 and isinstance(results[chosen[0]], Choice)

        def own_output(parts: list[Floats]) -> list[Any]:
            own = list(_results(model, [_tensor(model, part) for part in parts]).values())
            return [as_value(own[k]) for k in compress(chosen, builder.kept)]

        check_against(network, shapes, own_output, picks=picks)
    return network


@contextmanager
def reading(model: Any) -> Iterator[None]:
    """Refuse a module that is no fixed map, and leave no trace of the calls to any other."""
    _check_layers(model)
    with one_at_a_time(), _undisturbed(model):
        yield


def applied(model: Any, inputs: Sequence[Value], builder: NetworkBuilder) -> Value:
    """Return the one output of a module that is being read."""
    examples = [_tensor(model, torch.zeros(x.shape)) for x in inputs]
    y: Value | Unreadable = program.run(_exported(model, examples), inputs, builder)[0]
    if isinstance(y, Unreadable):
        raise InputError(y.reason)
    return y


def _check_layers(model: Any) -> None:
    base = torch.nn.modules.module
    if base._global_forward_hooks or base._global_forward_pre_hooks:
        raise InputError("a forward hook on all modules may change its output; remove the hook")
    varying = torch.nn.modules.batchnorm._BatchNorm, torch.nn.modules.dropout._DropoutNd
    for path, module in model.named_modules():
        place = f"layer {path or 0} ({type(module).__name__})"
        if isinstance(module, varying) and module.training:
            raise InputError(
                f"{place}: it is in training mode, where it is no fixed map; call model.eval()"
            )
        for tensor in module.parameters(recurse=False):
            if torch.nn.parameter.is_lazy(tensor) or tensor.is_meta:
                raise InputError(f"{place}: its parameters have no values; load its weights first")
            if tensor.dtype not in PRECISE:
                raise InputError(
                    f"{place}: its parameters are {tensor.dtype}, a precision that is not "
                    "modelled; expected float32 or float64, as after model.float()"
                )


@contextmanager
def _undisturbed(model: Any) -> Iterator[None]:
    """Leave the model's buffers and torch's random state as they were, and keep torch quiet."""
    saved = [
        (module, name, buffer, buffer.clone())
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
    ]
    log = logging.getLogger("torch.export")
    level, laws = log.level, torch.distributions.Distribution
    validates = laws._validate_args
    try:
        with torch.no_grad(), torch.random.fork_rng([]), warnings.catch_warnings(action="ignore"):
            log.setLevel(logging.ERROR)
            # A policy's distribution would branch on its parameters, to check them.
            laws.set_default_validate_args(False)
            yield
    finally:
        log.setLevel(level)
        laws.set_default_validate_args(validates)
        for module, name, buffer, values in saved:
            buffer.data.copy_(values)
            setattr(module, name, buffer)


def _shapes(given: Any) -> list[Shape]:
    """Return the shape of each argument, from a width, a shape or a list of shapes."""
    is_list = isinstance(given, list | tuple)
    several = is_list and given and all(isinstance(entry, list | tuple) for entry in given)
    shapes = given if several else [given if is_list else [given]]
    checked = [tuple(whole(n, "a size in input_shape", 1) for n in shape) for shape in shapes]
    for shape in checked:
        check_size(shape)
    return checked


def _guessed_width(model: Any) -> int:
    """Return the only width that the module takes, which is most often its first layer's."""
    failures = []

    def takes(width: int) -> bool:
        try:
            _results(model, [_tensor(model, torch.zeros(1, width))])
        except Exception as error:
            failures.append(_cause(error))
            return False
        return True

    first = [weight.shape[1] for weight in model.parameters() if weight.ndim == 2]
    # A module that picks columns takes any input that is wide enough, so its width is not known.
    if first and takes(first[0]) and not takes(first[0] + 1):
        return int(first[0])
    widths = [width for width in range(1, _WIDEST_GUESS + 1) if takes(width)]
    if len(widths) == 1:
        return widths[0]
    why = "it takes several widths" if widths else failures[0]
    raise InputError(
        f"the shape of its input cannot be told ({why}); give that of one sample, as in "
        "load_network(model, input_shape=(1, 28, 28)), or a list with one for each argument"
    )


def _tensor(model: Any, values: Any) -> Any:
    like = next(model.parameters(), torch.zeros(()))
    return torch.as_tensor(values).to(like, copy=True)


def _results(model: Any, arguments: Sequence[Any]) -> dict[str, Any]:
    """Return the tensors that a call gives, by their keys, fields or positions."""
    leaves, _ = tree_flatten_with_path(model(*(x.clone() for x in arguments)))
    return {
        ".".join(str(step).strip(".[]'") for step in path) or "output": y
        for path, y in leaves
        if y is not None
    }


def _exported(model: Any, examples: Sequence[Any]) -> Any:
    class Caller(torch.nn.Module):  # type: ignore[misc, unused-ignore]
        """Calls the model as its user does, so that its hooks and its own `__call__` count."""

        def __init__(self) -> None:
            super().__init__()
            self.model = model

        def forward(self, *arguments: Any) -> list[Any]:
            results = _results(self.model, arguments).values()
            return [y if isinstance(y, torch.Tensor) else None for y in results]

    try:
        table: Any = torch.export.default_decompositions()
        for operator in KEPT_WHOLE:
            table.pop(operator, None)
        caller = scripts.recorded(Caller(), examples) if scripts.within(model) else Caller()
        exported = torch.export.export(caller, tuple(examples), strict=False)
        return exported.run_decompositions(table)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"torch.export cannot follow its forward ({_cause(error)}); write it with tensor "
            "operations alone, without branches on their values"
        ) from error


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"[:200]

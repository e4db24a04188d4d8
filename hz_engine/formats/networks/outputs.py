"""Choosing among a model's outputs, each of which is a whole tensor."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

from hz_engine.errors import InputError

#: Names, or positions from 0. None stands for all, or see `check_left_out`.
Outputs: TypeAlias = Sequence[str | int] | None

# These match a whole name, in lower case and with its letters alone.
_ACTION = re.compile(r"(deterministic|mean)?(continuous)?(action|control)s?(mean|out|output)?")
_STATISTIC = re.compile(
    r"(action|state)?(log(prob|probability|pi?|std)|neglogp|entropy|std|stddev|variance)s?"
    r"|(state)?values?(out|estimate)?|critic|vf"
)


def checked(outputs: Any) -> Outputs:
    """Return a caller's choice as a list. A lone name or position is one too."""
    if outputs is None:
        return None
    several = isinstance(outputs, Iterable) and not isinstance(outputs, str | bytes | set)
    entries = list(outputs) if several else [outputs]
    if not entries or any(
        isinstance(entry, bool) or not isinstance(entry, str | Integral) for entry in entries
    ):
        raise InputError(f"outputs is {outputs!r}; expected a list of names or of positions from 0")
    return [str(entry) if isinstance(entry, str) else int(entry) for entry in entries]


def positions(names: Sequence[str], outputs: Outputs) -> list[int]:
    """Return the positions of the chosen outputs, in the order of the choice."""
    found = []
    for entry in range(len(names)) if outputs is None else outputs:
        if isinstance(entry, str) and entry in names:
            found.append(names.index(entry))
        elif isinstance(entry, int) and 0 <= entry < len(names):
            found.append(entry)
        else:
            raise InputError(
                f"outputs has {entry!r}; expected the name or the position of one of the model's "
                f"outputs, each a whole tensor: {_listed(names)}"
            )
    if len(set(found)) < len(found):
        raise InputError(f"outputs is {outputs}, which has one output twice")
    return found


def statistics(names: Sequence[str]) -> dict[int, bool]:
    """Return the positions of a policy's statistics, if it also has an action.

    With each goes whether it is a log-probability or an entropy.
    """
    letters = list(map(_letters, names))
    if not any(map(_ACTION.fullmatch, letters)):
        return {}
    found = (k for k, each in enumerate(letters) if _STATISTIC.fullmatch(each))
    return {k: bool(re.search("logp|entropy", letters[k])) for k in found}


def check_left_out(names: Sequence[str], reasons: Mapping[int, str]) -> None:
    """Refuse to do without the outputs at these positions, unless the names show that it is safe.

    That takes both an action among the rest and no doubt about these: `log_probs` alone may be a
    discrete policy, and `sample` or `clipped` may be what is applied in place of `action`.
    """
    letters = list(map(_letters, names))
    has_action = any(_ACTION.fullmatch(each) for k, each in enumerate(letters) if k not in reasons)
    for k, reason in reasons.items():
        if not has_action or not _STATISTIC.fullmatch(letters[k]):
            raise InputError(
                f"the output {names[k]!r} cannot be read, and may be the action: {reason}. If the "
                "action is another one, and only then, choose it with outputs = [...] in "
                "load_network or the problem file, or with --outputs, by name or position: "
                f"{_listed(names)}"
            )


def _letters(name: str) -> str:
    return re.sub(r"[\W\d_]", "", name.lower())


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"{name!r} ({k})" for k, name in enumerate(names[:16]))

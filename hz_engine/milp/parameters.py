"""A solver's own parameters, where passing them on would not do what the user means."""

import logging
import math
from dataclasses import replace

from hz_engine.errors import InputError
from hz_engine.milp.contract import Backend, Options

logger = logging.getLogger(__name__)


def reconciled(backend: Backend, options: Options, *, linear: bool) -> tuple[Options, float]:
    """Return the options for the solver, and the seconds that each solve may take.

    One solve may call the solver many times, and checks the gap itself, so the engine takes over
    the solver's names for those two. It warns of a parameter that it cannot honour.
    """
    meanings = {_plain(name): meaning for name, meaning in backend.parameter_meanings.items()}
    seconds, gap, rest = math.inf, options.gap, {}
    for name, value in options.parameters.items():
        meaning = meanings.get(_plain(name))
        if meaning == "time_limit":
            seconds = min(seconds, _amount(backend, name, value))
        elif meaning == "gap":
            gap = min(_amount(backend, name, value), 1.0)
        else:
            rest[name] = value
            if linear and not backend.tunes_linear_programs:
                logger.warning("%s ignores %s on a problem with no integers", backend.name, name)
            elif meaning == "objective" and value != 0:
                logger.warning(
                    "%s applies %s to the objective as the engine scaled it, not in your units; "
                    "use gap=, or a row that bounds the objective",
                    *(backend.name, name),
                )
    return replace(options, gap=gap, parameters=rest), seconds


def _plain(name: object) -> str:
    return str(name).lower().replace("_", "")


def _amount(backend: Backend, name: str, value: object) -> float:
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not number >= 0:
        raise InputError(
            f"{backend.name} does not accept the parameter {name} = {value!r}; "
            "expected a number, zero or more"
        )
    return number

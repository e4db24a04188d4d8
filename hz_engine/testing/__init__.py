"""Hypothesis strategies and assertions for those who test their own work on hz-engine.

Names are imported on first use, so that each needs only what it uses.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hz_engine.testing.assertions import assert_sets_equal
    from hz_engine.testing.descriptions import Described
    from hz_engine.testing.strategies import (
        boxes,
        closed_loops,
        hybrid_zonotopes,
        networks,
        points,
        tied_pairs,
        tied_problems,
        tied_reductions,
        tied_sets,
    )

__all__ = [
    "Described",
    "assert_sets_equal",
    "boxes",
    "closed_loops",
    "hybrid_zonotopes",
    "networks",
    "points",
    "tied_pairs",
    "tied_problems",
    "tied_reductions",
    "tied_sets",
]
_MODULES = {"Described": "descriptions", "assert_sets_equal": "assertions"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, "strategies")
    return getattr(import_module(f"{__name__}.{module}"), name)

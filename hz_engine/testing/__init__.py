"""Hypothesis strategies and assertions for those who test their own work on hz-engine.

Names are imported on first use, so that each needs only what it uses.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hz_engine.testing.assertions import assert_sets_equal
    from hz_engine.testing.strategies import boxes, closed_loops, hybrid_zonotopes, networks, points

__all__ = ["assert_sets_equal", "boxes", "closed_loops", "hybrid_zonotopes", "networks", "points"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "assertions" if name.startswith("assert") else "strategies"
    return getattr(import_module(f"{__name__}.{module}"), name)

"""Pictures of sets and trajectories. matplotlib is imported when something is drawn."""

from hz_engine.plotting.sets import plot

__all__ = ["plot"]

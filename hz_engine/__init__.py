"""Reachability and safety verification of systems with a neural network in the loop.

What this module exports is the public interface, with `hz_engine.milp` and `hz_engine.testing`.
Names are imported on first use, so that the command starts quickly.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hz_engine.analyses.batch import verify_many as verify_many
    from hz_engine.analyses.export import export_mps as export_mps
    from hz_engine.analyses.invariants.invariant import Invariant as Invariant
    from hz_engine.analyses.margins import Margin as Margin
    from hz_engine.analyses.margins import margin as margin
    from hz_engine.analyses.networks.graph import graph as graph
    from hz_engine.analyses.networks.properties import Answer as Answer
    from hz_engine.analyses.networks.properties import Case as Case
    from hz_engine.analyses.networks.properties import NetworkProperty as NetworkProperty
    from hz_engine.analyses.networks.properties import NetworkVerification as NetworkVerification
    from hz_engine.analyses.networks.properties import verify_network as verify_network
    from hz_engine.analyses.reachable.boxes import Box as Box
    from hz_engine.analyses.reachable.outlines import Outline as Outline
    from hz_engine.analyses.reachable.recursion import ReachableSets as ReachableSets
    from hz_engine.analyses.reachable.recursion import backward_sets as backward_sets
    from hz_engine.analyses.reachable.recursion import forward_sets as forward_sets
    from hz_engine.analyses.results import Confirmation as Confirmation
    from hz_engine.analyses.results import Counterexample as Counterexample
    from hz_engine.analyses.results import Method as Method
    from hz_engine.analyses.results import Verdict as Verdict
    from hz_engine.analyses.results import Verification as Verification
    from hz_engine.analyses.simulation import Trajectories as Trajectories
    from hz_engine.analyses.simulation import simulate as simulate
    from hz_engine.analyses.starts.classification import Starts as Starts
    from hz_engine.analyses.starts.classification import classify_starts as classify_starts
    from hz_engine.analyses.verification import verify as verify
    from hz_engine.certificates.verdicts import certify as certify
    from hz_engine.certificates.verdicts import certify_network as certify_network
    from hz_engine.errors import BackendError as BackendError
    from hz_engine.errors import HZError as HZError
    from hz_engine.errors import InputError as InputError
    from hz_engine.errors import LimitError as LimitError
    from hz_engine.errors import PrecisionWarning as PrecisionWarning
    from hz_engine.errors import TimeLimitError as TimeLimitError
    from hz_engine.errors import UndecidedError as UndecidedError
    from hz_engine.formats.networks import load_network as load_network
    from hz_engine.formats.problem import load_problem as load_problem
    from hz_engine.formats.sets.named import load_sets as load_sets
    from hz_engine.formats.sets.named import save_sets as save_sets
    from hz_engine.formats.vnnlib import load_vnnlib as load_vnnlib
    from hz_engine.graphs.ops.activation import Activation as Activation
    from hz_engine.milp import MILPProblem as MILPProblem
    from hz_engine.milp import MILPResult as MILPResult
    from hz_engine.milp import Status as Status
    from hz_engine.milp import available_backends as available_backends
    from hz_engine.model.argmax_controller import ArgmaxController as ArgmaxController
    from hz_engine.model.argmax_controller import Override as Override
    from hz_engine.model.controller import Controller as Controller
    from hz_engine.model.loop import ClosedLoop as ClosedLoop
    from hz_engine.model.network import Network as Network
    from hz_engine.model.nonlinear_plant import NonlinearPlant as NonlinearPlant
    from hz_engine.model.plant import LinearPlant as LinearPlant
    from hz_engine.model.problem import Problem as Problem
    from hz_engine.model.requirement import Requirement as Requirement
    from hz_engine.model.sublevel_set import SublevelSet as SublevelSet
    from hz_engine.numerics.polyhedron import Polyhedron as Polyhedron
    from hz_engine.plotting import plot as plot
    from hz_engine.search.progress import Progress as Progress
    from hz_engine.sets.hybrid_zonotope import HybridZonotope as HybridZonotope
    from hz_engine.sets.queries.supports import Interval as Interval
    from hz_engine.sets.queries.volume import VolumeEstimate as VolumeEstimate

_MODULES = {
    "errors": (
        "BackendError HZError InputError LimitError PrecisionWarning TimeLimitError UndecidedError"
    ),
    "certificates.verdicts": "certify certify_network",
    "formats.networks": "load_network",
    "formats.problem": "load_problem",
    "formats.sets.named": "load_sets save_sets",
    "formats.vnnlib": "load_vnnlib",
    "milp": "MILPProblem MILPResult Status available_backends",
    "graphs.ops.activation": "Activation",
    "analyses.networks.graph": "graph",
    "model.network": "Network",
    "analyses.networks.properties": (
        "Answer Case NetworkProperty NetworkVerification verify_network"
    ),
    "plotting": "plot",
    "numerics.polyhedron": "Polyhedron",
    "search.progress": "Progress",
    "sets.queries.supports": "Interval",
    "sets.hybrid_zonotope": "HybridZonotope",
    "sets.queries.volume": "VolumeEstimate",
    "model.argmax_controller": "ArgmaxController Override",
    "analyses.batch": "verify_many",
    "analyses.reachable.boxes": "Box",
    "model.controller": "Controller",
    "analyses.export": "export_mps",
    "analyses.invariants.invariant": "Invariant",
    "model.loop": "ClosedLoop",
    "model.nonlinear_plant": "NonlinearPlant",
    "analyses.margins": "Margin margin",
    "analyses.reachable.outlines": "Outline",
    "model.plant": "LinearPlant",
    "model.problem": "Problem",
    "model.requirement": "Requirement",
    "analyses.reachable.recursion": "ReachableSets backward_sets forward_sets",
    "analyses.results": "Confirmation Counterexample Method Verdict Verification",
    "analyses.simulation": "Trajectories simulate",
    "model.sublevel_set": "SublevelSet",
    "analyses.starts.classification": "Starts classify_starts",
    "analyses.verification": "verify",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hz-engine")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(_HOMES)

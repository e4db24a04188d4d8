"""Every public call that takes `time_limit` gives its time-out answer when there is no time."""

import inspect
import math
import threading
from pathlib import Path

import numpy as np
import pytest

import hz_engine as hz
from hz_engine import HybridZonotope, Polyhedron, Problem, TimeLimitError, milp, testing
from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry import hulls
from hz_engine.milp.interruption import interruptibly
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import Step
from hz_engine.search.strategies.linear_regions import RegionEnumeration

RANDOM = np.random.default_rng(0)
NETWORK = hz.Network(
    [RANDOM.normal(size=(30, 3)), RANDOM.normal(size=(3, 30)) / 10],
    [RANDOM.normal(size=30), np.zeros(3)],
)
CUBE, ONES = HybridZonotope.from_box([-1] * 3, [1] * 3), np.ones(3)
PROBLEM = Problem(
    hz.ClosedLoop(NETWORK), 3, initial=CUBE, unsafe=Polyhedron.from_halfspaces(ONES, -50)
)
SETS = hz.forward_sets(PROBLEM.system, CUBE, 2)
Z = SETS[2]
MODEL = hz.MILPProblem(RANDOM.random((3, 9)), 1, 2, 0, 1, integer=True)
PROPERTY = hz.NetworkProperty(
    (
        hz.Case(
            Polyhedron.from_halfspaces(np.vstack([-np.eye(3), ONES]), np.ones(4)),
            (Polyhedron.from_halfspaces(np.ones(6), -50),),
        ),
    )
)
EXAMPLE = Path(hz.__file__).parent / "examples" / "double-integrator" / "double-integrator"
VNNLIB = """(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
(assert (and (<= -1 X_0 1) (<= -1 X_1 1) (>= Y_0 2)))"""


def sphere(count, dim):
    points = np.random.default_rng(0).normal(size=(count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def public_calls():
    found = {}
    for module in (hz, milp, testing):
        for name in module.__all__:
            value = getattr(module, name)
            members = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ()
            for key, each in [
                (name, value),
                *((f"{name}.{k}", v) for k, v in members if k[0] != "_"),
            ]:
                own = inspect.isroutine(each) and (
                    getattr(each, "__module__", "") or ""
                ).startswith("hz_")
                # The abstract ones are for the adapters of solvers to fill in.
                if own and not getattr(each, "__isabstractmethod__", False):
                    found[key] = each
    return {k: v for k, v in found.items() if "time_limit" in inspect.signature(v).parameters}


#: The arguments of the calls that raise.
RAISING = {
    **{
        f"HybridZonotope.{name}": arguments
        for name, arguments in {
            "bounding_box": (Z,),
            "complement": (Z, -9 * ONES, 9 * ONES),
            "contains": (Z, np.zeros(3)),
            "convex_hull": (Z,),
            "difference": (Z, CUBE),
            "estimate_volume": (Z,),
            "find_point": (Z,),
            "find_point_outside": (CUBE, Z),
            "from_halfspaces": (sphere(30, 3), np.ones(30)),
            "from_polyhedron": (Polyhedron.from_halfspaces(sphere(30, 3), np.ones(30)),),
            "inner": (Z, 1),
            "is_empty": (Z,),
            "is_subset_of": (CUBE, Z),
            "minimum_norm": (Z,),
            "nearest_point": (Z, 9 * ONES),
            "outer": (Z, 1),
            "pieces": (Z,),
            "pontryagin_difference": (Z, CUBE),
            "sample": (Z, 5),
            "simplified": (Z,),
            "support": (Z, ONES),
            "support_points": (Z, np.eye(3)),
            "vertices": (Z,),
            "halfspaces": (Z,),
            "volume": (Z,),
            "without_redundancy": (Z,),
        }.items()
    },
    "ReachableSets.outlines": (SETS,),
    "assert_sets_equal": (Z, CUBE),
    "export_mps": (PROBLEM, "exported"),
    "plot": (Z,),
}


def is_late(result):
    return "time limit" in result.reason


def is_stopped(result):
    return result.status is hz.Status.TIME_LIMIT


#: The arguments of the others, and a test of their answer.
RETURNING = {
    "HybridZonotope.minimize": ((Z, np.eye(3), ONES), lambda it: it.upper == math.inf),
    "HybridZonotope.support_interval": ((Z, ONES), lambda it: it.lower < it.upper - 0.1),
    "MILPProblem.solve": ((MODEL,), is_stopped),
    "MILPProblem.solve_many": ((MODEL, np.eye(9)), lambda it: all(map(is_stopped, it))),
    "Session.solve": ((MODEL.load(),), is_stopped),
    "ReachableSets.boxes": ((SETS,), lambda it: is_late(it[-1])),
    "certify": ((EXAMPLE.with_suffix(".toml"), "proof"), is_late),
    "certify_network": (
        (EXAMPLE.with_suffix(".onnx"), "asked.vnnlib", "proof"),
        lambda it: it.answer is hz.Answer.TIMEOUT and not it.certified,
    ),
    "classify_starts": ((PROBLEM,), is_late),
    "margin": ((PROBLEM,), is_late),
    "verify": ((PROBLEM,), is_late),
    "verify_many": (([PROBLEM],), lambda it: is_late(next(iter(it)))),
    "verify_network": ((NETWORK, PROPERTY), lambda it: it.answer is hz.Answer.TIMEOUT),
}


@pytest.mark.parametrize(("name", "call"), public_calls().items())
def test_no_time_gives_the_time_out_answer(name, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("asked.vnnlib").write_text(VNNLIB)
    if name in RETURNING:
        arguments, is_expected = RETURNING[name]
        assert is_expected(call(*arguments, time_limit=0))
    else:
        with pytest.raises(TimeLimitError):
            list(call(*RAISING[name], time_limit=0))


def test_the_tables_name_only_such_calls():
    assert public_calls().keys() == RAISING.keys() | RETURNING.keys()


def test_all_time_from_a_set_with_no_known_faces():
    forever = Problem(PROBLEM.system, math.inf, initial=Z, unsafe=PROBLEM.unsafe)
    assert is_late(hz.verify(forever, time_limit=0))


def test_a_large_hull_is_not_begun_without_time():
    with pytest.raises(TimeLimitError):
        hulls.measures([sphere(2000, 8)], None, Deadline.after(0.05))


def test_a_hull_that_was_timed_first_is_whole():
    corners = np.vstack([np.eye(7), -np.eye(7)])
    points = np.vstack([sphere(3000, 7) / 3, corners])
    (volume,) = hulls.measures([points], None, Deadline.after(600))
    assert volume == pytest.approx(2**7 / math.factorial(7))


def test_cells_stay_open_when_a_cut_runs_out_of_time():
    ball = Polyhedron.from_halfspaces(sphere(200, 6), np.ones(200))
    box = Polyhedron.from_box([-1] * 6, [1] * 6)
    regions = RegionEnumeration(
        Query(box, (Step(),), (Targets([Target(ball)]),), 0.0), outward=True
    )
    regions.begin(NEVER)
    with pytest.raises(TimeLimitError):
        regions.round(Deadline.after(0))
    assert regions.busy


def test_work_that_ignores_its_limit_is_told_to_stop_and_left():
    released, told = threading.Event(), threading.Event()
    with pytest.raises(TimeLimitError):
        interruptibly(released.wait, told.set, Deadline(-math.inf))
    assert told.is_set()
    released.set()


def test_a_start_of_very_many_faces_is_searched_without_its_vertices():
    cube = HybridZonotope.from_box([-1] * 8, [1] * 8)
    initial = cube.halfspace_intersection(sphere(300, 8), np.ones(300))
    loop = hz.ClosedLoop(hz.Network([np.eye(8) / 2], [np.zeros(8)]))
    for edge, verdict in ((1.5, hz.Verdict.SAFE), (0.9, hz.Verdict.UNSAFE)):
        unsafe = Polyhedron.from_halfspaces(-np.eye(8)[0], -edge)
        assert hz.verify(Problem(loop, 3, initial=initial, unsafe=unsafe)).verdict is verdict


def test_a_hull_of_very_many_vertices_is_cut_along_its_edges():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    disc = HybridZonotope.from_vertices(np.column_stack([np.cos(angles), np.sin(angles)]))
    half = disc.difference(HybridZonotope.from_box([0, -2], [2, 2]))
    assert half.volume() == pytest.approx(100 * math.sin(2 * np.pi / 400))

"""Each analysis errs the right way on sets whose faces must be found, and edges are not walls."""

import math

import numpy as np
import pytest
from scipy.spatial import Delaunay

import hz_engine as hz
from hz_engine.deadline import NEVER
from hz_engine.model.approximation import points
from hz_engine.sets.pieces import exact
from hz_engine.sets.pieces.leaves import Budget
from tests.loops import bare, box, double_integrator, queries_of

hull, halfspaces = hz.HybridZonotope.from_vertices, hz.Polyhedron.from_halfspaces
#: An L whose corner at (1.1, 1.3) points inward, and triangles that tile it.
CORNERS = np.array([[0, 0], [3.1, 0.2], [3, 1.2], [1.1, 1.3], [1.2, 3.3], [-0.1, 3.1]])
TILES = [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]
START = box([0.4, 0.4], [0.8, 0.8])


def moving(shift=(0, 0), *, curved=False, **noise):
    if not curved:
        return hz.ClosedLoop(hz.Network([np.eye(2)], [shift]), **noise)
    rules = [f"x + {shift[0]} + u * x", f"y + {shift[1]}"]
    return hz.ClosedLoop(
        hz.NonlinearPlant(["x", "y"], ["u"], next=rules), hz.Network([[[0, 0]]], [[0]])
    )


@pytest.fixture(params=["exact", "solver"])
def route(request, monkeypatch):
    """Sets that are too large for exact arithmetic go another way, which is tried on small ones."""
    if request.param == "solver":
        monkeypatch.setattr(exact, "MAX_FACTORS", 0)
    return request.param


ROOMS = {
    "list": lambda: [hull(CORNERS[each]) for each in TILES],
    "matrices": lambda: bare(hz.HybridZonotope.union_of(ROOMS["list"]())),
    "mapped": lambda: [np.diag([0.1, 10]) @ (np.diag([10, 0.1]) @ it) for it in ROOMS["list"]()],
    "difference": lambda: hull(CORNERS).difference(hull([[1.1, 1.3], [5, 1.1], [1.3, 5.3]])),
}


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("room", ROOMS.values(), ids=ROOMS)
def test_an_edge_between_members_is_no_wall(room, curved, route):
    problem = hz.Problem(moving((0.05, 0), curved=curved), 2, initial=START, safe=room())
    assert hz.verify(problem).verdict == "safe"
    assert hz.classify_starts(problem).safe_share == 1
    # The nearest wall is the lower one, from the corner (0.9, 0.4).
    clearance, found = (0.4 * 3.1 - 0.9 * 0.2) / math.hypot(3.1, 0.2), hz.margin(problem)
    assert found.lower <= clearance + 1e-9 and found.upper == pytest.approx(clearance, rel=2e-3)
    leaving = hz.Problem(moving((0.4, 0.4), curved=curved), 2, initial=START, goal=room())
    assert hz.verify(leaving).verdict == "unsafe" and hz.margin(leaving).upper < -0.2


def test_a_tiled_room_is_safe_for_all_time():
    loop = hz.ClosedLoop(hz.Network([np.eye(2) / 2], [[0.3, 0.3]]))
    assert (
        hz.verify(hz.Problem(loop, math.inf, initial=START, safe=ROOMS["list"]())).verdict == "safe"
    )


@pytest.mark.parametrize(("dim", "count"), [(2, 40), (3, 6)])
def test_many_simplices_tile_a_cube(dim, count):
    cube = np.indices([2] * dim).reshape(dim, -1).T
    nodes = np.vstack([cube, np.random.default_rng(0).uniform(0.1, 0.9, (count, dim))])
    tiles = [hull(nodes[each]) for each in Delaunay(nodes).simplices]
    still = hz.ClosedLoop(hz.Network([np.eye(dim)], [np.zeros(dim)]))
    start = box([0.01] * dim, [0.99] * dim)
    assert hz.verify(hz.Problem(still, 1, initial=start, safe=tiles)).verdict == "safe"
    largest = max(tiles, key=lambda each: each.volume())
    result = hz.verify(
        hz.Problem(still, 1, initial=start, safe=[it for it in tiles if it is not largest])
    )
    assert result.verdict == "unsafe" and largest.contains(result.counterexample.states[-1])


@pytest.mark.parametrize("gap", [1e-3, 1e-9, 1e-13, 2**-52])
def test_a_wall_between_slanted_members_stays_however_thin(gap):
    halves = [hull([[1, 0], [1, 1 - gap], [gap, 0]]), hull([[0, 0], [0, 1], [1, 1]])]
    result = hz.verify(hz.Problem(moving(), 1, initial=START, safe=halves))
    assert result.verdict == "unsafe" or "miss each other by a rounding error" in result.reason


def test_safe_starts_serve_as_a_safe_set_also_from_a_file(tmp_path):
    loop, walls = double_integrator(), [halfspaces([-1, 0], -4), halfspaces([1, 0], -3)]
    starts = hz.classify_starts(hz.Problem(loop, 8, initial=box([-3, -3], [4, 3]), unsafe=walls))
    for suffix in ("npz", "json"):
        starts.safe.save(path := tmp_path / f"safe.{suffix}")
        problem = hz.Problem(
            loop, 2, initial=box([-1, -0.5], [1, 0.5]), safe=hz.HybridZonotope.load(path)
        )
        assert hz.verify(problem).verdict == "safe"


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("far", "wall"), [(1e9, 1), (1e9, 1e-3), (1e12, 0.01), (1, 1e-9)])
def test_a_wall_stays_between_far_ends(far, wall, curved, route):
    lanes = bare(box([-far, -1], [0, 1]) | box([wall, -1], [far, 1]))
    start = box([-0.5 + wall / 4, 0], [-0.5 + wall / 2, 0.1])
    problem = hz.Problem(moving((0.5, 0), curved=curved), 1, initial=start, safe=lanes)
    verdict = hz.verify(problem, time_limit=5).verdict
    assert verdict == "unsafe" or (verdict == "unknown" and (route == "solver" or wall < 1e-6))
    assert hz.classify_starts(problem, time_limit=0.5).safe_share == 0
    assert hz.margin(problem, time_limit=0.5).lower <= 0


def test_a_large_box_that_is_cut_down_keeps_its_corners(route):
    small = box([-1e7] * 2, [1e7] * 2) & halfspaces(
        [[1, 1], [1, -1], [-1, 1], [-1, -1]], [1e-3] * 4
    )
    loop = hz.ClosedLoop(hz.Network([1000 * np.eye(2)], [[0, 0]]))
    for Z in (small, bare(small)):
        problem = hz.Problem(loop, 1, initial=Z, unsafe=halfspaces([-1, 0], -0.5))
        found, starts = hz.margin(problem, time_limit=5), hz.classify_starts(problem, time_limit=5)
        assert found.lower <= -0.5 + 1e-4 and found.upper >= -0.5 - 1e-4
        assert starts.safe_share <= 0.875 + 1e-4 and starts.unsafe_share <= 0.125 + 1e-4
        assert hz.verify(problem).verdict != "safe"
        if route == "exact":
            assert found.upper < -0.49 and starts.undecided_share < 1e-3
            assert hz.verify(problem).verdict == "unsafe"


def test_a_set_that_hangs_on_a_touch_gives_no_margin_and_no_safe_starts():
    touch = box([0, 0], [0.3, 0.3]) & halfspaces([-0.1, -0.7], -0.24 - 1e-15)
    problem = hz.Problem(moving(), 1, initial=START, safe=touch + box([-1, -1], [1, 1]))
    found, starts = hz.margin(problem), hz.classify_starts(problem)
    assert found.lower < 0 < found.upper and "touch to within rounding" in found.reason
    assert starts.undecided_share == 1 and "touch to within rounding" in starts.reason


def test_an_initial_polytope_shares_its_faces_however_each_is_given():
    corners = [[0, 0], [3, 0.5], [1, 2]]
    ways = hull(corners), halfspaces([[1, -6], [3, 4], [-2, 1]], [0, 11, 0])
    inward = hz.ClosedLoop(hz.Network([np.eye(2) / 2], [[0.6, 0.4]]))
    for initial in ways:
        for safe in ways:
            assert hz.verify(hz.Problem(inward, 2, initial=initial, safe=safe)).verdict == "safe"
    larger = hull(np.nextafter(corners, [[0, 0], [4, 0.5], [1, 2]]))
    assert hz.verify(hz.Problem(inward, 2, initial=larger, safe=ways[0])).verdict != "safe"


def test_a_small_state_must_come_nearer_to_count_as_unsafe(route):
    obstacle = bare(box([-1e3] * 2, [1e3] * 2) & hull(1e-6 * np.array([[1, 0], [2, 0], [2, 1]])))
    problem = hz.Problem(moving(), 1, initial=box([0, 0], [0.9e-6, 1e-6]), unsafe=obstacle)
    assert hz.verify(problem).verdict in (("safe",) if route == "exact" else ("safe", "unknown"))


G = np.array([[10, 0, 0, 0], [0, 1e-3, 5e-4, 2e-4], [0, -1e-3, -4e-4, 2e-4]])


@pytest.mark.parametrize("form", [lambda Z: Z, lambda Z: bare(Z & box([0, -1, -1], [1e8, 1, 1]))])
def test_a_point_is_moved_into_a_set_of_mixed_units(form, route):
    Z, random = form(hz.HybridZonotope.from_zonotope(G, [4e7, 0, 0])), np.random.default_rng(0)
    for point in random.normal(size=(10, 3)) * [20, 2e-3, 2e-3] + [4e7, 0, 0]:
        moved = points.moved_into(Z, point, Budget(None, NEVER))
        assert abs(moved[0] - 4e7) <= 10 + 1e-6
        for normal in ([1, 1], [4, 5], [1, -1]):
            assert abs(normal @ moved[1:]) <= np.abs(normal @ G[1:]).sum() * (1 + 1e-12)


def test_a_counterexample_has_its_start_and_noise_in_flat_sets():
    start, noise = hull([[0.1, 0.3], [0.7, -0.2]]), hull([[-0.1, 0.2], [0.3, -0.1]])
    problem = hz.Problem(
        moving(process_noise=noise), 2, initial=start, unsafe=halfspaces([-1, 0], -1.29)
    )
    for run in (hz.verify(problem).counterexample, hz.margin(problem).trajectory):
        assert run.states[-1][0] >= 1.29
        assert run.states[0] @ [5, 6] == pytest.approx(2.3, abs=1e-14) and run.states[0][0] <= 0.7
        assert run.process_noise @ [3, 4] == pytest.approx([0.5, 0.5], abs=1e-14)


def test_noise_that_is_cut_from_a_large_box_is_as_small_as_it_is():
    noise = box([-1e9] * 2, [1e9] * 2) & halfspaces([[1, 1], [1, -1], [-1, 0]], [0.1] * 3)
    (query,) = queries_of(hz.Problem(moving(process_noise=noise), 1, initial=START, safe=START))
    assert query.steps[1].noise.upper == pytest.approx([0.1, 0.2])


TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
SLANTED = halfspaces([[1, 0.1], [0.1, 1], [-1, -0.1], [-0.1, -1]], [1] * 4)


def turned_often(Z):
    for _ in range(17):
        Z = [[0, -1], [1, 0]] @ ([[0, 1], [-1, 0]] @ Z)
    return TURN.T @ Z


CUT_FROM = {
    "backward set": lambda world: hz.backward_sets(
        hz.ClosedLoop(hz.Network([TURN], [[0, 0]])), SLANTED, world, 1
    )[1],
    "map": lambda world: TURN.T @ (world & SLANTED),
    "many maps": lambda world: turned_often(world & SLANTED),
}


@pytest.mark.parametrize("made", CUT_FROM.values(), ids=CUT_FROM)
@pytest.mark.parametrize(("far", "share"), [(10, 1e-6), (1e9, 1e-5), (1e12, 0.01)])
def test_a_set_keeps_the_errors_of_the_box_that_it_was_cut_from(made, far, share):
    Z, start = made(box([-far] * 2, [far] * 2)), box([0, 0], [0.1, 0.1])
    for edge in np.vstack([TURN, -TURN]):
        for role, factor, truth in [
            ("safe", 1 + share, "unsafe"),
            ("unsafe", 1 - share, "unsafe"),
            ("unsafe", 1 + share, "safe"),
        ]:
            jump = hz.ClosedLoop(hz.Network([np.zeros((2, 2))], [factor * edge]))
            result = hz.verify(hz.Problem(jump, 1, steps=(1, 1), initial=start, **{role: Z}))
            assert result.verdict == truth or (result.verdict == "unknown" and far > 10)


def test_a_face_that_the_initial_set_shares_is_not_moved():
    Z = CUT_FROM["map"](box([-1e12] * 2, [1e12] * 2))
    for factor, verdict in ((1 + 1e-6, "unsafe"), (1 - 1e-6, "safe")):
        jump = hz.ClosedLoop(hz.Network([np.zeros((2, 2))], [factor * TURN[0]]))
        assert hz.verify(hz.Problem(jump, 1, initial=Z, safe=Z)).verdict == verdict


def test_a_row_of_zeros_and_an_empty_member_change_nothing():
    padded = halfspaces([[1, 1], [0, 0]], [3, 0])
    problem = hz.Problem(moving(), 1, initial=START, safe=[padded, halfspaces([1, -2], -9)])
    assert hz.verify(problem).verdict == "safe" and hz.margin(problem).lower > 1.39
    nothing = hull([[1, 0], [2, 0], [1, 1]]) & hull([[2, 1], [2, 0.1], [1.1, 1]])
    problem = hz.Problem(moving(), 1, initial=START, unsafe=nothing | box([5, 0], [6, 1]))
    assert hz.margin(problem).upper == pytest.approx(4.2)


def test_a_counterexample_is_near_the_unsafe_set_and_not_only_near_its_faces():
    wedge = halfspaces([[-1e-8, 1], [-1e-8, -1]], [0, 0])
    problem = hz.Problem(moving(), 1, initial=box([-5, -1], [-4, 1]), unsafe=wedge)
    assert all(hz.verify(problem, method=each).verdict != "unsafe" for each in ("auto", "milp"))


@pytest.mark.parametrize(
    "members",
    [
        [["x**2 + y**2 <= 4", "x >= 0.6"], ["x**2 + y**2 <= 4", "x <= 0.6"]],
        [["x**2 + y**2 <= 4", "x >= y"], ["x <= y", "x >= -2", "y <= 2"]],
        [["x**2 + y**2 <= 0.5"], ["0.5 <= x**2 + y**2 <= 4"]],
    ],
)
def test_an_edge_between_curved_members_is_no_wall(members):
    loop = moving(curved=True)
    safe = [loop.where(each) for each in members]
    problem = hz.Problem(loop, 1, initial=START, safe=safe)
    assert hz.verify(problem).verdict == "safe" and hz.margin(problem, 0.05).lower > 1
    leaving = hz.Problem(moving((0, 1.3), curved=True), 1, initial=START, safe=safe)
    assert hz.verify(leaving).verdict == "unsafe"


def test_two_sides_of_a_formula_do_not_cover_where_it_has_no_value():
    loop = moving((-1, 0), curved=True)
    safe = [loop.where("log(x) <= y"), loop.where("log(x) >= y")]
    assert hz.verify(hz.Problem(loop, 1, initial=START, safe=safe), time_limit=1).verdict != "safe"


@pytest.mark.parametrize("noise", [None, box([0, -1e-9], [0, 1e-9])])
def test_a_large_coordinate_makes_no_start_of_a_small_one_unsafe(noise):
    loop, start = moving(process_noise=noise), box([4e7, 0], [4e7 + 10, 1e-3])
    for limit, most in ((1.5e-3, 0), (0.75e-3, 0.2501)):
        problem = hz.Problem(loop, 1, initial=start, unsafe=halfspaces([0, -1], -limit))
        assert most - 1e-3 <= hz.classify_starts(problem).unsafe_share <= most
        assert (hz.verify(problem).verdict == "unsafe") == (most > 0)

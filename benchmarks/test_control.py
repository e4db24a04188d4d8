"""What controllers and estimators ask, here and in ZonoOpt. Each round builds its set anew."""

import importlib
import time

import numpy as np
import pytest
import shapely

from benchmarks import tasks
from benchmarks.models import example
from benchmarks.tasks import Estimation, Planning
from hz_engine import backward_sets

pytestmark = pytest.mark.parametrize(
    "tool", ["hz-engine", pytest.param("ZonoOpt", marks=pytest.mark.full)]
)


@pytest.fixture
def library(tool):
    """The module that does the tasks with this tool."""
    if tool == "ZonoOpt":
        pytest.importorskip("zonoopt")
    return importlib.import_module("benchmarks.peers.zono") if tool == "ZonoOpt" else tasks


@pytest.fixture
def seconds(tool, limit, baseline_limit):
    return baseline_limit if tool == "ZonoOpt" else limit


def compare(record, tool, work, build, ask, error):
    """Record the times of building a set and of asking it, and the error: NaN for no answer."""

    def timed():
        started = time.perf_counter()
        Z = build()
        built = time.perf_counter()
        found = ask(Z)
        spent = {"build": built - started, "seconds": time.perf_counter() - built}
        return spent | {"error": float(error(found))}

    record.repeat(timed, 5, tool=tool, work=work)
    assert tool == "ZonoOpt" or record.facts["error"] <= 1e-5


def misses(found, clouds, points):
    """Return how far the distances are from those to the polygons."""
    shape = shapely.union_all([shapely.MultiPoint(each).convex_hull for each in clouds])
    right = shapely.distance(shape, shapely.points(points))
    return np.abs(np.linalg.norm(found - points, axis=1) - right).max()


def test_projection_on_a_map(record, tool, library, seconds):
    clouds, points = tasks.polygons(5), np.random.default_rng(0).uniform(-1, 6, (10, 2))
    compare(
        record,
        tool,
        "10 projections onto 25 polygons",
        lambda: library.union(clouds),
        lambda Z: library.projections(Z, points, seconds),
        lambda found: misses(found, clouds, points),
    )


def test_projection_on_a_backward_set(record, tool, library, seconds):
    p, points = example("pendulum"), np.random.default_rng(0).uniform(-2, 2, (3, 2))

    def made():
        return backward_sets(p.system, p.target, p.domain, 3)[3]

    clouds = [piece.vertices() for piece in made().pieces()]
    compare(
        record,
        tool,
        "3 projections onto the pendulum's P₃",
        lambda: library.converted(made()) if tool == "ZonoOpt" else made(),
        lambda Z: library.projections(Z, points, seconds),
        lambda found: misses(found, clouds, points),
    )


@pytest.mark.parametrize("steps", [10, pytest.param(20, marks=pytest.mark.full)])
def test_planning(record, tool, library, seconds, steps):
    task = Planning(steps)
    Q, q, _ = task.cost()
    bound = tasks.plans(task).minimize(Q, q).lower
    compare(
        record,
        tool,
        f"a plan of {steps} steps among obstacles",
        lambda: library.plans(task),
        lambda Z: library.plan(Z, task, seconds),
        lambda z: np.max([abs(z @ (Q @ z) / 2 + q @ z - bound), task.violation(z)]),
    )


@pytest.mark.parametrize("side", [5, pytest.param(10, marks=pytest.mark.full)])
def test_support(record, tool, library, seconds, side):
    clouds, directions = tasks.polygons(side), tasks.circle(16)
    right = (np.concatenate(clouds) @ directions.T).max(axis=0)
    compare(
        record,
        tool,
        f"16 support values of {side**2} polygons",
        lambda: library.union(clouds),
        lambda Z: library.supports(Z, directions, seconds),
        lambda found: np.abs(found - right).max(),
    )


def test_support_of_free_space(record, tool, library, seconds):
    cells, directions = tasks.free_cells(12), tasks.circle(16)
    corners = np.concatenate([cells + each for each in np.ndindex(2, 2)])
    right = (corners @ directions.T).max(axis=0)
    compare(
        record,
        tool,
        f"16 support values of {len(cells)} free cells of a grid",
        lambda: library.grid(cells),
        lambda Z: library.supports(Z, directions, seconds),
        lambda found: np.abs(found - right).max(),
    )


@pytest.mark.parametrize("states", [2, pytest.param(4, marks=pytest.mark.full)])
def test_estimator(record, tool, library, states):
    task = Estimation(states)

    def run(way):
        started = time.perf_counter()
        lower, upper = np.swapaxes(library.estimates(task, *way), 0, 1)
        seconds, inside = time.perf_counter() - started, (lower <= task.run) & (task.run <= upper)
        width = float(np.mean(upper - lower))
        return {"seconds": seconds, "width": width, "misses": int((~inside.all(axis=1)).sum())}

    record.repeat(lambda: run([]), 5, tool=tool, states=states)
    if tool == "ZonoOpt":
        record.facts["coarse"] = sorted(
            (run([True]) for _ in range(5)), key=lambda f: f["seconds"]
        )[2]
    assert tool == "ZonoOpt" or not record.facts["misses"]

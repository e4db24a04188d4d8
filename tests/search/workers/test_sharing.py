"""Long searches: on workers, with workers that die, and stopped by the clock."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait

import numpy as np
import pytest

from hz_engine import ClosedLoop, InputError, Polyhedron, Problem, forward_sets, verify, verify_many
from hz_engine.analyses import batch
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.geometry.cells import Cells
from hz_engine.search import branch_and_bound, planner, proved_fraction, tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import Falsifier
from hz_engine.search.schedule import Allowance
from hz_engine.search.strategies import cell_tree
from hz_engine.search.strategies.subdomain_tree import SubdomainTree
from hz_engine.search.workers import sharing, tasks
from hz_engine.search.workers.pool import Workers
from tests.loops import box, queries_of, random_network


@pytest.fixture(scope="module")
def problems():
    """A safe and an unsafe problem, 1e-4 either side of an extreme that takes many splits."""
    system = ClosedLoop(random_network(np.random.default_rng(5), 4, 4, [24, 24]))
    initial, direction = box(-3 * np.ones(4), 3 * np.ones(4)), np.array([1.0, -1, 1, 0])
    extreme = forward_sets(system, initial, 2)[2].support(direction)
    return {
        verdict: Problem(
            system,
            2,
            initial=initial,
            unsafe=Polyhedron.from_halfspaces(-direction, -extreme - offset),
            steps=(2, 2),
        )
        for verdict, offset in (("safe", 1e-4), ("unsafe", -1e-4))
    }


@pytest.fixture
def eager(monkeypatch):
    """Share even small searches, and leave finding a witness to the enumeration."""
    never = (Allowance(0, 0, 0),) * 2
    monkeypatch.setattr(tuning, "SHARED_EFFORT", 0)
    monkeypatch.setattr(planner, "BESIDE_CELLS", never)
    monkeypatch.setattr(planner, "BESIDE_SUBDOMAINS", never)
    monkeypatch.setattr(branch_and_bound, "random_simulation", lambda *_: None)
    monkeypatch.setattr(tuning, "SMALLEST_SENT", 1)
    monkeypatch.setattr(batch, "FIRST_TRY_SECONDS", 0)


class Counting(ThreadPoolExecutor):
    """Counts the tasks that carry cells, and lets `fate` run in their place if it is given."""

    def __init__(self, fate=None):
        super().__init__(2)
        self.loaded, self.fate = 0, fate

    def submit(self, function, task):
        if function is not tasks.perform or task.batch:
            self.loaded += 1
            return super().submit(self.fate or function, task)
        future = super().submit(function, task)
        future.result()
        return future


def die(*_):
    raise ConnectionError("the worker is gone")


@pytest.mark.parametrize("fate", [None, die])
@pytest.mark.parametrize("verdict", ["safe", "unsafe"])
def test_shared_work_gives_the_same_verdict(eager, problems, verdict, fate):
    with Counting(fate) as executor:
        assert verify(problems[verdict], workers=2, executor=executor).verdict == verdict
    assert executor.loaded


def test_a_noisy_search_in_many_states_is_shared(eager):
    noise, cube = box([-0.02] * 9, [0.02] * 9), box([-1] * 9, [1] * 9)
    system = ClosedLoop(random_network(np.random.default_rng(2), 9, 9, [9]), process_noise=noise)
    R = forward_sets(system, cube, 2)[2].project([0, 1])
    lower, upper = (
        np.append(each, [side * 99] * 7)
        for side, each in zip((-1, 1), R.bounding_box(), strict=True)
    )
    with Counting() as executor:
        for margin, verdict in ((1e-3, "safe"), (-1e-3, "unsafe")):
            problem = Problem(system, 2, initial=cube, goal=box(lower - margin, upper + margin))
            assert verify(problem, workers=2, executor=executor).verdict == verdict
        shared = R.support_interval([1, 0], workers=2, executor=executor)
    assert shared.upper == pytest.approx(upper[0], abs=1e-5)
    assert executor.loaded


def tree_of(problem):
    (query,) = queries_of(problem)
    return SubdomainTree(query, Incumbent.of(query), None)


def test_an_idle_worker_looks_for_points(eager, problems):
    system, initial = problems["safe"].system, problems["safe"].initial
    end = system.step(system.step(np.array([1.0, 2, -1, 0.5])))
    tree = tree_of(Problem(system, 2, initial=initial, unsafe=box(end - 0.1, end + 0.1)))
    falsifier, starts = Falsifier(tree.query, tree.best), np.array([[1.0, 2, -1, 0.5]])
    with Counting() as executor:
        shared = sharing.Sharing(tree, falsifier, Workers(1, executor))
        for _ in range(2):
            shared.exchange(Deadline(), occupied=False)
        shared.ascend(starts, Deadline(), occupied=False)
        assert shared.ascending and not tree.best.settled and not falsifier.experience.tries
        shared.exchange(Deadline(), occupied=False)
    assert tree.best.settled and falsifier.experience.tries == 1 and not shared.ascending


def test_the_bell_ends_a_turn_after_one_round(problems):
    tree = tree_of(problems["safe"])
    while len(tree.leftovers()) < 20:
        tree.round(Deadline())
    batch = tree.give(2, 1)
    with Workers(2) as workers:
        executor = workers.executor
        task = tasks.Exploration(tree, batch, 60.0, None, workers.rings)
        workers.ring()
        report = executor.submit(tasks.perform, task).result()
    assert 0 < report.nodes <= len(batch) and report.leftovers


def test_the_last_cell_is_never_sent_away(eager, problems):
    (query,) = queries_of(problems["safe"])
    tree = cell_tree.CellTree(query, Incumbent.of(query))
    with Counting() as executor:
        shared = sharing.Sharing(tree, Falsifier(query, tree.best), Workers(1, executor))
        for _ in range(3):
            shared.exchange(Deadline(), occupied=False)
            assert tree.busy and not executor.loaded


def test_nodes_travel_unchanged(problems):
    tree = tree_of(problems["safe"])
    while len(nodes := tree.leftovers()) < 20:
        tree.round(Deadline())
    assert all(node.duals is not None for node in nodes)
    back = pickle.loads(pickle.dumps(nodes))
    np.testing.assert_equal(list(map(tuple, back)), list(map(tuple, nodes)))


def test_a_pool_of_its_own_loses_no_node(eager, problems, monkeypatch):
    """Whatever is slow to start, the search goes on only once the worker is there."""
    send, carried = sharing.Sharing._send, []

    def patient(self, task):
        send(self, task)
        carried.append(len(task.batch))
        if not task.batch:
            wait(self._tasks)

    monkeypatch.setattr(sharing.Sharing, "_send", patient)
    for verdict, problem in problems.items():
        assert verify(problem, workers=2).verdict == verdict
    assert any(carried)


def test_a_killed_process_loses_nothing(eager, problems, caplog):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        victim = pool.submit(os.getpid).result()

        class Killing(Counting):
            def submit(self, function, task):
                if not task.batch:
                    return super().submit(function, task)
                future = pool.submit(function, task)
                if not self.loaded:
                    os.kill(victim, 9)
                self.loaded += 1
                return future

        with Killing() as executor:
            assert verify(problems["unsafe"], executor=executor).verdict == "unsafe"
    assert "a worker failed" in caplog.text and "BrokenProcessPool" in caplog.text


def test_a_dask_cluster_takes_subtrees_and_batches(eager, problems):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor(pure=False)
        results = verify_many(problems.values(), executor=executor)
        assert [result.verdict for result in results] == list(problems)
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert verify(problems["safe"], executor=executor).verdict == "safe"
        after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(after.values()) > sum(before.values()) == 2


def test_a_batch_runs_on_a_pool_of_its_own(eager, problems):
    assert [each.verdict for each in verify_many(problems.values(), workers=2)] == list(problems)


def test_a_batch_outlives_its_workers(eager, problems):
    with Counting(die) as executor:
        results = verify_many(problems.values(), executor=executor)
    assert [each.verdict for each in results] == list(problems)


def test_small_problems_send_nothing(problems):
    system = problems["safe"].system
    small = Problem(system, 1, initial=box([0] * 4, [0.1] * 4), unsafe=box([50] * 4, [51] * 4))
    closed = ThreadPoolExecutor(1)
    closed.submit = lambda *_: pytest.fail("a task was sent")
    assert verify(small, executor=closed).verdict == "safe"
    with pytest.raises(InputError, match="workers is 0"):
        verify(small, workers=0)


@pytest.mark.parametrize("mode", ["never", "always"])
def test_a_stopped_search_says_what_it_proved(problems, monkeypatch, mode):
    monkeypatch.setenv("HZ_COMPILED", mode)
    seen = []
    verify(problems["safe"], progress=seen.append)
    most, seen = 0.7 * seen[-1].nodes, []

    def check(_):
        if seen and seen[-1].nodes > most:
            raise TimeLimitError

    monkeypatch.setattr(Deadline, "check", check)
    monkeypatch.setattr(proved_fraction, "SECONDS", None)
    result = verify(problems["safe"], progress=seen.append)
    assert (result.verdict, result.safe_through) == ("unknown", 1)
    assert 0 < result.proved_share <= 1


def test_the_share_outside_open_cells_and_boxes(monkeypatch):
    monkeypatch.setattr(proved_fraction, "SECONDS", None)
    square = Polyhedron.from_box([0, 0], [1, 1])
    cells = Cells.box(square.lower, square.upper)
    triangle = cells.split(cells.data.sum(axis=1) - 0.8, keep_above=False)
    assert proved_fraction.outside_cells(square, [triangle]) == pytest.approx(1 - 0.32, abs=0.03)
    quarter = np.array([[0, 0]]), np.array([[0.5, 0.5]])
    assert proved_fraction.outside_boxes(square, *quarter) == pytest.approx(0.75, abs=0.03)

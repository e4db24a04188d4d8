"""Threads within one round."""

import threading

import numpy as np
import pytest

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.layers import UnrolledLayer
from hz_engine.domains.native import thread_pool
from hz_engine.domains.tightening import Pass, Subdomains
from hz_engine.graphs.lowering import circuit_of
from tests.loops import random_network


def test_pieces_are_worked_on_at_once_and_come_back_in_order():
    meeting = threading.Barrier(2, timeout=30)

    def work(piece):
        meeting.wait()
        return 2 * piece

    with thread_pool.hired(3, lambda: 1):
        assert thread_pool.size() == 2
        assert thread_pool.each(work, range(6)) == [0, 2, 4, 6, 8, 10]
    assert thread_pool.size() == 1


def test_no_thread_works_while_the_workers_do():
    with thread_pool.hired(3, lambda: 0):
        assert set(thread_pool.each(lambda _: threading.current_thread(), range(9))) == {
            threading.current_thread()
        }


def test_an_error_on_another_thread_is_raised():
    meeting, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def work(_):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with thread_pool.hired(1, lambda: 1), pytest.raises(MemoryError):
        thread_pool.each(work, range(2))


def test_ranges_do_not_depend_on_the_number_of_threads(compiled):
    stages = circuit_of(random_network(np.random.default_rng(0), 30, 2, [60] * 4)).folded
    found = []
    for threads in (0, 2):
        upper = np.where(np.arange(272) < 30, 1.0, np.inf)[None]
        each = Pass(Subdomains(-upper, upper, np.zeros(upper.shape, bool)), 30, 60, Deadline())
        with thread_pool.hired(threads, lambda spare=threads: spare), np.errstate(all="ignore"):
            each.run([UnrolledLayer(stage) for stage in stages], None, 0)
            assert any("hz-threads" in it.name for it in threading.enumerate()) == bool(threads)
        found.append([each.subdomains.lower, each.subdomains.upper])
    np.testing.assert_array_equal(*found)

"""The engine against the exact oracle, on inputs that aim at ties."""

from contextlib import suppress
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hz_engine as hz
from hz_engine.testing import tied_pairs, tied_problems, tied_reductions, tied_sets
from tests.oracle import judge
from tests.oracle.examples import example

DIMS = st.integers(1, 3)


@pytest.mark.parametrize("query", judge.QUERIES)
@given(drawn=DIMS.flatmap(tied_sets), seed=st.integers(0, 99))
def test_a_query_errs_outward_and_by_little(query, drawn, seed):
    with suppress(hz.UndecidedError):
        query(judge.Subject(drawn), Random(seed))


@given(pair=DIMS.flatmap(tied_pairs))
def test_containment_is_right_both_ways(pair):
    with suppress(hz.UndecidedError):
        first, second = map(judge.Subject, pair)
        judge.containment(first, second)
        judge.containment(second, first)


@given(pair=DIMS.flatmap(tied_reductions))
def test_a_reduction_errs_only_as_it_is_named(pair):
    with suppress(hz.UndecidedError):
        judge.reduction(judge.Subject(pair[0]), pair[1])


@pytest.mark.parametrize("method", judge.METHODS)
@settings(max_examples=20)
@given(problem=DIMS.flatmap(tied_problems))
def test_safe_is_true_and_unsafe_replays(method, problem):
    with suppress(hz.UndecidedError):
        judge.verdict(problem, method)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(15762, id="terms cancel before a kink"),
        pytest.param(19089, id="a solver's start is just outside"),
        pytest.param(32627, id="a piece of the safe set is just empty"),
        pytest.param(59876, id="a piece of the goal set is just empty"),
    ],
)
def test_a_hard_example_is_right(seed):
    example(seed).doubt()


@pytest.mark.parametrize("first", range(0, 1000, 250))
def test_seeded_examples_are_right_and_most_are_decided(first, request):
    if first >= 500:
        request.getfixturevalue("compiled")
    faults, undecided = [], 0
    for seed in range(first, first + 250):
        drawn = example(seed)
        try:
            undecided += drawn.doubt() is not None
        except judge.Fault as fault:
            faults.append(f"seed {seed}: {fault}\n  {drawn.drawn}")
    assert not faults, "\n".join(faults)
    # A trajectory that touches the edge of a safe set is undecided by right, and many here do.
    assert undecided < 50

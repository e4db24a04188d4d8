"""The analyses agree with each other and with simulation, however a set is given."""

import pytest

from tests.agreement.examples import example
from tests.oracle.judge import Fault


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_seeded_examples_show_no_contradiction(first, request):
    if first >= 100:
        request.getfixturevalue("compiled")
    faults, doubts = [], []
    for seed in range(first, first + 50):
        drawn = example(seed)
        try:
            doubts.append(drawn.doubt())
        except Fault as fault:
            faults.append(f"seed {seed}: {fault}\n  {drawn.drawn}")
    assert not faults, "\n".join(faults)
    assert sum(each is not None and "time limit" not in each for each in doubts) <= 5

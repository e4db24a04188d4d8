"""What a verdict says beside its first word."""

import os
from pathlib import Path

import numpy as np
import pytest

from hz_engine import Verification, load_problem
from hz_engine.cli.verdicts import report
from hz_engine.model.lifting import augmented
from hz_engine.search import doubts
from tests.loops import queries_of


def problem(law, sets, top="horizon = 20", initial="[1, 2]", table="next"):
    low, high = initial.strip("[]").split(",")
    Path("p.toml").write_text(
        f'{top}\n[plant]\nstates = ["x"]\n{"dt = 1" * (table != "next")}\n{table}.x = "{law}"\n'
        f"[sets]\ninitial = {{ lower = {low}, upper = {high} }}\n{sets}\n"
    )
    return "p.toml"


FAR = 'unsafe = { where = ["x <= -5"] }'


@pytest.mark.parametrize(
    ("law", "there", "absent"),
    [
        ("sqrt(x - 0.5)", ["domain of `sqrt`", "`clip`"], ["grow", "period"]),
        ("exp(x)", ["grow past", "shorter horizon"], ["domain", "period"]),
    ],
)
def test_an_unknown_names_only_what_this_plant_can_do(hz, law, there, absent):
    out = hz("verify", problem(law, FAR), "--workers", 1).out
    assert out.startswith("unknown: ") and "Proved so far: " in out and "To try next: " in out
    assert [each for each in there + absent if each in out] == there


def test_bounds_that_overflow_are_not_blamed_on_a_bounded_plant():
    def reason(table):
        path = problem("3.9 * x * (1 - x)", FAR, initial="[0.2, 0.3]", table=table)
        return doubts.lost(*queries_of(augmented(load_problem(path))), 20, np.array([[0.25]]))

    assert "stay bounded" in reason("next") and "may" not in reason("next")
    assert "one period" in reason("derivative")


def stopped(sets, top, **found):
    result = Verification("unknown", "auto", None, 1.0, "it", "the time limit was reached", **found)
    return report(result, load_problem(problem("x / 2", sets, top)))


@pytest.mark.parametrize(
    ("sets", "steps", "through", "said"),
    [
        (FAR, "[5, 20]", 4, False),
        (FAR, "[5, 20]", 5, True),
        ("reach = { lower = 0, upper = 0.1 }", None, 19, False),
        (f'[[require]]\nname = "a"\nsteps = [7, 9]\n{FAR}', None, 6, False),
        (f'[[require]]\nname = "a"\nsteps = [7, 9]\n{FAR}', None, 7, True),
    ],
)
def test_steps_that_are_not_checked_are_no_progress(sets, steps, through, said):
    out = stopped(sets, "horizon = 20" + f"\nsteps = {steps}" * bool(steps), safe_through=through)
    assert (f"nothing fails up to step {through}" in out) == said
    assert ("the first step that can fail is" in out) != said
    assert "a longer --time-limit" in out


@pytest.mark.parametrize(("share", "words"), [(0.999, "nearly all of"), (0.4567, "about 45.6% of")])
def test_a_share_is_never_rounded_up(share, words):
    assert words in stopped(FAR, "horizon = 20", proved_share=share)


def test_only_a_terminal_gets_a_long_run_abridged(hz, hz_process):
    pty = pytest.importorskip("pty")
    path = problem("x + 1", 'unsafe = { where = ["x >= 60"] }', "horizon = 70", "[0, 0]")

    def steps(text):
        return [int(line.split()[0]) for line in text.splitlines() if line.strip()[:1].isdigit()]

    assert steps(hz("verify", path).out) == list(range(61))
    screen, terminal = pty.openpty()
    hz_process("verify", path, "--workers", "1", stdout=terminal)
    shown = os.read(screen, 65536).decode()
    os.close(screen)
    os.close(terminal)
    assert steps(shown) == [*range(10), *range(51, 61)]
    assert "Steps 10 to 50 are left out" in shown and "--json" in shown


def test_a_finite_reach_says_by_when(hz):
    # From 2, the fifth halving is the first below 0.1.
    goal = "reach = { lower = -0.1, upper = 0.1 }"
    assert "in the reach set by step 5." in hz("verify", problem("x / 2", goal)).out
    late = problem("x / 2", f'[[require]]\nname = "a"\nsteps = [8, 15]\n{goal}')
    assert hz("verify", late, "--json").json["details"]["a"]["arrived_by"] == 8


def test_a_list_under_safe_is_noted_as_a_union(hz):
    both = 'safe = [{ where = ["x <= 3"] }, { where = ["x >= 0"] }]'
    assert "[[require]]" in hz("verify", problem("x / 2", both)).err
    assert not hz("verify", problem("x / 2", 'safe = { where = ["x <= 3", "x >= -1"] }')).err

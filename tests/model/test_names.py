"""Names in any alphabet."""

import pytest

from hz_engine import ClosedLoop, InputError, LinearPlant, Network, NonlinearPlant, simulate
from hz_engine import HybridZonotope as HZ

ONE, TWO = "\u1e8b", "x\u0307"  # Both are x with a dot.
IDLE = Network([[[0, 0]]], [[0]])


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("θ", "θ\u0307"),
        ("θ\u0307", "θ\u0308"),
        ("गति", "गत"),
        ("มุม", "ความเร็ว"),
        ("角度", "v\u20d7"),
        # Python takes each of these pairs for one identifier.
        ("\u03c6", "\u03d5"),
        ("\u00b5", "\u03bc"),
        ("x1", "x\u2081"),
    ],
)
def test_two_names_stay_two(a, b):
    rules = {b: f"{b}-{a}_{b}", a: f"{a}+10*{b}"}
    plant = NonlinearPlant([a, b], ["u"], next=rules, let={f"{a}_{b}": f"{a}*{a}"})
    loop = ClosedLoop(plant, IDLE)
    assert simulate(loop, HZ.from_box([3, 2], [3, 2]), 1, 1).states[0, 1].tolist() == [23, -7]
    assert loop.where(f"{a}**2 <= {b}").slack([3, 2]) == -7


@pytest.mark.parametrize(("given", "used"), [(ONE, TWO), (TWO, ONE)])
def test_two_spellings_of_an_accent_are_one_name(given, used):
    let = {f"k{given}": 2}
    plant = NonlinearPlant(["x", given], ["u"], next={"x": "x", used: f"k{used} * {used}"}, let=let)
    loop = ClosedLoop(plant, IDLE, units={used: "m/s"})
    assert simulate(loop, HZ.from_box([3, 2], [3, 2]), 1, 1).states[0, 1].tolist() == [3, 4]
    assert (loop.states, loop.units) == (("x", given), {given: "m/s"})


def test_one_name_cannot_be_given_twice_by_spelling_it_otherwise():
    with pytest.raises(InputError, match="given 2 times"):
        NonlinearPlant([ONE, TWO], ["u"], next=["0", "0"])
    with pytest.raises(InputError, match="given 2 times"):
        ClosedLoop(LinearPlant([[1, 0], [0, 1]], [0, 1]), IDLE, states=[ONE, TWO])
    with pytest.raises(InputError, match="already"):
        NonlinearPlant([ONE], ["u"], next=["0"], let={TWO: 1})
    with pytest.raises(InputError, match="twice"):
        NonlinearPlant([ONE], ["u"], next={ONE: "0", TWO: "1"})


def test_a_name_cannot_start_with_a_mark():
    with pytest.raises(InputError, match="expected letters"):
        NonlinearPlant(["\u0307x"], ["u"], next=["0"])

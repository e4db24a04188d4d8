import numpy as np
import pytest
from matplotlib.figure import Figure

from hz_engine import ClosedLoop, LinearPlant, Network, Polyhedron, Problem
from hz_engine.plotting.panels import Clock, Panel, Run, draw_panels
from hz_engine.plotting.quantities import BandKind, Property, TimedBand
from tests.loops import bare, box
from tests.plotting.canvas import colours_at, pixels

INF = np.inf
RUNS = np.array([[0.0, 1, 2], [1, 2, 3]])
LOOP = ClosedLoop(
    LinearPlant(np.eye(3), np.ones(3)),
    Network([np.zeros((1, 3))], [[0]]),
    states=["x0", "x1", "x2"],
)
BOUNDS = np.array([[-1.0, 0, 1], [2, 3, 4]])


def drawn(panels, clock=None, **words):
    figure = Figure(dpi=80, layout="constrained")
    draw_panels(figure, panels, clock or Clock(2), title="t", bounds="proved", **words)
    return figure


def limits(dim=3, runs=None, **sets):
    """Return each panel's label with its bands, and the number of states that are left out."""
    plant = LinearPlant(np.eye(dim), np.ones(dim))
    loop = ClosedLoop(
        plant, Network([np.zeros((1, dim))], [[0]]), states=[f"x{i}" for i in range(dim)]
    )
    sets = {k: loop.where(v) if isinstance(v, str) else v for k, v in sets.items()}
    asked = Property(Problem(loop, 5, **sets))
    runs = np.linspace(0, 1, 6)[None, :, None] * np.ones(dim) if runs is None else runs
    quantities, missing = asked.quantities(runs)
    return {each.label: asked.bands(each) for each in quantities}, missing


def test_a_limit_on_one_state_forbids_its_values_at_the_checked_steps():
    found, _ = limits(unsafe=Polyhedron.from_halfspaces([[0, -2, 0]], [-6]), steps=(2, 4))
    assert found == {"x1": [TimedBand(BandKind.FORBIDDEN, 3, INF, 2, 4)]}


@pytest.mark.parametrize("form", [lambda Z: Z, bare])
def test_an_obstacle_only_casts_shadows_and_a_state_that_cannot_decide_has_no_panel(form):
    found, _ = limits(unsafe=form(box([2, 0.5, -9], [3, 4, 9])))
    assert list(found) == ["x0", "x1"]
    assert found["x1"] == [(BandKind.SHADOW, pytest.approx(0.5), pytest.approx(4), 0, 5)]


def test_what_no_member_of_the_safe_set_covers_is_forbidden():
    sides = [Polyhedron.from_box([a, -INF, -INF], [b, INF, INF]) for a, b in ((0, 1), (2, INF))]
    found, _ = limits(safe=sides, goal=Polyhedron.from_box([-INF, -INF, 1], [INF, INF, 2]))
    assert [band[1:3] for band in found["x0"]] == [(-INF, 0), (1, 2)]
    assert found["x2"] == [TimedBand(BandKind.GOAL, 1, 2, 5, 5)]


def test_an_inequality_between_states_gets_a_panel():
    found, _ = limits(unsafe="2 * x0 - x2 >= 4")
    assert found == {
        "x0 − 0.5·x2": [TimedBand(BandKind.FORBIDDEN, 2, INF, 0, 5)],
        "x0": [],
        "x2": [],
    }
    found, _ = limits(safe="x0**2 + x1**2 <= 4")
    assert found["x0**2 + x1**2"] == [TimedBand(BandKind.OUTSIDE, 4, INF, 0, 5)]


@pytest.mark.parametrize(
    ("where", "label", "value", "outside"),
    [
        ("cos(x0) >= 0.95", "cos(x0)", np.cos(2), [(-INF, 0.95)]),
        ("-1 ≤ x0 * x1 - 1 <= pi / 2", "x0 * x1 - 1", 5, [(-INF, -1), (np.pi / 2, INF)]),
        ("x0**2 <= x1 - x2", "x0**2 − (x1 - x2)", 6, [(0, INF)]),
        (["x2 <= 9", "(x0**2 if x1 >= 0 else 0) <= 7"], "(x0**2 if x1 >= 0 else 0)", 4, [(7, INF)]),
        (lambda x: x[0] ** 2 - 1, "g(x) of the safe set", 3, [(0, INF)]),
    ],
)
def test_a_panel_shows_the_expression_as_it_was_written(where, label, value, outside):
    asked = Property(Problem(LOOP, 5, safe=LOOP.where(where)))
    quantity = asked.quantities(np.zeros((1, 6, 3)))[0][-1]
    assert (quantity.label, quantity(np.array([2.0, 3, 5]))) == (label, pytest.approx(value))
    assert [band[1:3] for band in asked.bands(quantity)] == outside


def test_a_verdict_cuts_bounds_only_where_it_rules_values_out():
    loose = np.array([[-9.0] * 4, [9.0] * 4])

    def cut(**sets):
        asked = Property(Problem(LOOP, 3, steps=(1, 2), **sets))
        (first,) = asked.states([0])
        bounds = asked.implied(first, loose)
        return bounds.T.tolist(), asked.is_shown({first: bounds})

    wide, narrow = [-9, 9], [-9, 2]
    assert cut(unsafe=LOOP.where("x0 >= 2")) == ([wide, narrow, narrow, wide], True)
    assert cut(goal=LOOP.where("x0 <= 2")) == ([wide, wide, wide, narrow], True)
    assert cut(unsafe=LOOP.where(["x0 >= 2", "x1 >= 0"])) == ([wide] * 4, False)
    assert cut(unsafe=LOOP.where("1 <= x0 <= 2")) == ([wide] * 4, False)
    assert cut(reach=LOOP.where("x0 <= 2"))[0] == [wide] * 4


def test_a_run_ends_at_its_goal_unless_more_is_asked_of_it():
    runs = np.array([0.0, 1, 2, 0, 2])[None, :, None] * np.ones(3)
    sets = {"reach": LOOP.where("x0**3 >= 7")}
    assert np.isfinite(Property(Problem(LOOP, 4, **sets)).ended(runs)[0, :, 0]).sum() == 3
    assert (
        Property(Problem(LOOP, 4, safe=LOOP.where("x0 <= 9"), **sets)).ended(runs) == runs
    ).all()


def test_of_many_states_the_nearest_to_their_limits_are_kept():
    found, missing = limits(20, safe=box([-99] * 20, 30.0 - np.arange(20)))
    assert (list(found), missing) == ([f"x{i}" for i in range(8, 20)], 8)


def test_bounds_and_bands_are_where_their_numbers_say():
    band = TimedBand(BandKind.FORBIDDEN, 5, INF, 1, 2)
    (ax,) = drawn([Panel("x", BOUNDS, RUNS, bands=[band])], Clock(2, dt=0.5)).axes
    inside, outside, forbidden, early = colours_at(
        ax, [[0.3, 0], [0.3, 3.3], [0.7, 5.3], [0.3, 5.3]]
    )
    assert inside[2] > inside[0] + 30 and forbidden[0] > forbidden[2] + 30
    assert np.ptp(outside) < 5 and np.ptp(early) < 5
    assert ax.get_xlabel() == "time"


def test_useless_bounds_and_a_far_band_do_not_shrink_the_runs():
    bounds = np.array([[0, -1e9, -INF], [1, 1e300, INF]])
    figure = drawn(
        [Panel("x", bounds, RUNS, bands=[TimedBand(BandKind.FORBIDDEN, 1e3, INF, 0, 2)])]
    )
    pixels(ax := figure.axes[0])
    assert np.ptp(ax.get_ylim()) < 12
    assert ax.get_title("right") == "unsafe set: above 1000"
    assert "not drawn" in figure.legends[0].get_title().get_text()


def test_bounds_a_few_times_wider_than_the_runs_are_drawn_whole():
    figure = drawn([Panel("x", BOUNDS + np.array([[-4], [4]]), RUNS)])
    low, high = figure.axes[0].get_ylim()
    assert low < -5 and high > 8
    assert not figure.legends[0].get_title().get_text()


@pytest.mark.parametrize("count", [1, 5])
def test_the_legend_hides_nothing_and_labels_are_no_formulas(count):
    run = Run("counterexample", np.array([0, 0.5]), np.array([1.0, 2]))
    bands = [TimedBand(kind, 3, 4, 0, 2) for kind in BandKind]
    figure = drawn([Panel(r"$\no$", BOUNDS, RUNS, run, bands)] * count, notes=["a $_^$ note"])
    pixels(figure.axes[0])
    legend = figure.legends[0].get_window_extent()
    assert len(figure.axes) == count
    assert 0 <= legend.y0 < legend.y1 <= min(ax.get_tightbbox().y0 for ax in figure.axes)
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1

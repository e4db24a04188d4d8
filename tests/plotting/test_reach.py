import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

from hz_engine import HybridZonotope, InputError, Polyhedron
from hz_engine.plotting.files import check_picture_path, picture
from hz_engine.plotting.reach import draw_parts, draw_reach, draw_trajectories
from tests.loops import box, double_integrator
from tests.plotting.canvas import axes, colours_at, painted, pixels, view

REGIONS = {"initial": [box([-3, 0], [-2, 1])], "target": box([-1, 0], [0, 1])}


def corners(lower, upper):
    return np.array(list(itertools.product(*zip(lower, upper, strict=True))), float)


def row(steps):
    return [[corners([2 * t, 0], [2 * t + 1, 1])] for t in range(steps)]


def drawn(pieces_by_step, **keywords):
    ax = axes(layout="constrained")
    draw_reach(ax, pieces_by_step, **{"kind": "backward", "dims": (0, 1), "regions": {}} | keywords)
    return ax


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_steps_target_and_initial_set_have_their_colours():
    ax = drawn([*row(3), []], regions=REGIONS)
    initial, target, *steps = colours_at(ax, [[x, 0.45] for x in (-2.5, -0.5, 0.5, 2.5, 4.5)])
    assert (initial.argmax(), target.argmax()) == (1, 0)
    handles = dict(zip(entries(ax), ax.get_legend().legend_handles, strict=True))
    for t, colour in enumerate(steps, 1):
        *rgb, alpha = handles[f"backward set {t}"].get_facecolor()
        assert colour / 255 == pytest.approx(alpha * np.array(rgb) + 1 - alpha, abs=0.02)
    assert len({tuple(colour) for colour in steps}) == 3
    assert {"initial set", "target set", "backward set 4 (empty)"} < set(handles)


def test_many_steps_get_a_colour_bar():
    ax = drawn([*row(20), [], []], kind="forward")
    assert ax.figure.axes[1].get_ylabel() == "step of the forward set"
    assert entries(ax) == ["empty at steps 21 to 22"]


@pytest.mark.parametrize("radii", [(1, 2, 3), (3, 2, 1)])
def test_nested_sets_all_show(radii):
    ax = drawn([[corners([-r, -r], [r, r])] for r in radii])
    colours = colours_at(ax, [[x, 0.3] for x in (0.5, 1.5, 2.5)])
    assert np.abs(np.diff(colours, axis=0)).sum(axis=1).min() > 100


def test_a_set_smaller_than_a_pixel_shows():
    ax = drawn([*row(1), [corners([7.3, 0.5], [7.3 + 1e-9, 0.5 + 1e-9])]])
    assert painted(ax, [[7.3, 0.5]]) == [True]


def test_pieces_are_projected_and_the_axes_named():
    ax = drawn([[corners([0, 10, 20], [1, 12, 23])]], dims=(2, 0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x2", "x0")
    assert painted(ax, [[20.2, 0.5], [22.8, 0.5], [21.5, 0.1], [21.5, 0.9]]) == [True] * 4
    assert view(ax) == pytest.approx(np.array([[20, 0], [23, 1]]), abs=0.2)


def test_the_legend_and_the_note_are_clear_of_the_axes_and_inside_the_figure():
    trajectory = np.array([[-2.5, 0.5], [2.5, 0.5], [0.5, 0.5], [-0.5, 0.5]])
    ax = drawn(row(8), regions=REGIONS, trajectory=trajectory, title=r"$\no$", note="$_^$ left out")
    pixels(ax)
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0
    assert 0 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1
    assert {text.get_text(): list(text.xy) for text in ax.texts} == {
        str(t): state.tolist() for t, state in enumerate(trajectory)
    }


@pytest.mark.parametrize(
    "unsafe",
    [
        Polyhedron.from_halfspaces([[-1, -1]], [-10]),
        Polyhedron.from_box([5, 5], [np.inf, np.inf]),
        box([5, 5], [1e6, 1e6]),
    ],
)
def test_the_view_reaches_a_vast_region_without_holding_it(unsafe):
    ax = drawn(row(1), regions={"unsafe": [unsafe], "safe": box([-1e6, -1], [1e6, 1e6])})
    assert (np.ptp(view(ax), axis=0) < 10).all()
    inside, outside = colours_at(ax, [[5.4, 5.4], [4.6, 4.6]])
    assert inside[0] > inside[1] + 20 and np.ptp(outside) < 5


def test_one_state_is_drawn_against_the_step():
    pieces = [[corners([t], [t + 1])] for t in (1, 2, 3)]
    ax = drawn(pieces, dims=(0,), trajectory=np.array([[3.9], [2.9], [1.9], [0.9]]))
    assert painted(ax, [[1, 1.2], [3, 3.2], [1, 3.2], [3, 1.2]]) == [True, True, False, False]
    assert ax.lines[0].get_xydata().tolist() == [[3, 3.9], [2, 2.9], [1, 1.9], [0, 0.9]]


@pytest.mark.parametrize(
    "regions",
    [{}, {"goal": HybridZonotope.empty(2)}, {"safe": Polyhedron.from_halfspaces([1, 1], [0])}],
)
@pytest.mark.parametrize("pieces", [[], [[]], [[np.zeros((1, 2))]]])
def test_next_to_nothing_still_gives_a_picture(pieces, regions):
    ax = drawn(pieces, regions=regions, note="a note")
    pixels(ax)
    assert ax.get_legend().get_title().get_text() == "a note"
    assert (view(ax)[0] < 0).all() and (view(ax)[1] > 0).all()


def test_tens_of_thousands_of_pieces_are_one_collection():
    square = corners([0, 0], [1, 1])
    ax = drawn([[square + np.divmod(k, 200) for k in range(30_000)]])
    (collection,) = ax.collections
    assert len(collection.get_paths()) == 30_000


@pytest.mark.parametrize("dims", [(0,), (0, 1)])
def test_runs_that_diverge_are_drawn_while_they_are_numbers(dims):
    states = np.array([[[0, 0], [1, 1], [2, 2]], [[0, 0], [1e308, -np.inf], [np.nan, np.nan]]])
    ax = axes()
    draw_trajectories(ax, states, dims=dims, regions=REGIONS, title="runs")
    assert painted(ax, [[1.5, 1.5]]) == [True]
    assert np.abs(view(ax)).max() < 5
    assert "2 sampled runs" in entries(ax)


@pytest.mark.parametrize(
    ("name", "start"),
    [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF"), ("a.jpg", b"\xff\xd8")],
)
def test_the_extension_chooses_the_format(tmp_path, name, start):
    with picture(tmp_path / name) as ax:
        draw_reach(ax, row(2), kind="forward", dims=(0, 1), regions={}, title="振子 \udcff")
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_failure_leaves_the_old_picture(tmp_path):
    (path := tmp_path / "a.png").write_text("old")
    with pytest.raises(ValueError, match="nonsense"), picture(path) as ax:
        ax.set_title(r"$\nonsense$")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.docx", "expected one of .png"),
        ("no/a.png", "folder does not exist"),
        ("b.png", "a folder"),
    ],
)
def test_a_path_that_cannot_be_written_is_refused(tmp_path, name, message):
    (tmp_path / "b.png").mkdir()
    with pytest.raises(InputError, match=message):
        check_picture_path(tmp_path / name)


def test_a_region_that_takes_too_long_is_left_out_and_named(monkeypatch, tmp_path):
    monkeypatch.setattr("hz_engine.plotting.regions._LEAST_SECONDS", 0.0)
    scattered = HybridZonotope(np.eye(2), np.ones((2, 3)), [0, 0])
    regions = {"unsafe": scattered, "safe": Polyhedron.from_box([-9, -9], [9, 9])}
    with picture(tmp_path / "p.png") as ax:
        note = draw_reach(ax, [], kind="forward", dims=(0, 1), regions=regions, time_limit=0)
    assert (
        note == "the unsafe set is left out: out of time" == ax.get_legend().get_title().get_text()
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["safe set"]


@pytest.mark.parametrize("edges", [False, True])
def test_a_set_shows_its_outline_and_its_hole_and_inner_edges_only_if_asked(edges):
    ring = [corners([i, j], [i + 1 - 1e-9, j + 1]) for i in range(3) for j in range(3)]
    ax = drawn([[*ring[:4], *ring[5:], np.array([[1, 0], [1, 1.0]])]], edges=edges)
    across = colours_at(ax, [[x, 0.4] for x in np.linspace(0.7, 1.3, 200)])
    assert (np.ptp(across, axis=0).max() > 25) == edges
    assert painted(ax, [[1.4, 1.4], [2.4, 1.4]]) == [False, True]


def test_the_domain_is_drawn_and_the_states_are_labelled():
    near = drawn(row(2), regions={"domain": box([-1, 0], [4, 1])}, labels=["a [m]", "$b$"])
    assert (near.get_xlabel(), near.get_ylabel()) == ("a [m]", r"\$b\$")
    assert "domain" in entries(near) and view(near)[0, 0] < -1
    far = drawn(row(2), regions={"domain": box([-99, -99], [99, 99])}, kind="outer backward")
    assert entries(far)[0] == "outer backward set 1"


@pytest.mark.parametrize(("corner", "listed"), [(0, True), (900, False)])
def test_the_legend_lists_only_what_is_in_view(corner, listed):
    ax = drawn(row(2), regions={"safe": box([corner] * 2, [corner + 5] * 2)})
    assert ("safe set" in entries(ax)) == listed


def test_a_nonlinear_set_is_traced():
    disc = double_integrator(states=["a", "b"]).where("a**2 + b**2 <= 1")
    ax = drawn(
        [[corners([-2, -2], [-1.5, 2])], [corners([1.5, 0], [2, 1])]], regions={"unsafe": disc}
    )
    assert painted(ax, [[0.6, 0.6], [0.85, 0.85]]) == [True, False]


def test_a_far_wall_widens_the_view_only_towards_it():
    ax = drawn(row(1), regions={"unsafe": Polyhedron.from_halfspaces([[1, 0]], [-20])})
    assert view(ax)[0, 0] < -20 and np.ptp(view(ax)[:, 1]) < 1.5


def test_a_legend_of_long_labels_stays_on_the_page():
    square = [np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])]
    parts = [
        (kind, f"{kind} starts (over 99.9%)", square) for kind in ("undecided", "safe", "unsafe")
    ]
    ax = Figure(figsize=(7.2, 6), layout="constrained").add_subplot()
    setting = {"dims": (0, 1), "regions": {"safe": box([-9, -9], [9, 9])}, "labels": "xy"}
    draw_parts(ax, parts, title="", notes=[], edges=False, zoom=True, **setting)
    pixels(ax)
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1

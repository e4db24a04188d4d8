import io
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import shapely
from hypothesis import given
from matplotlib.collections import PolyCollection

from hz_engine import HybridZonotope, InputError, LimitError, Polyhedron, TimeLimitError, plot
from hz_engine.testing import hybrid_zonotopes
from tests.loops import bare, box
from tests.plotting.canvas import axes, colours_at, painted, pixels, view

SQUARE, CUBE = box([0, 0], [1, 1]), box([0, 0, 0], [1, 2, 3])


@given(hybrid_zonotopes())
def test_the_polygons_cover_the_set_and_no_more(Z):
    ax = plot(Z, axes())
    filled = [each for each in ax.collections if isinstance(each, PolyCollection)]
    paths = [path for each in filled for path in each.get_paths()]
    drawn = shapely.union_all([shapely.Polygon(path.vertices) for path in paths])
    assert drawn.area == pytest.approx(Z.volume(), abs=1e-7)
    assert all(Z.contains(corner) for corner in shapely.get_coordinates(drawn))


def test_a_hole_stays_open_and_flat_pieces_show():
    ring = box([0, 0], [3, 3]).difference(box([1, 1], [2, 2]))
    Z = ring | HybridZonotope.from_point([5, 1]) | HybridZonotope.from_vertices([[4, 2], [6, 3]])
    points = [[0.5, 1.4], [5, 1], [5, 2.5], [1.5, 1.5], [5, 1.5]]
    assert painted(plot(Z, axes()), points) == [True, True, True, False, False]


def test_units_of_very_different_size_leave_a_polygon_a_polygon():
    assert painted(plot(box([0, 0], [1e6, 1e-6]), axes()), [[2e5, 8e-7]]) == [True]


def test_intervals_lie_along_the_x_axis():
    Z = box([0], [1]) | box([2], [3]) | HybridZonotope.from_point([4])
    points = [[x, 0] for x in (0.5, 1.5, 2.5, 3.5, 4)]
    assert painted(plot(Z, axes()), points) == [True, False, True, False, True]


def test_projections_and_slices_follow_the_order_of_dims():
    assert plot(CUBE, axes(), dims=(2, 0)).dataLim.bounds == pytest.approx((0, 0, 3, 1))
    simplex = HybridZonotope.from_vertices(np.vstack([np.zeros(3), 4 * np.eye(3)]))
    ax = plot(simplex.slice(2, 3), axes(), dims=(0, 1))
    assert ax.dataLim.bounds == pytest.approx((0, 0, 1, 1), abs=1e-6)
    assert painted(ax, [[0.3, 0.3], [0.7, 0.7]]) == [True, False]


def test_a_solid_is_drawn_by_its_faces_and_fits_the_view():
    ax = plot(CUBE + np.full(3, 10), axes("3d"), label="cube")
    plot(HybridZonotope.from_point([12, 12, 12]), ax)
    plot(HybridZonotope.from_vertices([[10, 10, 10], [12, 12, 12]]), ax)
    plot(HybridZonotope.empty(3), ax, label="empty")
    ax.legend()
    pixels(ax)
    faces = [shapely.Polygon(path.vertices) for path in ax.collections[0].get_paths()]
    assert len(faces) == 6 and all(face.is_valid for face in faces)
    low, high = ax.get_zlim()
    assert 9 < low <= 10 and 13 <= high < 14


@pytest.mark.parametrize(
    "empty", [HybridZonotope.empty(2), Polyhedron.from_halfspaces([[1, 1], [-1, -1]], [0, -1])]
)
def test_an_empty_set_has_a_legend_entry_and_changes_nothing_else(empty):
    ax = plot(SQUARE + np.full(2, 5), axes())
    before = pixels(ax)
    assert np.array_equal(pixels(plot(empty, ax, label="nothing")), before)
    assert [text.get_text() for text in ax.legend().get_texts()] == ["nothing"]


def test_an_unbounded_polyhedron_follows_the_view():
    ax = plot(Polyhedron.from_halfspaces([[1, 1]], [100]), axes())
    low, high = view(ax).sum(axis=1)
    assert low < 100 < high
    ax.set(xlim=(-1000, 1000), ylim=(-1000, 1000))
    assert painted(ax, [[-900, 900], [900, -900], [100, 100]]) == [True, True, False]


def test_the_projection_of_a_polyhedron_lets_the_other_coordinates_go_anywhere():
    # Some z has 1000 y ≤ z ≤ 1000 x exactly where y ≤ x.
    wedge = Polyhedron.from_halfspaces([[0, 1000, -1], [-1000, 0, 1]], [0, 0])
    ax = plot(box([-9, -9], [9, 9]), axes(), facecolor="none")
    before = view(ax)
    assert painted(plot(wedge, ax, dims=(0, 1)), [[8, 7], [7, 8]]) == [True, False]
    assert np.array_equal(view(ax), before)


def test_a_bounded_polyhedron_is_fitted_and_a_ray_is_a_line():
    triangle = Polyhedron.from_halfspaces([[-1, 0], [0, -1], [1, 2]], [0, 0, 4])
    ax = plot(triangle, axes())
    assert ax.dataLim.bounds == pytest.approx((0, 0, 4, 2))
    ax = plot(Polyhedron.from_box([1], [np.inf]), plot(box([-3], [-2]) | box([4], [5]), axes()))
    assert painted(ax, [[0, 0], [2, 0]]) == [False, True]


def test_colours_follow_the_cycle_unless_given():
    ax = axes()
    for k, style in enumerate([{}, {"color": "magenta"}, {}, {"fc": "cyan"}]):
        plot(SQUARE + np.array([2 * k, 0]), ax, alpha=1, **style)
    found = colours_at(ax, [[2 * k + 0.5, 0.5] for k in range(4)]) / 255
    expected = [matplotlib.colors.to_rgb(name) for name in ("C0", "magenta", "C1", "cyan")]
    assert found == pytest.approx(np.array(expected), abs=0.01)


@pytest.mark.parametrize("parse_math", [True, False])
@pytest.mark.parametrize("label", ["_hidden", r"$\nonsense$ costs \$5 or $6", "a\x01<b>"])
def test_a_label_is_shown_as_it_stands(label, parse_math):
    with matplotlib.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        ax, file = plot(SQUARE, axes(), label=label), io.BytesIO()
        ax.legend()
        ax.figure.savefig(file, format="svg")
    texts = [text.strip() for text in ElementTree.fromstring(file.getvalue()).itertext()]
    assert label.replace("\x01", r"\x01") in texts


@pytest.mark.parametrize(
    ("Z", "keywords", "error", "message"),
    [
        ([0, 1], {}, InputError, "Z is a list"),
        (box([0] * 4, [1] * 4), {}, InputError, "4 dimensions; choose some"),
        (CUBE, {}, InputError, "ax is 2-D"),
        (SQUARE, {"dims": (0, 2)}, InputError, "entry 2; expected 0 to 1"),
        (SQUARE, {"dims": (1, 1)}, InputError, "different coordinates"),
        (SQUARE, {"colour": "red"}, InputError, "colour"),
        (SQUARE, {"color": "reddish"}, InputError, "reddish"),
        (SQUARE | -SQUARE, {"limit": 1}, LimitError, "limit="),
        (bare(SQUARE | -SQUARE), {"time_limit": 0}, TimeLimitError, "time limit"),
    ],
)
def test_a_refusal_leaves_the_axes_empty(Z, keywords, error, message):
    ax = axes()
    with pytest.raises(error, match=message):
        plot(Z, ax, **keywords)
    assert not ax.has_data()


def test_matplotlib_is_imported_late_and_pyplot_only_without_axes(tmp_path):
    code = """if True:
        import sys
        from hz_engine import HybridZonotope, plot
        from hz_engine.plotting.reach import check_picture_path, picture
        check_picture_path("a.png")
        assert "matplotlib" not in sys.modules
        Z = HybridZonotope.from_box([0, 0], [1, 1])
        with picture("a.png") as ax:
            plot(Z, ax)
        assert "matplotlib.pyplot" not in sys.modules
        sys.modules["matplotlib"].use("agg")
        assert plot(Z) is plot(-Z) is not plot(Z.cartesian_product(Z), dims=(0, 1, 2))
    """
    subprocess.run([sys.executable, "-W", "error", "-c", code], cwd=tmp_path, check=True)


def test_without_edges_overlapping_pieces_are_one_outline():
    square = HybridZonotope.from_box([0, 0], [2, 2])
    (collection,) = plot(square | square + np.ones(2), axes(), edges=False).collections
    (path,) = collection.get_paths()
    assert [path.contains_point(each) for each in ([1.5, 1.5], [2.5, 2.5], [2.5, 0.5])] == [1, 1, 0]

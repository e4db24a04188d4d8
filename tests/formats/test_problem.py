import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from hz_engine import HybridZonotope, InputError, LimitError, load_problem, save_sets, verify
from hz_engine.formats.problem.keys import TABLES
from hz_engine.model.regions import parts

CLEAN = """# It's a "comment" with \\ and [[ in it, ±.
horizon = 3

[plant]
A = [[1, 1], [0, 1]]
B = [[0.5], [1]]

[controller]
network = "nets/u.npz"
saturation = { lower = [-1], upper = [1] }

[sets]
initial = { lower = [1, 0], upper = [2, 1] }
unsafe = { lower = [3, -1], upper = [4, 1] }
"""
SATURATION = "{ lower = [-1], upper = [1] }"
UNSAFE = "{ lower = [3, -1], upper = [4, 1] }"
X = np.random.default_rng(0).uniform(-2, 2, (20, 2))


@pytest.fixture
def load(tmp_path):
    """Load a text beside u.npz, which is x ↦ -x0 - 1.5 x1, and f.npz, which is x ↦ x / 2."""
    (tmp_path / "nets").mkdir()
    for name in ("u", "my réseau"):
        layers = {"W0": [[1, 1.5], [-1, -1.5]], "b0": [0.0, 0], "W1": [[-1.0, 1]], "b1": [0.0]}
        np.savez(tmp_path / "nets" / f"{name}.npz", **layers)
    np.savez(tmp_path / "nets" / "f.npz", W0=np.eye(2) / 2, b0=np.zeros(2))

    def call(text, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return load_problem(tmp_path / "p.toml")

    return call


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


def pushed(x, u):
    return np.stack([x[:, 0] + x[:, 1] + u / 2, x[:, 1] + u], axis=1)


def holds(value, point):
    return any(each.contains(point) for each in parts(value))


def assert_clean(problem):
    assert (problem.horizon, problem.steps) == (3, (0, 3))
    np.testing.assert_allclose(problem.system.step(X), pushed(X, np.clip(X @ [-1, -1.5], -1, 1)))
    np.testing.assert_allclose(problem.initial.bounding_box(), [[1, 0], [2, 1]])
    np.testing.assert_allclose(problem.unsafe.bounding_box(), [[3, -1], [4, 1]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, end):
    assert_clean(load(changed("\n", end), encoding))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"nets/u.npz"', r'"nets\u.npz"'),
        ('"nets/u.npz"', r'".\nets\u.npz"  # a "path"'),
        ('"nets/u.npz"', r'"nets\\u.npz"'),
        ('"nets/u.npz"', r"'nets\u.npz'"),
        ('"nets/u.npz"', r'".\nets\my réseau.npz"'),
        ('"nets/u.npz"', r'"nets/my r\u00e9seau.npz"'),
        ('"nets/u.npz"', unicodedata.normalize("NFD", '"nets/my réseau.npz"')),
        ("[[0.5], [1]]", "[0.5, 1]"),
        (SATURATION, "1"),
        (SATURATION, "[-1, 1]"),
        (SATURATION, "{ upper = 1, lower = -1 }"),
        ("horizon = 3", "horizon\u00a0= 3.0"),
        ("[3, -1]", "[3, \u22121]"),
        ("unsafe =", "target ="),
        (UNSAFE, f"[{UNSAFE}]"),
        (UNSAFE, "{ vertices = [[3, -1], [4, -1], [3, 1], [4, 1]] }"),
        (UNSAFE, "{ H = [[2, 0], [-1, 0], [0, 1], [0, -3]], h = [8, -3, 1, 3] }"),
        (f"unsafe = {UNSAFE}", "[[sets.unsafe]]\nlower = [3, -1]\nupper = [4, 1]"),
    ],
)
def test_other_spellings_of_the_same_problem(load, old, new):
    assert_clean(load(changed(old, new)))


def test_a_code_page_in_a_path_is_not_guessed(load):
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load(changed("u.npz", "my réseau.npz"), "cp1252")


def test_everything_between_the_network_and_the_plant(load):
    extras = "{ upper = 2 }\nC = [[0, 1], [2, 0]]\nd = [1, 0]\nscale = 3\nshift = [0.5]\n"
    text = changed(SATURATION, extras + "noise = { lower = -0.1, upper = 0.2 }")
    system = load(
        text.replace("B =", "c = [1, 2]\nE = [0, 2]\nnoise.vertices = [0, 1]\nB =")
    ).system
    u = np.minimum(3 * (-(X[:, 1] + 1) - 3 * X[:, 0]) + 0.5, 2)
    np.testing.assert_allclose(system.step(X, [0.25]), pushed(X, u) + np.array([1, 2.5]))
    np.testing.assert_allclose(system.process_noise.bounding_box(), [[0], [1]], atol=1e-9)
    np.testing.assert_allclose(system.sensor_noise.bounding_box(), [[-0.1, -0.1], [0.2, 0.2]])


def test_continuous_time(load):
    continuous = "A = [[0, 1], [0, 0]]\nB = [0, 1]\ndt = 1"
    problem = load(changed("A = [[1, 1], [0, 1]]\nB = [[0.5], [1]]", continuous))
    assert_clean(problem)
    assert "sample instants" in verify(problem).covers


def test_learned_dynamics_with_a_safe_set_a_goal_and_steps(load):
    text = """horizon = 3
    steps = [1, 2]
    plant.network = "nets/f.npz"
    [sets]
    initial = { lower = 4, upper = 8 }
    safe = { lower = [0.9, -inf], upper = 4.1 }
    goal = { H = [1, 1], h = 2.1 }
    """
    assert verify(load(text)).verdict == "safe"
    for old, new, violated in (("[1, 2]", "[1, 3]", "safe"), ("2.1", "1.9", "goal")):
        found = verify(load(text.replace(old, new))).counterexample
        assert (found.violates, found.step) == (violated, 3)


def test_a_union_of_every_form(load, tmp_path):
    boxes = {name: HybridZonotope.from_box([k, k], [k + 1, k + 1]) for k, name in enumerate("ab")}
    save_sets(tmp_path / "nets" / "sets.npz", boxes)
    union = r"""[
        { file = ".\nets\sets.npz", name = "b" },
        { lower = [10, -inf], upper = inf },
        { lower = -3, upper = -1, H = [1, -1], h = 0 },
    ]"""
    unsafe = load(changed(UNSAFE, union)).unsafe
    assert all(holds(unsafe, point) for point in ([1.5, 1.5], [11, -1e9], [-2.5, -2]))
    assert not any(holds(unsafe, point) for point in ([0.5, 0.5], [9, 0], [-2, -2.5]))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("horizon", "horizn", "`horizn` at the top of the file; did you mean `horizon`?"),
        ("horizon = 3", "", "the file needs the key `horizon`"),
        ("[sets]", "[set]", "did you mean `sets`?"),
        ("[sets]", "[sets]\nsteps = [1, 2]", "in [sets]; it belongs at the top of the file"),
        ("[sets]\n", "", "`initial` in [controller]; it belongs in [sets]"),
        ("B =", "saturaton = 1\nB =", "did you mean `saturation`, which belongs in [controller]?"),
        ("B =", "b =", "did you mean `B`?"),
        ("B =", "process_noise = 1\nB =", "did you mean `noise`?"),
        ("initial", "init", "did you mean `initial`?"),
        ("initial", "qqq", "expected one of domain, initial"),
        ("lower = [3", "lowr = [3", "`lowr` in sets.unsafe; did you mean `lower`?"),
        ("upper = [1] }", "max = [1] }", "in controller.saturation; did you mean `upper`?"),
        ("horizon = 3", "horizon = true", "horizon is true; expected a whole number"),
        ("horizon = 3", "horizon = 2.5", "horizon is 2.5"),
        ("horizon = 3", "horizon = 3\nsteps = 2", "expected a pair [first, last]"),
        ("horizon = 3", "horizon = 3\nsteps = [1, 4]", "last ≤ horizon"),
        ("horizon = 3", "horizon = 3\nhorizon = 4", "line 3 is not valid TOML (this key is given"),
        ("[[0.5], [1]]", "[0.5, true]", "[plant]: B holds true"),
        ("[[0.5], [1]]", '["0.5", 1]', 'B holds the text "0.5"'),
        ("[[0.5], [1]]", "[0.5, nan]", "B contains NaN"),
        ("[[0.5], [1]]", "[0.5, 1, 2]", "B has 3 rows; expected 2"),
        ("[[0.5], [1]]", "[[0.5], [1, 2]]", "rows of equal length"),
        ("[[0.5], [1]]", "[[1, 0], [0, 1]]", "has 1 outputs; B has 2 columns"),
        ("[[0.5], [1]]", "[.5, 1]", "a digit on each side"),
        ("[[0.5], [1]]", "[0.5; 1]", "rows with commas"),
        ("[[0.5], [1]]", "[1/2, 1]", "no arithmetic"),
        ("[[0.5], [1]]", "[]", "an empty list"),
        ("[[0.5], [1]]", f"[1, {'9' * 5000}]", "too many digits"),
        ("B =", "E = [1, 1]\nB =", "`E` but no `noise`"),
        ("B =", "dt = 0\nB =", "dt is 0"),
        ("B =", "network = 'nets/f.npz'\nB =", "both `network` and `A`"),
        ("B =", "noise = { lower = 0, upper = inf }\nB =", "plant.noise: "),
        ("A = [[1, 1], [0, 1]]\nB = [[0.5], [1]]", "network = 'nets/f.npz'", "takes no controller"),
        ("u.npz", "v.npz", "v.npz: no such file"),
        ('"nets/u.npz"', "nets/u.npz", "a path goes in quotes"),
        ('"nets/u.npz"', "“nets/u.npz”", "straight quotes"),
        ('"nets/u.npz"', "3", "controller.network is 3; expected a path"),
        (SATURATION, "-1", "saturation is -1"),
        (SATURATION, "{ lower = 2, upper = 1 }", "saturation: lower is above upper"),
        (UNSAFE, "{ lower = [5, 0], upper = [4, 1] }", "sets.unsafe: lower is above upper"),
        (UNSAFE, "{ lower = [5], upper = [6] }", "sets.unsafe: lower has 1 entries; expected 2"),
        (UNSAFE, "{ lower = [5, 0] }", "sets.unsafe needs the key `upper`"),
        (UNSAFE, "{ lower = 0,\nupper = 1 }", "must stay on one line"),
        (UNSAFE, "{ lower = 0, upper = Inf }", "infinity is written inf"),
        (UNSAFE, "{ lower = 0, upper = 1, vertices = [1, 2] }", "mixes `vertices` with `lower`"),
        (UNSAFE, "{ name = 'P1' }", "needs the key `file`"),
        (UNSAFE, "[[3, 4], [-1, 1]]", "a list that holds no set"),
        (UNSAFE, f"[{UNSAFE}, {{}}]", "sets.unsafe[1] is empty"),
        (UNSAFE, f"{UNSAFE}\ntarget = {UNSAFE}", "both `unsafe` and `target`"),
        ("upper = [2, 1]", "upper = [inf, 1]", "initial: "),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_in_one_line(load, old, new, words):
    with pytest.raises(InputError, match=rf"\A.*p\.toml: .*{re.escape(words)}.*\Z"):
        load(changed(old, new))


def test_a_pair_of_limits_for_two_outputs_is_ambiguous(load):
    text = changed("u.npz", "f.npz").replace("[[0.5], [1]]", "[[1, 0], [0, 1]]")
    with pytest.raises(InputError, match="not clear"):
        load(text.replace(SATURATION, "[1, 2]"))
    limits = load(text.replace(SATURATION, "[-1, 2]")).system.controller.saturation
    np.testing.assert_array_equal(limits, [[-1, -1], [2, 2]])


@pytest.mark.parametrize(
    "line",
    ["horizon = 1000000000", "horizon = " + "[" * 100_000, "a." * 100_000 + "a = 1"],
    ids=["horizon", "brackets", "dots"],
)
def test_limits(load, line):
    with pytest.raises(LimitError, match="the limit is"):
        load(changed("horizon = 3", line))


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(CLEAN)), st.integers(0, 400), st.text("[]{}\"'\\=.,-e1 \n#", max_size=3))
def test_damage_is_refused_or_harmless(load, start, length, filler):
    try:
        problem = load(CLEAN[:start] + filler + CLEAN[start + length :])
    except InputError as error:
        assert "p.toml: " in str(error)
    else:
        assert problem.system.step(X).shape == X.shape


def test_the_manual_has_every_key_and_its_problems_load(load, tmp_path):
    page = (Path(__file__).parents[2] / "docs/reference/problem-file.md").read_text(
        encoding="utf-8"
    )
    for keys in TABLES.values():
        assert [key for key in keys if not re.search(rf"`\[*{key}\]*`", page)] == []
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert blocks
    for block in blocks:
        text = block.replace("controller.onnx", "nets/u.npz").replace("model.onnx", "nets/f.npz")
        assert verify(load(text)).verdict in ("safe", "unsafe")


STORED = {
    "A": [[0, 1], [-0.5, 0]],
    "B": [0.5, 1],
    "c": [0.1, 0.2],
    "E": [1, 3],
    "dt": 0.25,
    "C": [[1, 2], [0, 1]],
    "d": [0.5, -0.5],
    "scale": 2,
    "shift": 0.1,
    "saturation": [-1, 2],
    "vertices": [[0, 0], [1, 0], [0, 1]],
    "H": [1, 1],
    "h": 5,
    "lower": [3, -np.inf],
    "upper": 4,
}


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".npy", ".csv"])
def test_every_matrix_may_come_from_a_file(load, tmp_path, suffix):
    savemat(tmp_path / "all.mat", STORED)
    np.savez(tmp_path / "all.npz", **STORED)
    for k, value in enumerate(STORED.values()):
        np.save(tmp_path / f"{k}.npy", value)
        np.savetxt(tmp_path / f"{k}.csv", np.atleast_1d(value), delimiter=",")
    stored = {
        key: f'{{ file = "{k if suffix in (".npy", ".csv") else "all"}{suffix}" }}'
        for k, key in enumerate(STORED)
    }

    def problem(values):
        lines = [f"{key} = {value}\n" for key, value in values.items()]
        return load(
            f"horizon = 1\n[plant]\nnoise = {{ lower = 0, upper = 1 }}\n{''.join(lines[:5])}"
            f'[controller]\nnetwork = "nets/u.npz"\n{"".join(lines[5:10])}'
            f"[sets.initial]\n{lines[10]}[sets.unsafe]\n{''.join(lines[11:])}"
        )

    typed, read = problem(STORED), problem(stored)
    assert read.system.step(X, [1]).tolist() == typed.system.step(X, [1]).tolist()
    inside = [holds(read.unsafe, x) for x in ([3, -99], [4, 1], [4, 1.1], [2.9, 0], [4.1, 0])]
    assert inside == [True, True, False, False, False]
    assert [holds(read.initial, x) for x in ([0.4, 0.5], [0.6, 0.5])] == [True, False]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("Speed [m/s],x [m]\n1,0\n1,1\n", "the columns are 'Speed"),
        ("speed,0,1\nx,1,1\n", "the rows are 'speed', 'x'.*expected 'x', 'speed'"),
    ],
)
def test_a_table_in_another_order_than_the_states_is_refused(load, tmp_path, table, message):
    text = changed("[[1, 1], [0, 1]]", '{ file = "A.csv" }\nstates = ["x", "speed"]')
    (tmp_path / "A.csv").write_text(",x,speed\nx,1,1\nspeed,0,1\n")
    assert load(text).system.plant.A.tolist() == [[1, 1], [0, 1]]
    (tmp_path / "A.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ('{ file = "m.mat", name = "N" }', r"A: the matrix in .*m\.mat contains NaN"),
        ('{ file = "m.mat", name = "F" }', "contains an infinite value"),
        ('{ file = "m.mat" }', "no variable 'A'; the file holds 'N', 'F'"),
        ('{ file = "no.csv" }', r"no\.csv: no such file"),
        ('{ file = "m.mat", nme = "N" }', "did you mean `name`"),
        ('{ name = "N" }', "needs the key `file`"),
        ('"m.mat"', r'write \{ file = "m\.mat" \}'),
        ("[[1, 1], [0, 1]]\nD = 0", "feedthrough"),
        ("[[1, 1], [0, 1]]\nC = 1", r"it belongs in \[controller\]"),
        ('[[1, 1], [0, 1]]\nvariable = "W"', "`variable` but no `network`"),
    ],
)
def test_a_wrong_plant_is_named(load, tmp_path, value, message):
    savemat(tmp_path / "m.mat", {"N": np.nan, "F": np.inf})
    with pytest.raises(InputError, match=message):
        load(changed("[[1, 1], [0, 1]]", value))


def test_the_choice_of_a_network_and_of_its_outputs(load, tmp_path):
    np.savez(tmp_path / "two.npz", a_W0=[[1, 2]], a_b0=[0], f_W0=np.eye(2), f_b0=[1, 2])
    text = changed('"nets/u.npz"', '"two.npz"\nvariable = "a"\noutputs = [0]')
    network = load(text).system.controller.network
    assert network([1, 1]).tolist() == [3]
    assert "'f_W0'" in network.notes[0]
    learned = load('horizon = 1\n[plant]\nnetwork = "two.npz"\nvariable = "f"')
    assert learned.system.step([1, 1]).tolist() == [2, 3]
    with pytest.raises(InputError, match=r"controller\.network: .*outputs has 1"):
        load(text.replace("outputs = [0]", "outputs = [1]"))


def test_the_numbers_of_the_columns_are_neither_a_vertex_nor_a_face(load, tmp_path):
    (tmp_path / "M.csv").write_text("0,1\n2,0\n3,1\n")
    (tmp_path / "h.csv").write_text("0\n4\n5\n")
    for unsafe in (
        '{ vertices = { file = "M.csv" } }',
        '{ H = { file = "M.csv" }, h = { file = "h.csv" } }',
    ):
        with pytest.raises(InputError, match=r"M\.csv: line 1 may be the numbers of the columns"):
            load(changed(UNSAFE, unsafe))
    faces = load(changed(UNSAFE, '{ H = { file = "M.csv" }, h = [0, 4, 5] }')).unsafe
    assert holds(faces, [0, -1]) and not holds(faces, [0, 1])


def test_a_key_of_another_alphabet_needs_its_quotes(load):
    with pytest.raises(InputError, match="goes in quotes"):
        load(changed("[plant]", "[plant]\nlet = { θ\u0307 = 1 }"))

"""Whole problems, each run in a fresh process."""

import importlib.util
import json
import re
import tomllib
from statistics import median

import numpy as np
import pytest

from benchmarks import processes
from benchmarks.models import EXAMPLES, he_network

ALONE = "--method", "milp", "--backend", "highs"
#: Searches with many branches: states, width, steps, noise and wall.
LEARNED = {"16-states": (16, 32, 1, 0, 4.05), "8-states-noisy": (8, 16, 2, 0.05, 1.14)}


def bundled(*, linear):
    paths = sorted(EXAMPLES.glob("*/*.toml"))
    plants = [tomllib.loads(path.read_text(encoding="utf-8"))["plant"] for path in paths]
    kinds = [bool(plant.keys() & {"A", "network"}) for plant in plants]
    return [path for path, kind in zip(paths, kinds, strict=True) if kind == linear]


def pytest_generate_tests(metafunc):
    """An argument that is named after an option takes each of its problems."""
    one = [EXAMPLES / "double-integrator/double-integrator.toml"]
    defaults = {"problems": bundled(linear=True), "nonlinear": bundled(linear=False)}
    folders = {
        "problems",
        "scale",
        "nonlinear",
        "forever",
        "regions",
        "loops",
        "ranges",
        "episodes",
    }
    for name in (folders | {"parallel"}) & {*metafunc.fixturenames}:
        given = metafunc.config.getoption(name)
        if name == "parallel":
            paths = [*LEARNED, *(given or ())]
        else:
            paths = defaults.get(name, one) if given is None else sorted(given.glob("*.toml"))
        metafunc.parametrize(name, paths, ids=[getattr(path, "stem", path) for path in paths])


def measure(record, path, rounds, *options, **settings):
    record.repeat(lambda: processes.verify(path, *options, **settings), rounds)
    assert not record.facts["wrong"]


def compare(record, path, rounds, *options, limit):
    record.compared(lambda it: processes.verify(path, *options, limit=limit, checkout=it), rounds)
    assert not record.facts["wrong"]


def test_auto(record, problems, limit):
    compare(record, problems, 3, limit=limit)
    if EXAMPLES in problems.parents:
        safe = problems.stem == "double-integrator"
        assert record.facts["verdict"] == "safe" if safe else record.facts["verdict"] != "unknown"


@pytest.mark.full
def test_numpy(record, problems, limit, monkeypatch):
    monkeypatch.setenv("HZ_COMPILED", "never")
    measure(record, problems, 3, limit=limit)


@pytest.mark.full
def test_paper(record, problems, baseline_limit):
    measure(record, problems, 1, "--method", "paper", "--backend", "highs", limit=baseline_limit)


@pytest.mark.full
def test_marabou(record, problems, baseline_limit):
    if importlib.util.find_spec("maraboupy") is None:
        pytest.skip("maraboupy is not installed")

    def work():
        peer = "benchmarks.peers.marabou"
        output, facts = processes.run(peer, problems, baseline_limit, limit=baseline_limit)
        return processes.judged(problems, json.loads(output)) | facts

    record.repeat(work, 1)
    assert record.facts["seconds"] > 0 or record.facts["verdict"] == "unsafe"


@pytest.mark.full
def test_scale(record, scale, limit):
    compare(record, scale, 1, limit=limit)


@pytest.mark.full
def test_scale_alone(record, scale, baseline_limit):
    measure(record, scale, 1, *ALONE, limit=baseline_limit)


@pytest.mark.full
def test_nonlinear(record, nonlinear, limit):
    known = processes.expected(nonlinear)
    published = known.get("published_seconds", {}).get("best_competitor")
    compare(record, nonlinear, 1, "--workers", 2, limit=limit)
    record.facts["published"] = published


@pytest.mark.full
def test_fifth_backward_set(record, nonlinear, limit):
    def bounded(checkout):
        script = processes.ROOT / "benchmarks" / "backward.py"
        output, facts = processes.run(script, nonlinear, limit, limit=limit, checkout=checkout)
        return json.loads(output) | facts

    record.compared(bounded, 1, problem=nonlinear.stem)
    assert not record.facts["wrong"]


@pytest.mark.full
def test_loops(record, loops, limit):
    measure(record, loops, 1, limit=limit)


@pytest.mark.full
def test_ranges(record, ranges, limit):
    compare(record, ranges, 1, limit=limit)
    record.facts["published"] = (processes.expected(ranges).get("published") or {}).get("seconds")


@pytest.mark.full
def test_episodes(record, episodes, limit):
    compare(record, episodes, 1, limit=limit)


@pytest.mark.full
def test_forever(record, forever, limit, tmp_path):
    if EXAMPLES in forever.parents:
        text = re.sub(r"(?m)^horizon = .*", "horizon = inf", forever.read_text(encoding="utf-8"))
        network = forever.with_suffix(".onnx")
        (tmp_path / network.name).write_bytes(network.read_bytes())
        (forever := tmp_path / forever.name).write_text(text, encoding="utf-8")
    compare(record, forever, 1, limit=limit)


def test_regions(record, regions, limit):
    def divided():
        arguments = "starts", regions, "--json", "--time-limit", limit
        output, facts = processes.run("hz_engine", *arguments, limit=limit)
        names = "safe_share", "unsafe_share", "seconds"
        return {name: json.loads(output)[name] for name in names} | facts

    record.repeat(divided, 1, problem=regions.stem)
    if processes.expected(regions).get("verdict") == "safe":
        assert not record.facts["unsafe_share"]


def learned(folder, name, states, width, steps, noise, wall):
    """Write seeded learned dynamics, whose first state must stay below a wall at the last step."""
    network = he_network([states, width, width, states])
    weights = {f"W{k}": W for k, W in enumerate(network.weights)}
    biases = {f"b{k}": b for k, b in enumerate(network.biases)}
    np.savez(folder / "plant.npz", **weights, **biases)
    lines = [
        f"horizon = {steps}",
        f"steps = [{steps}, {steps}]",
        "[plant]",
        'network = "plant.npz"',
    ]
    lines += [f"noise = {{ lower = {-noise}, upper = {noise} }}"] * bool(noise)
    lines += ["[sets]", f"initial = {{ lower = {[-1] * states}, upper = {[1] * states} }}"]
    lines += [f"unsafe = {{ H = [{[-1] + [0] * (states - 1)}], h = [{-wall}] }}"]
    (path := folder / f"{name}.toml").write_text("\n".join(lines), encoding="utf-8")
    return path


@pytest.mark.full
def test_workers(record, parallel, limit, tmp_path):
    path = learned(tmp_path, parallel, *LEARNED[parallel]) if parallel in LEARNED else parallel

    def work():
        runs = [processes.verify(path, "--workers", n, limit=limit) for n in (1, 2) * 5]
        verdicts = {run["verdict"] for run in runs}
        assert verdicts in ({"safe"}, {"unsafe"}), "all must finish within --limit"
        one, two = (median(run["seconds"] for run in runs[k::2]) for k in (0, 1))
        return runs[0] | {"seconds": one, "shared": two}

    record.repeat(work, 1)
    assert not record.facts["wrong"]


@pytest.mark.full
def test_pieces(record, request, limit):
    folder = request.config.getoption("problems")
    if folder is None or not (path := folder / "pendulum.toml").exists():
        pytest.skip("--problems has no pendulum.toml")

    def work():
        output, facts = processes.run("hz_engine", "reach", path, "--pieces", "--json", limit=limit)
        steps = json.loads(output)["steps"]
        return {"pieces": [step["pieces"] for step in steps], **facts}

    record.repeat(work, 3)
    assert record.facts["pieces"][:5] == [3, 7, 15, 25, 31]


@pytest.mark.full
def test_compile(record, limit, monkeypatch, tmp_path):
    monkeypatch.setenv("HZ_CACHE", str(tmp_path))
    record.repeat(lambda: processes.run("hz_engine", "compile", limit=limit)[1], 1)
    assert list(tmp_path.iterdir())


@pytest.mark.full
def test_help(record, limit):
    def work(checkout):
        output, facts = processes.run("hz_engine", "--help", limit=limit, checkout=checkout)
        assert "verify" in output
        return facts | {"answer": "help", "seconds": facts["process_seconds"]}

    record.compared(work, 9, problem="--help")

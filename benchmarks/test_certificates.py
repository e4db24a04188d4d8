"""Writing and checking the certificate of each instance that is not known to be violated."""

import csv
import json

import pytest

from benchmarks import processes
from benchmarks.models import EXAMPLES


def instances(config):
    for folder in filter(None, map(config.getoption, ("problems", "scale", "forever"))):
        for path in sorted(folder.glob("*.toml")):
            if processes.expected(path).get("verdict") != "unsafe":
                yield pytest.param(("verify", path), id=f"{folder.name}/{path.stem}")
    if (folder := config.getoption("vnnlib")) is not None:
        for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
            if row["verdict"] == "unsat":
                files = folder / row["onnx"], folder / row["vnnlib"]
                yield pytest.param(("vnnlib", *files), id=" ".join(each.stem for each in files))


def pytest_generate_tests(metafunc):
    example = "verify", EXAMPLES / "double-integrator/double-integrator.toml"
    chosen = [*instances(metafunc.config)] or [pytest.param(example, id="double-integrator")]
    metafunc.parametrize("instance", chosen)


def test_certificate(record, request, instance, limit, tmp_path):
    (command, *files), proof = instance, tmp_path / "proof"

    def work():
        options = "--json", "--time-limit", limit, "--certificate", proof
        output, written = processes.run("hz_engine", command, *files, *options, limit=2 * limit)
        facts = {"limit": limit, "certified": json.loads(output)["certified"]}
        if not facts["certified"]:
            return facts
        output, checked = processes.run("hz_check", *files, proof, limit=limit)
        assert output.startswith("proved")
        return facts | {
            "writing": written["process_seconds"],
            "checking": checked["process_seconds"],
            "kilobytes": proof.stat().st_size / 1e3,
        }

    record.repeat(work, 1, problem=request.node.callspec.id)
    assert record.facts["certified"] or EXAMPLES not in files[0].parents

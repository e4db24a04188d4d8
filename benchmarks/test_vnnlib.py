"""VNN-LIB instances, listed as `onnx,vnnlib,verdict` in the expected.csv of `--vnnlib FOLDER`."""

import csv

import pytest

from benchmarks import processes

#: VNN-COMP 2021's limit for ACAS Xu.
TIME_LIMIT = 116


def pytest_generate_tests(metafunc):
    folder = metafunc.config.getoption("vnnlib")
    lines = (folder / "expected.csv").read_text().splitlines() if folder else []
    rows = [row | {"folder": folder.resolve()} for row in csv.DictReader(lines)]
    metafunc.parametrize("row", rows, ids=[f"{row['onnx']}-{row['vnnlib']}" for row in rows])


@pytest.mark.full
def test_instance(record, row):
    files = [row["folder"] / row[name] for name in ("onnx", "vnnlib")]

    def work():
        output, facts = processes.run("hz_engine", "vnnlib", *files, "--time-limit", TIME_LIMIT)
        return {"verdict": output.split()[0], **facts}

    record.repeat(work, 1, network=row["onnx"], property=row["vnnlib"].removesuffix(".vnnlib"))
    assert record.facts["verdict"] in (row["verdict"], "timeout", "unknown")

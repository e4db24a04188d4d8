"""VNN-LIB instances, listed as `onnx,vnnlib,verdict` in the expected.csv of a folder."""

import csv
from pathlib import Path

import pytest

from benchmarks import processes

pytestmark = pytest.mark.full


def pytest_generate_tests(metafunc):
    (name,) = {"vnnlib", "vnncomp"} & {*metafunc.fixturenames}
    folder = metafunc.config.getoption(name)
    lines = (folder / "expected.csv").read_text().splitlines() if folder else []
    rows = [row | {"folder": folder} for row in csv.DictReader(lines)]
    metafunc.parametrize(name, rows, ids=[f"{row['onnx']}-{row['vnnlib']}" for row in rows])


def measure(record, row, limit):
    script = Path(__file__).with_name("instance.py")
    arguments = [row["folder"] / row["onnx"], row["folder"] / row["vnnlib"], limit]

    def work(checkout):
        output, facts = processes.run(script, *arguments, limit=limit, checkout=checkout)
        verdict, seconds = output.split()
        wrong = verdict not in (row["verdict"], "timeout", "unknown")
        return {"verdict": verdict, "wrong": wrong, **facts, "seconds": float(seconds)}

    network, name = row["onnx"].removesuffix(".onnx"), row["vnnlib"].partition(".vnnlib")[0]
    record.compared(work, 1, network=network, property=name, problem=f"{network} {name}")
    assert not record.facts["wrong"]


def test_acas(record, vnnlib, limit):
    measure(record, vnnlib, limit)


def test_vnncomp(record, vnncomp, limit):
    measure(record, vnncomp, limit)

"""Marabou on a problem file: the loop unrolled into one ReLU network, and one query a step.

Run as `python -m benchmarks.peers.marabou PROBLEM SECONDS`. Only its solve time is counted, and
it gets the tightest offsets that are cheap to prove for carrying states through ReLU layers.
"""

import json
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from hz_engine import Problem, load_problem
from hz_engine.analyses.question import Question
from hz_engine.deadline import Deadline
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.numerics.arrays import Floats
from hz_engine.search.envelopes import envelopes
from hz_engine.sets.pieces.leaves import Budget

Layer = tuple[Floats, Floats]


def unrolled(problem: Problem, steps: int) -> list[Layer]:
    """Return affine layers, with a ReLU between each two, that map a start to a later state."""
    (query,) = Question.of(Approximation(problem, Side.OUTER, Budget(None, Deadline()))).queries
    dim = problem.system.dim
    layers: list[Layer] = []
    W, b = np.eye(dim), np.zeros(dim)
    for _, enclosure in zip(range(steps), envelopes(query, Deadline()), strict=False):
        for stage in query.steps[1].circuit.stages:
            W, b = stage.W @ W, stage.W @ b + stage.b
            (lower,), _ = enclosure.apply(stage)
            if not stage.bends:
                continue
            # clip(z) = floor + ReLU(z − floor) − ReLU(z − cap). A carried value gets a low floor.
            floor = np.where(
                np.isfinite(stage.activation.lower), stage.activation.lower, np.floor(lower) - 1
            )
            capped = np.isfinite(stage.activation.upper)
            layers.append(
                (
                    np.vstack([W, W[capped]]),
                    np.append(b - floor, (b - stage.activation.upper)[capped]),
                )
            )
            W, b = np.hstack([np.eye(b.size), -np.eye(b.size)[:, capped]]), floor
    return [*layers, (W, b)]


def write_onnx(layers: list[Layer], path: Path) -> None:
    nodes, tensors, name = [], [], "x"
    for k, (W, b) in enumerate(layers):
        if k:
            nodes.append(helper.make_node("Relu", [name], [name := f"relu{k}"]))
        tensors += [numpy_helper.from_array(W, f"W{k}"), numpy_helper.from_array(b, f"b{k}")]
        nodes.append(
            helper.make_node("Gemm", [name, f"W{k}", f"b{k}"], [name := f"z{k}"], transB=1)
        )
    shape = [1, layers[-1][1].size]
    x, y = ([helper.make_tensor_value_info(n, onnx.TensorProto.DOUBLE, shape)] for n in ("x", name))
    onnx.save(helper.make_model(helper.make_graph(nodes, "loop", x, y, tensors)), path)


def _solve(path: Path, boxes: list[tuple[Floats, Floats]], pipe: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with warnings.catch_warnings(action="ignore"):
        from maraboupy import Marabou, MarabouCore
    network = Marabou.read_onnx(str(path))
    for variables, (lower, upper) in zip(
        (network.inputVars, network.outputVars), boxes, strict=True
    ):
        for variable, low, high in zip(variables[0].ravel(), lower, upper, strict=True):
            network.setLowerBound(variable, low)
            network.setUpperBound(variable, high)
    query, options = network.getInputQuery(), Marabou.createOptions(verbosity=0)
    pipe.send("ready")
    started = time.perf_counter()
    answer = MarabouCore.solve(query, options, "")[0]
    pipe.send((answer, time.perf_counter() - started))


def verdict(problem: Problem, time_limit: float) -> tuple[str, float]:
    """Each query runs in a child, since Marabou's own time limit is not kept in preprocessing."""
    boxes, spent = [problem.initial.bounding_box(), problem.unsafe.bounding_box()], 0.0
    if not (problem.initial & problem.unsafe).is_empty():
        return "unsafe", spent
    with tempfile.TemporaryDirectory() as folder:
        for steps in range(1, problem.horizon + 1):
            write_onnx(unrolled(problem, steps), path := Path(folder) / "loop.onnx")
            ours, theirs = multiprocessing.Pipe()
            child = multiprocessing.Process(target=_solve, args=(path, boxes, theirs))
            child.start()
            theirs.close()
            ours.recv()  # A failure to load the model is this script's, and no result of Marabou's.
            try:
                finished = ours.poll(max(time_limit - spent, 0))
                answer, seconds = ours.recv() if finished else ("timeout", time_limit - spent)
            except EOFError:
                answer, seconds = "crash", 0.0
            child.kill()
            child.join()
            spent += seconds
            if answer != "unsat":
                return "unsafe" if answer == "sat" else "unknown", spent
    return "safe", spent


if __name__ == "__main__":
    found = verdict(load_problem(sys.argv[1]), float(sys.argv[2]))
    print(json.dumps(dict(zip(("verdict", "seconds"), found, strict=True))))

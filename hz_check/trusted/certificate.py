"""Reading a certificate. docs/reference/certificates.md specifies the format."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from hz_check.trusted.claim import UnreadableError
from hz_check.trusted.files import content, numbers, reading, table, whole

HEADER = {"format": "hz-certificate", "version": 1, "kernel": "piecewise-linear"}
#: The most that a certificate may unpack to.
MEBIBYTES = 32
#: The most stages that one may lead into.
MOST_SUCCESSORS = 16


class Node(NamedTuple):
    """A use of a rule. The subtree of its first child comes next, and then that of its second."""

    rule: str
    #: The effort of a pass, or the step of a focus or a restart.
    number: int = 0
    #: A focus's target, a split's plane, or a restart's normals.
    data: Any = None


class Stage(NamedTuple):
    """A tree for the runs from a set of states at `step`, or from the initial set if that is 0.

    If there are stages that it leads `into`, it ends after so many `steps` in one of their sets.
    """

    nodes: list[Node]
    step: int = 0
    lower: Any = None
    upper: Any = None
    faces: Any = None
    steps: int = 0
    into: tuple[int, ...] = ()


def read_certificate(path: Path) -> list[list[Stage]]:
    """Return the stages of each claim's proof."""
    with reading(path):
        top = json.loads(content(path, MEBIBYTES))
        if not isinstance(top, dict):
            raise UnreadableError("it is not a certificate")
        for key, expected in HEADER.items():
            if top.get(key) != expected:
                raise UnreadableError(f"its {key} is {top.get(key)!r}; expected {expected!r}")
        proofs = table(top, "it", "format version kernel proofs")["proofs"]
        return [[_stage(each) for each in _list(stages)] for stages in _list(proofs)]


def second_children(nodes: list[Node]) -> dict[int, int]:
    """Return, by the position of each node with two children, that of the second."""
    found, waiting = {}, [-1]
    for position, node in enumerate(nodes):
        if node.rule in ("split", "focus"):
            waiting.append(position)
        elif node.rule == "leaf" and waiting:
            found[waiting.pop()] = position + 1
    if found.get(-1) != len(nodes) or waiting:
        raise UnreadableError("the nodes of a stage are not one whole tree")
    return found


def _stage(given: Any) -> Stage:
    table(given, "a stage", "nodes", "step lower upper faces steps into")
    nodes = [_node(each) for each in _list(given["nodes"])]
    second_children(nodes)
    step, steps = (whole(given.get(key, 0), key) for key in ("step", "steps"))
    into = tuple(whole(each, "a stage's number") for each in _list(given.get("into", [])))
    if len(into) > MOST_SUCCESSORS:
        raise UnreadableError(f"a stage leads into more than {MOST_SUCCESSORS} others")
    lower, upper, faces = (numbers(given.get(key, []), key) for key in ("lower", "upper", "faces"))
    return Stage(nodes, step, lower, upper, faces, steps, into)


def _node(given: Any) -> Node:
    match given:
        case ["leaf" | "derive" as rule, effort]:
            return Node(rule, whole(effort, "an effort"))
        case ["split", plane]:
            return Node("split", 0, numbers(plane, "a plane"))
        case ["focus", step, target]:
            return Node("focus", whole(step, "a step"), whole(target, "a target"))
        case ["restart", step, normals]:
            return Node("restart", whole(step, "a step"), numbers(normals, "a normal"))
    raise UnreadableError(f"a node is {given}; expected one of the rules")


def _list(value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise UnreadableError("it has something else in the place of a list")
    return value

"""The MILPs behind a verdict, as MPS files."""

import os
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

from hz_engine import files
from hz_engine.analyses.proposition import conditions
from hz_engine.analyses.question import Question, check_exact
from hz_engine.analyses.results import Method
from hz_engine.deadline import Deadline
from hz_engine.errors import InputError, located
from hz_engine.milp import BackendLike, MILPProblem
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.lifting import augmented
from hz_engine.model.problem import Problem
from hz_engine.model.separation import Separate, separated
from hz_engine.numerics import arrays
from hz_engine.search.unrolling import Unrolling
from hz_engine.sets.pieces.leaves import Budget

#: The file that is in the folder for as long as an export is not whole.
INCOMPLETE = "INCOMPLETE.txt"
_WARNING = b"An export to this folder is running, or was killed. Its files prove nothing.\n"


def export_mps(
    problem: Problem,
    folder: str | os.PathLike[str],
    *,
    method: str = "milp",
    backend: BackendLike = None,
    time_limit: float | None = None,
) -> list[Path]:
    """Write a feasibility problem for each step. The loop is safe if all are infeasible.

    Files are named step-T.mps, and step-T-K.mps where a step has more; the folder must hold none
    yet. `auto` writes the MILPs of `milp`, whose bounds the backend tightens first. Those of
    every requirement are among them.

    An export that fails removes its files. Only one that is killed leaves some, with the suffix
    .part, and beside them INCOMPLETE.txt.
    """
    arrays.check_type(problem, Problem, "problem")
    chosen, deadline = arrays.choice(Method, method, "method"), Deadline.after(time_limit)
    questions = []
    for part in separated(problem) if problem.requirements else [Separate(None, problem)]:
        with located(part.title) if problem.requirements else nullcontext():
            check_exact(plain := augmented(part.problem), "an MPS file")
            sets = Approximation(plain, Side.OUTER, Budget(backend, deadline), listed=())
            questions.append((Question.of(sets), part.lag))
    last = max(question.problem.horizon - lag for question, lag in questions)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
    check_unused(folder)
    written: list[Path] = []
    counts = [0] * (last + 1)
    try:
        with files.provisional() as unfinished:
            # Of two exports to one folder, only one gets past this line.
            with files.create(marker := Path(folder, INCOMPLETE)) as file:
                unfinished.append(marker)
                file.write(_WARNING)
            _check_no_steps(folder)
            for t, milp in (
                (step - lag, each)
                for question, lag in questions
                for step, each in _problems(question, chosen, backend, deadline)
            ):
                counts[t] += 1
                suffix = f"-{counts[t]}" if counts[t] > 1 else ""
                path = Path(folder, f"step-{t:0{len(str(last))}}{suffix}.mps")
                written.append(path)
                unfinished += [path, _part(path)]
                milp.write_mps(_part(path))
            for path in written:
                files.rename(_part(path), path)
            marker.unlink()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return written


def check_unused(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder with files of another export, which would pass for part of this proof."""
    _check_no_steps(folder)
    if os.path.lexists(Path(folder, INCOMPLETE)):
        raise InputError(
            f"{folder}: holds {INCOMPLETE}, from an export that is running or was killed; "
            "give a new or an emptied folder"
        )


def _check_no_steps(folder: str | os.PathLike[str]) -> None:
    if old := next(Path(folder).glob("step-*.mps"), None):
        raise InputError(f"{folder}: already holds {old.name}; give a new or an emptied folder")


def _part(path: Path) -> Path:
    return path.with_name(f"{path.name}.part")


def _problems(
    question: Question, method: Method, backend: BackendLike, deadline: Deadline
) -> Iterator[tuple[int, MILPProblem]]:
    if method in (Method.PAPER, Method.RELAXED):
        for condition in conditions(question, deadline) if question.queries else ():
            yield condition.step, condition.problem(relaxed=method is Method.RELAXED)
        return
    for query in question.queries:
        for t, encoded in enumerate(Unrolling(query, backend, deadline)):
            for target in query.targets[t]:
                yield t, encoded.aimed_at(target, 0.0, query.scale, query.scale)[0].problem()

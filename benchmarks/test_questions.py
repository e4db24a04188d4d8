"""Each question to the sets in a fresh process: by the search, and by the backend alone."""

import json
from contextlib import suppress

import pytest

from benchmarks import processes
from benchmarks.questions import QUESTIONS


@pytest.mark.full
@pytest.mark.parametrize("number", range(len(QUESTIONS)))
def test_question(record, request, number, limit, baseline_limit):
    question, folders = QUESTIONS[number], []
    if question.source is not None:
        option, name = question.source
        folders = [request.config.getoption(option)]
        if folders[0] is None or not (folders[0] / f"{name}.toml").exists():
            pytest.skip(f"--{option} has no {name}.toml")

    def answer(tool, seconds, checkout=processes.ROOT):
        arguments = [number, tool, seconds, *folders]
        output, facts = processes.run(
            "benchmarks.questions", *arguments, limit=seconds, checkout=checkout
        )
        return json.loads(output) | facts

    words = question.words
    record.compared(lambda it: answer("search", limit, it), 1, question=words, problem=words)
    alone = {"answer": None, "limit": baseline_limit}
    # On the largest of these models HiGHS does not stop at its limit, and is ended.
    with suppress(TimeoutError):
        alone = answer("alone", baseline_limit)
    record.facts["alone"] = alone
    if alone["answer"] is not None and record.facts["answer"] is not None:
        assert record.facts["answer"] == pytest.approx(alone["answer"], rel=1e-4, abs=1e-4)

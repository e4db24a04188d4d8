"""`hz vnnlib`."""

from typing import TYPE_CHECKING

import click

from hz_engine.cli import console, files, options
from hz_engine.cli.progress import progress_bar
from hz_engine.cli.status import Exit
from hz_engine.cli.timeout import within
from hz_engine.cli.workers import pool
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError

if TYPE_CHECKING:
    from hz_engine.analyses.networks.properties import NetworkProperty, NetworkVerification
    from hz_engine.model.network import Network

#: Seconds of the time limit that are kept for starting and ending the process.
RESERVE = 0.2


@click.command(cls=options.Command, unknown="unknown")
@click.argument("network_path", metavar="NETWORK")
@click.argument("property_path", metavar="PROPERTY")
@options.variable
@options.outputs
@options.normalizer
@options.time_limit
@options.as_json
@options.certificate
@options.backend
@options.workers
@options.scheduler
def vnnlib(
    network_path: str,
    property_path: str,
    variable: str | None,
    outputs: list[str | int] | None,
    normalizer: object,
    time_limit: float | None,
    as_json: bool,
    certificate: str | None,
    backend: str | None,
    workers: int | None,
    scheduler: str | None,
) -> Exit:
    """Decide a VNN-LIB property of a network alone.

    Prints sat and its assignment (exit status 1), unsat (0), or timeout or unknown (3). The time
    limit is for the whole process.
    """
    deadline = Deadline.after(None if time_limit is None else max(time_limit - RESERVE, 0))

    def decide() -> "tuple[NetworkVerification, Network, NetworkProperty]":
        from hz_engine import load_network, load_vnnlib, verify_network
        from hz_engine.errors import located

        network = load_network(
            network_path, variable=variable, outputs=outputs, normalizer=normalizer
        )
        question = load_vnnlib(property_path)
        files.tell_notes(network_path, network)
        if certificate is not None:
            files.check_file(certificate)
        with pool(workers, scheduler) as where, located(property_path):
            result = verify_network(
                network,
                question,
                backend=backend,
                time_limit=deadline.remaining,
                progress=listener,
                **where,
            )
        return result, network, question

    try:
        with progress_bar("searching") as listener:
            result, network, question = within(deadline.remaining, decide)
    except TimeLimitError as error:
        proof: dict[str, object] = {"certified": False, "why_not_certified": None}
        _print("timeout", str(error), None, None, as_json, (), proof if certificate else {})
        return Exit.UNKNOWN
    proof = {}
    if certificate is not None:
        from hz_engine.certificates.verdicts import certified_network

        paths = network_path, property_path
        with progress_bar("certifying"):
            result = certified_network(result, network, question, paths, certificate, deadline)
        proof = {"certified": result.certified, "why_not_certified": result.why_not_certified}
        if result.certified:
            console.tell("wrote", certificate)
    point = (None if each is None else each.tolist() for each in (result.inputs, result.outputs))
    _print(
        str(result.answer), result.reason, next(point), next(point), as_json, question.names, proof
    )
    if result.answer == "unknown":
        console.tell("undecided", result.reason)
    return {"unsat": Exit.DONE, "sat": Exit.UNSAFE}.get(result.answer, Exit.UNKNOWN)


def _print(
    answer: str,
    reason: str | None,
    inputs: list[float] | None,
    outputs: list[float] | None,
    as_json: bool,
    names: tuple[str, ...],
    proof: dict[str, object],
) -> None:
    if as_json:
        console.say_json(
            {"answer": answer, "reason": reason, "inputs": inputs, "outputs": outputs, **proof}
        )
    elif inputs is None or outputs is None:
        console.say(answer)
    else:
        console.say_report(f"{answer}\n{_assignment(inputs, outputs, names)}")


def _assignment(inputs: list[float], outputs: list[float], names: tuple[str, ...]) -> str:
    plain = [f"{v}_{i}" for v, side in (("X", inputs), ("Y", outputs)) for i in range(len(side))]
    values = zip(names or plain, inputs + outputs, strict=True)
    pairs = (f"({name} {value!r})" for name, value in values)
    return "(" + "\n ".join(pairs) + ")"

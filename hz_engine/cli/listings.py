"""`hz backends` and `hz inspect`."""

from dataclasses import asdict

import click

from hz_engine.cli import console, options


@click.command(cls=options.Command)
@options.as_json
def backends(as_json: bool) -> None:
    """List the solvers that work here, and how to get the others."""
    from hz_engine.milp import available_backends

    found = available_backends()
    if as_json:
        console.say_json({"backends": [asdict(each) for each in found]})
        return
    rows = []
    for each in found:
        status = "works" if each.available else each.reason
        status += " (default)" if each.default else ""
        status += f"; in hz-engine's checkout, run: {each.install}" if each.install else ""
        rows.append([each.name, each.version or "-", status])
    console.say(console.table(["backend", "version", "status"], rows, align="<"))


@click.command(cls=options.Command)
@click.argument("path", metavar="NETWORK")
def inspect(path: str) -> None:
    """Show a network file as it was read.

    That is its layers, its activations, and what was assumed or folded into the weights.
    """
    from hz_engine.formats.networks import load_network

    console.say("\n".join(map(console.plain, load_network(path).describe().split("\n"))))

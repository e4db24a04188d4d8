"""`hz backends`."""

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

"""`hz inspect`."""

import click

from hz_engine.cli import console, options


@click.command(cls=options.Command)
@click.argument("path", metavar="NETWORK")
def inspect(path: str) -> None:
    """Show a network file as it was read.

    That is its layers, its activations, and what was assumed or folded into the weights.
    """
    from hz_engine.formats.networks import load_network

    console.say("\n".join(map(console.plain, load_network(path).describe().split("\n"))))

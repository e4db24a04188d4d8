"""`hz inspect`."""

import click

from hz_engine.cli import console, options


@click.command(cls=options.Command)
@click.argument("path", metavar="NETWORK")
@options.variable
@options.outputs
@options.normalizer
def inspect(
    path: str, variable: str | None, outputs: list[str | int] | None, normalizer: object
) -> None:
    """Show a network file as it was read.

    That is its layers, its activations, and what was assumed or folded into the weights.
    """
    from hz_engine.formats.networks import load_network

    network = load_network(path, variable=variable, outputs=outputs, normalizer=normalizer)
    console.say("\n".join(map(console.plain, network.describe().split("\n"))))

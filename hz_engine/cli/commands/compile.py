"""`hz compile`."""

import time

import click

from hz_engine.cli import console, options


@click.command("compile", cls=options.Command)
@options.as_json
def compile_(as_json: bool) -> None:
    """Build the search's machine code now, and not when a search first wants it."""
    from hz_engine.domains.native import builder

    started = time.perf_counter()
    builder.built()
    seconds = time.perf_counter() - started
    if as_json:
        console.say_json({"seconds": seconds})
    else:
        console.say(f"the machine code is ready, after {seconds:.1f} s")

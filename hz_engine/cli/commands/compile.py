"""`hz compile`."""

import time

import click

from hz_engine.cli import console, options


@click.command("compile", cls=options.Command)
@options.as_json
def compile_(as_json: bool) -> None:
    """Build the search's machine code now, and not when a search first wants it."""
    from hz_engine.errors import InputError
    from hz_engine.search.compiled import machine_code

    started = time.perf_counter()
    try:
        machine_code.built()
    except OSError as error:
        advice = "set HZ_CACHE to a folder that can be written"
        raise InputError(f"the machine code cannot be stored: {error}; {advice}") from error
    seconds = time.perf_counter() - started
    if as_json:
        console.say_json({"seconds": seconds})
    else:
        console.say(f"the machine code is ready, after {seconds:.1f} s")

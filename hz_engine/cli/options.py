"""The options that several commands have."""

import math
import re
import sys
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import click

from hz_engine.cli import console, memory
from hz_engine.errors import OUT_OF_MEMORY
from hz_engine.files import inputs_protected


class Command(click.Command):
    """Only `console.say` reaches standard output, whatever a plug-in prints.

    No output replaces an input. `unknown` is the command's answer when memory runs out.
    """

    def __init__(self, *arguments: Any, unknown: str | None = None, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._unknown = unknown
        help_ = "No notes or progress bar, and a report's first line alone."
        self.params.append(click.Option(["--quiet", "-q"], is_flag=True, help=help_))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # click has no option with any number of values, so `--dims 0 2` becomes `--dims 0,2`.
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] == ["--dims"] and word.isdecimal():
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)

    def invoke(self, ctx: click.Context) -> Any:
        ctx.obj = sys.stdout
        ctx.call_on_close(partial(console.quiet.reset, console.quiet.set(ctx.params.pop("quiet"))))
        with redirect_stdout(sys.stderr), inputs_protected():
            try:
                return super().invoke(ctx)
            except (SystemExit, EOFError, BrokenPipeError) as error:
                # click would take these for the user's wish to stop.
                raise RuntimeError(f"the work ended with {error!r}") from error
            except Exception as error:
                if not memory.ran_out(error):
                    raise
            # Past the handler, so that what the work held is free again.
            if not console.has_said():
                if ctx.params.get("as_json"):
                    console.say_json({"verdict": "unknown", "reason": OUT_OF_MEMORY})
                elif self._unknown is not None:
                    console.say(self._unknown)
            raise MemoryError


def _seconds(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not value >= 0:
        raise click.BadParameter(f"{value:g}; expected seconds, zero or more")
    return None if value == math.inf else value


def _gap(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise click.BadParameter(f"{value:g}; expected a finite number, zero or more")
    return value


def _dims(_: click.Context, __: click.Parameter, value: str | None) -> tuple[str, ...] | None:
    if value is None:
        return None
    # A name may have spaces in it.
    words = re.split(r"[,\s]" if re.fullmatch(r"[\d,\s]*", value) else ",", value)
    if not (chosen := tuple(word.strip() for word in words if word.strip())):
        raise click.BadParameter(f"{value!r}; expected different states, as in 0,2")
    return chosen


def _outputs(
    _: click.Context, __: click.Parameter, values: tuple[str, ...]
) -> list[str | int] | None:
    words = [word.strip() for value in values for word in value.split(",")]
    return [int(word) if re.fullmatch(r"\d{1,9}", word) else word for word in words] or None


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
backend = click.option("--backend", metavar="NAME", help="The solver; see `hz backends`.")
time_limit = click.option(
    "--time-limit", type=float, metavar="S", callback=_seconds, help="Give up after S seconds."
)
gap = click.option(
    "--gap",
    type=float,
    metavar="G",
    callback=_gap,
    help="Bounds may be G too far out.",
)
plot = click.option("--plot", metavar="FILE", help="Draw a picture: .png, .svg, .pdf or .jpg.")
dims = click.option(
    "--dims", metavar="I,J", callback=_dims, help="The states to draw, by name or position from 0."
)
view = click.option(
    "--view",
    type=click.Choice(["plane", "time"]),
    help="Draw two states in their plane, or each against time (default past two states).",
)
edges = click.option("--edges", is_flag=True, help="Draw the edges between a set's pieces too.")
steps = click.option(
    "--steps", type=click.IntRange(0), metavar="N", help="N steps, in place of the horizon."
)
workers = click.option(
    "--workers", type=click.IntRange(1, 1024), metavar="N", help="Search on N cores."
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Search on this Dask cluster.")
variable = click.option(
    "--variable", metavar="NAME", help="Which network to read, of a file that holds several."
)
normalizer = click.option(
    "--normalizer",
    metavar="FILE",
    callback=lambda _context, _option, value: False if value == "none" else value,
    help="The saved VecNormalize of a Stable-Baselines3 agent, or `none`.",
)
outputs = click.option(
    "--outputs",
    metavar="A,B",
    multiple=True,
    callback=_outputs,
    help="The model's outputs to keep, by name or by position from 0.",
)
certificate = click.option(
    "--certificate", metavar="FILE", help="Write a proof that `hz-check` can check."
)

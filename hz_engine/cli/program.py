"""The group of commands, and the exit status for each way that one can end."""

import traceback
from collections.abc import Sequence

import click

from hz_engine.cli import console
from hz_engine.cli.commands.backends import backends
from hz_engine.cli.commands.compile import compile_
from hz_engine.cli.commands.example import example
from hz_engine.cli.commands.inspect import inspect
from hz_engine.cli.commands.margin import margin
from hz_engine.cli.commands.reach import reach
from hz_engine.cli.commands.simulate import simulate
from hz_engine.cli.commands.starts import starts
from hz_engine.cli.commands.verify import verify
from hz_engine.cli.commands.vnnlib import vnnlib
from hz_engine.cli.status import Exit
from hz_engine.errors import OUT_OF_MEMORY, HZError, UndecidedError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="hz-engine", message="hz-engine %(version)s")
def hz() -> None:
    """Reachability and safety verification of systems with a neural network in the loop.

    \b
    To begin:     hz example double-integrator demo
    Exit status:  0 safe or done, 1 unsafe, 2 bad input, 3 unknown, 4 internal error
    """


_ANALYSES = verify, margin, starts, reach, simulate, vnnlib
for _command in (*_ANALYSES, inspect, example, backends, compile_):
    hz.add_command(_command)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with console.plain_warnings():
            return int(hz.main(arguments, "hz", standalone_mode=False) or Exit.DONE)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return Exit.BAD_INPUT
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        advice = f" (see `{context.command_path} --help`)" if context else ""
        console.tell("error", error.format_message() + advice)
        return Exit.BAD_INPUT
    except UndecidedError as error:
        console.tell("undecided", error)
        return Exit.UNKNOWN
    except HZError as error:
        console.tell("error", error)
        return Exit.BAD_INPUT
    except MemoryError:
        console.tell("unknown", OUT_OF_MEMORY)
        return Exit.UNKNOWN
    except SystemExit as error:
        # click's own: 0 after shell completion, and 1 if its help could not be written.
        return Exit.BAD_INPUT if error.code else Exit.DONE
    except BaseException as error:
        traceback.print_exc()
        console.tell("internal error", f"{error!r}; this is a bug in hz-engine or a solver")
        return Exit.CRASH

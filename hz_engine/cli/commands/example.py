"""`hz example`."""

import os
import shlex
from pathlib import Path

import click

from hz_engine.cli import console, files, options
from hz_engine.errors import InputError
from hz_engine.files import atomic_file

EXAMPLES = Path(__file__).parents[2] / "examples"


@click.command(cls=options.Command)
@click.argument("name", required=False)
@click.argument("folder", metavar="[DIR]", required=False)
def example(name: str | None, folder: str | None) -> None:
    """List the bundled examples, or copy one out.

    DIR defaults to a folder named like the example. A file that differs is never overwritten.
    """
    problems = {path.stem: path for path in sorted(EXAMPLES.glob("*/*.toml"), key=lambda p: p.stem)}
    if name is None:
        rows = [[each, _description(path)] for each, path in problems.items()]
        console.say(console.table(["example", "description"], rows, align="<"))
        console.say("\nCopy one out with: hz example NAME [DIR]")
        return
    if name not in problems:
        raise InputError(f"unknown example {name!r}; the choices are {', '.join(problems)}")
    target = Path(name if folder is None else folder)
    _copy(problems[name].parent, target)
    problem, picture = (_quoted(target / f"{name}{suffix}") for suffix in (".toml", ".png"))
    console.say(f"The example is in {console.plain(target.absolute())}\nNext, run:\n")
    console.say(f"    hz verify {problem} --plot {picture}")


def _description(problem: Path) -> str:
    return problem.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def _copy(source: Path, target: Path) -> None:
    files.check_folder(target)
    missing = {}
    for file in sorted(filter(Path.is_file, source.iterdir())):
        copy, content = target / file.name, file.read_bytes()
        if not os.path.lexists(copy):
            missing[copy] = content
        elif not (copy.is_file() and os.access(copy, os.R_OK) and copy.read_bytes() == content):
            raise InputError(f"{copy}: exists and differs from the example; name another folder")
    files.make_folder(target)
    for copy, content in missing.items():
        with atomic_file(copy) as written:
            written.write(content)


def _quoted(path: Path) -> str:
    """Return the path as a shell's argument that is not taken for an option."""
    text = f".{os.sep}{path}" if str(path).startswith("-") else str(path)
    return f'"{text}"' if os.name == "nt" else shlex.quote(text)

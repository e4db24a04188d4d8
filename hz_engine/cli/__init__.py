"""The `hz` command. Its modules import the library inside their functions, to start quickly."""

from typing import NoReturn

__all__ = ["main"]


def main() -> NoReturn:
    """Run the command line in `sys.argv`, and end the process with its exit status."""
    from hz_engine.cli import process

    process.main()

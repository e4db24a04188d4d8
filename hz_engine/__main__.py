"""`python -m hz_engine` is the `hz` command."""

from hz_engine.cli import main

if __name__ == "__main__":
    main()

"""Build the machine code, and then remove the file that says that this is going on."""

import sys
from pathlib import Path

if __name__ == "__main__":
    try:
        from hz_engine.search.compiled import machine_code

        machine_code.built()
    finally:
        Path(sys.argv[1]).unlink(missing_ok=True)

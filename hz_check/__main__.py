"""`hz-check`, and `python -m hz_check`."""

import argparse
import os
import sys
from pathlib import Path


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="hz-check",
        usage="hz-check PROBLEM CERTIFICATE\n       hz-check MODEL PROPERTY CERTIFICATE",
        description="Check a certificate that `hz verify` or `hz vnnlib` wrote.",
        epilog="Exit status: 0 proved, 1 not proved, 2 input that cannot be read.",
    )
    parser.add_argument("files", nargs="+", type=Path, help=argparse.SUPPRESS)
    *files, certificate = parser.parse_args().files
    if len(files) not in (1, 2):
        parser.error("expected a problem, or a model and a property, and then a certificate")
    # Its matrices are small, and threads only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # glibc then keeps freed arrays up to this size, which saves a third of the time.
    bytes(31 << 20)
    from hz_check.trusted.checking import check_files, stand_in
    from hz_check.trusted.claim import RejectedError, UnreadableError

    try:
        unread = check_files(files, certificate)
    except UnreadableError as error:
        return _say(2, f"error: {error}")
    except RejectedError as error:
        return _say(1, f"not proved: {error}")
    except MemoryError:
        return _say(1, "not proved: the check ran out of memory")
    answer = f"{files[0]} is safe" if len(files) == 1 else f"{files[1]} is unsat for {files[0]}"
    notes = [f"\nThe proof is about {stand_in(certificate)}; {x} was not read." for x in unread]
    return _say(0, f"proved: {answer}{''.join(notes)}")


def _say(status: int, words: str) -> int:
    stream = sys.stderr if status == 2 else sys.stdout
    plain = "".join(each if each.isprintable() or each == "\n" else "?" for each in words)
    stream.write(plain.encode(stream.encoding, "replace").decode(stream.encoding) + "\n")
    return status


if __name__ == "__main__":
    sys.exit(main())

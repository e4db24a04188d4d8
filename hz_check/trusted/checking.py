"""From the user's files to a judgement."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hz_check.trusted.certificate import read_certificate
from hz_check.trusted.claim import Claim
from hz_check.trusted.network import Model
from hz_check.trusted.problem import read_problem
from hz_check.trusted.proof import check
from hz_check.trusted.vnnlib import read_property


def is_onnx(network: Path) -> bool:
    return network.name.lower().endswith((".onnx", ".onnx.gz"))


def stand_in(certificate: Path) -> Path:
    """Return the ONNX file that takes the place of a network in another format."""
    return certificate.with_name(f"{certificate.name}.onnx")


def read_claims(files: Sequence[Path], copy: Callable[[Path], Path]) -> list[Claim]:
    """Read a problem, or a model and a property. `copy` gives an ONNX file for another format's."""

    def model(network: Path, outputs: Any) -> Model:
        return Model(network, outputs) if is_onnx(network) else Model(copy(network))

    if len(files) == 1:
        return read_problem(files[0], model)
    return read_property(files[1], model(files[0], None))


def check_files(
    files: Sequence[Path], certificate: Path, tick: Callable[[], None] = lambda: None
) -> list[Path]:
    """Raise `UnreadableError` or `RejectedError` unless the certificate proves what the files ask.

    Return the networks that were not read, since the proof is about their stand-in.
    """
    unread = []

    def copy(network: Path) -> Path:
        unread.append(network)
        return stand_in(certificate)

    check(read_claims(files, copy), read_certificate(certificate), tick)
    return unread

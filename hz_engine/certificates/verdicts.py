"""Verdicts with a certificate."""

import logging
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np

from hz_check.trusted.certificate import read_certificate
from hz_check.trusted.checking import check_files, is_onnx, read_claims, stand_in
from hz_check.trusted.claim import Affine, Claim, RejectedError, UnreadableError
from hz_engine.analyses.networks.properties import (
    Answer,
    NetworkProperty,
    NetworkVerification,
    is_met,
    verify_network,
)
from hz_engine.analyses.replay import replay
from hz_engine.analyses.results import Verdict, Verification
from hz_engine.analyses.verification import verify
from hz_engine.certificates import runs
from hz_engine.certificates.stages import prove
from hz_engine.certificates.trees import EnteredError, StuckError
from hz_engine.certificates.writing import STAND_IN, certificate_bytes, onnx_bytes
from hz_engine.deadline import Deadline
from hz_engine.errors import OUT_OF_MEMORY, HZError, InputError
from hz_engine.files import atomic_file
from hz_engine.formats.networks import load_network
from hz_engine.formats.problem import load_problem
from hz_engine.formats.vnnlib import load_vnnlib
from hz_engine.model.network import Network
from hz_engine.model.problem import Problem

logger = logging.getLogger(__name__)

File: TypeAlias = str | os.PathLike[str]
Result = TypeVar("Result", Verification, NetworkVerification)


def certify(problem: File, certificate: File, *, time_limit: float | None = None) -> Verification:
    """Decide the problem in a file, and after a `safe` write a proof that `hz-check` accepts.

    It takes a file, since that is what the checker reads. The result's `certified` says whether the
    proof was written, and `why_not_certified` why not. `time_limit` covers the verdict and the
    proof, and the check may take as long again. Raises what `load_problem` and `verify` do.
    """
    _check_paths(certificate, problem=problem)
    deadline, read = Deadline.after(time_limit), load_problem(problem)
    result = verify(read, time_limit=deadline.remaining)
    return certified(result, read, problem, certificate, deadline)


def certify_network(
    network: File, property: File, certificate: File, *, time_limit: float | None = None
) -> NetworkVerification:
    """Decide a VNN-LIB property of a model, and prove an `unsat` as `certify` does a `safe`."""
    _check_paths(certificate, network=network, property=property)
    deadline, read = Deadline.after(time_limit), (load_network(network), load_vnnlib(property))
    result = verify_network(*read, time_limit=deadline.remaining)
    return certified_network(result, *read, [network, property], certificate, deadline)


def certified(
    result: Verification, problem: Problem, path: File, certificate: File, deadline: Deadline
) -> Verification:
    """Return the verdict on a problem from a file, with what came of writing its proof."""

    def refuted(claim: Claim, run: EnteredError) -> Verification | None:
        system, size = problem.system, len(claim.start.lower)
        start = runs.first_states(claim, run.point[:size])
        base = run.point[size:][: run.step * len(claim.noise.lower)]
        rows = base.reshape(run.step, len(claim.noise.lower))
        terms = (each.terms[0] for each in claim.operations if isinstance(each, Affine))
        noises = (rows @ W.T for W, source in terms if source == 1)
        sets = system.process_noise, system.sensor_noise
        given = [None if Z is None else next(noises) for Z in sets]
        # The checker takes a union of noise sets for its bounding box.
        for Z, noise in zip(sets, given, strict=True):
            if Z is not None and noise is not None and not all(map(Z.contains, noise)):
                return None
        found = replay(problem, start, *(x if run.step else None for x in given), steps=run.step)
        if found is None:
            return None
        how = result.method, result.backend, result.seconds, result.covers
        return Verification(Verdict.UNSAFE, *how, counterexample=found)

    if result.verdict is not Verdict.SAFE:
        return _without_proof(result, certificate)
    return _with_proof(result, [path], problem.system._networks, certificate, deadline, refuted)


def certified_network(
    result: NetworkVerification,
    network: Network,
    property: NetworkProperty,
    paths: Sequence[File],
    certificate: File,
    deadline: Deadline,
) -> NetworkVerification:
    """Return the answer for a model and a property, with what came of writing its proof."""

    def refuted(claim: Claim, run: EnteredError) -> NetworkVerification | None:
        # The checker's box is rounded outward.
        x = np.nextafter(run.point, (claim.start.lower + claim.start.upper) / 2)
        met = is_met(property, x, y := network(x))
        return replace(result, answer=Answer.SAT, inputs=x, outputs=y) if met else None

    if result.answer is not Answer.UNSAT:
        return _without_proof(result, certificate)
    return _with_proof(result, paths, [network], certificate, deadline, refuted)


def _with_proof(
    result: Result,
    paths: Sequence[File],
    networks: Sequence[Network],
    certificate: File,
    deadline: Deadline,
    refuted: Callable[[Claim, EnteredError], Result | None],
) -> Result:
    """The proof gets its name only once the checker has accepted it."""
    started, files, why = time.perf_counter(), [Path(each) for each in paths], None
    allowed = deadline.remaining
    try:
        with tempfile.TemporaryDirectory() as folder:
            draft, proofs = Path(folder, "draft"), []

            def copy(_: Path) -> Path:
                beside = stand_in(Path(certificate))
                if beside.exists() and STAND_IN.encode() not in beside.read_bytes():
                    raise StuckError(f"the network would be written to {beside}, which is in use")
                stand_in(draft).write_bytes(onnx_bytes(networks[0]))
                return stand_in(draft)

            for claim in read_claims(files, copy):
                try:
                    proofs.append(prove(claim, deadline))
                except EnteredError as run:
                    if (changed := refuted(claim, run)) is None:
                        raise
                    logger.warning("the search had missed a violation, which certifying found")
                    return _without_proof(changed, certificate)
            draft.write_bytes(certificate_bytes(proofs))
            if check_files(files, draft, Deadline.after(allowed).check):
                with atomic_file(stand_in(Path(certificate))) as file:
                    file.write(stand_in(draft).read_bytes())
            with atomic_file(certificate) as file:
                file.write(draft.read_bytes())
    except (StuckError, UnreadableError, RejectedError, HZError, OSError) as error:
        why = str(error)
    except MemoryError:
        why = OUT_OF_MEMORY
    result = replace(result, seconds=result.seconds + time.perf_counter() - started)
    if why is None:
        return replace(result, certified=True)
    logger.warning("not certified: %s", why)
    return replace(_without_proof(result, certificate), why_not_certified=why)


def _without_proof(result: Result, certificate: File) -> Result:
    """An earlier certificate of that name would pass for this verdict's. Any other file stays."""
    with suppress(UnreadableError, OSError):
        if Path(certificate).is_file():
            read_certificate(Path(certificate))
            Path(certificate).unlink()
    return replace(result, certified=False)


def _check_paths(certificate: File, **inputs: File) -> None:
    for name, value in (inputs | {"certificate": certificate}).items():
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"{name} is a {type(value).__name__}; expected the path of a file")
    target = Path(certificate)
    if not target.parent.is_dir():
        raise InputError(f"{target}: cannot be written: there is no folder {target.parent}")
    read = any(target.resolve() == Path(each).resolve() for each in inputs.values())
    if target.exists() and (read or is_onnx(target)):
        raise InputError(f"{target}: cannot be written: it is an input; choose another name")

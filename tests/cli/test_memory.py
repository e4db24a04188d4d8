"""Running out of memory gives `unknown`, with that reason."""

import errno
import sys
from pathlib import Path

import pytest
from scipy import sparse

from hz_engine.formats import networks

REASON = "there is not enough memory"


@pytest.fixture(
    params=[
        MemoryError(),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        ImportError("libhighs.so: failed to map segment from shared object"),
    ]
)
def no_room_for_a_network(request, monkeypatch):
    def fail(*_):
        raise request.param

    monkeypatch.setattr(networks, "read_bytes", fail)


@pytest.mark.usefixtures("no_room_for_a_network")
@pytest.mark.parametrize(
    ("words", "out"),
    [
        ("verify safe.toml", f"unknown: {REASON}\n"),
        ("vnnlib net.npz any.vnnlib", "unknown\n"),
        ("reach safe.toml --json", f'{{"verdict": "unknown", "reason": "{REASON}"}}\n'),
        ("simulate safe.toml", ""),
        ("inspect net.npz", ""),
    ],
)
def test_every_command_says_so(hz, words, out):
    result = hz(*words.split())
    assert (result.status, result.out, result.err) == (3, out, f"hz: unknown: {REASON}\n")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_real_cap(hz_process):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))

    # It is within the limits on size, and takes 800 MB once it is dense.
    sparse.save_npz("A.npz", sparse.eye_array(10_000, format="csr"))
    Path("large.toml").write_text(
        Path("safe.toml").read_text().replace("[[1, 1], [0, 1]]", '{ file = "A.npz" }')
    )
    result = hz_process("verify", "large.toml", preexec_fn=cap)
    assert (result.status, result.out) == (3, f"unknown: {REASON}\n"), result.err

"""NumPy's .npz archives."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.networks.archives import unzip
from hz_engine.formats.networks.variables import network_of
from hz_engine.networks.network import Network


def read(content: bytes, path: Path, variable: str | None = None) -> Network:
    variables = {}
    for member, data in unzip(content).items():
        name = member.removesuffix(".npy")
        with located(f"the variable {name!r}"):
            variables[name] = _array(io.BytesIO(data))
    return network_of(variables, variable)


def _array(stream: io.BytesIO) -> NDArray[Any]:
    is_old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            "it is a pickled list, which can run code and is never opened; "
            "save each array by itself: numpy.savez(path, W0=..., b0=..., W1=..., b1=...)"
        )
    limits.check_limit(math.prod(shape), limits.WEIGHTS, "entries")
    stream.seek(0)
    return np.asarray(npy.read_array(stream, allow_pickle=False))

"""Finding each layer's arrays in the two HDF5 layouts that Keras writes."""

import re
from collections import Counter
from typing import Any

import h5py

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.networks.keras.config import KerasLayer
from hz_engine.numerics.arrays import Floats, numbers


def as_text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class Weights:
    """The arrays of one file, by layer."""

    def __init__(self, file: Any) -> None:
        self._root = _member(file, "model_weights") if "model_weights" in file else file
        self._entries = 0

    def of(self, layers: list[KerasLayer]) -> list[list[Floats]]:
        """Return the arrays of each layer, with nested models opened, in the order of use."""
        if "layer_names" in self._root.attrs:
            return self._by_name(layers)
        return self._by_class(self._root, layers)

    def _by_name(self, layers: list[KerasLayer]) -> list[list[Floats]]:
        """Read the older layout, in which a layer's group has its name and lists its arrays."""
        stored = {}
        for name in map(as_text, self._root.attrs["layer_names"]):
            group = _member(self._root, name)
            stored[name] = group, [as_text(path) for path in group.attrs["weight_names"]]
        arrays = []
        for layer in layers:
            group, paths = stored.pop(layer.name, (None, []))
            found = 0
            for leaf in layer.leaves():
                own = [p for p in paths if leaf is layer or p.split("/")[-2:-1] == [leaf.name]]
                arrays.append([self._array(group, path) for path in own])
                found += len(own)
            if found != len(paths):
                raise InputError(f"the weights of {layer.name!r} cannot be matched to its layers")
        if extra := [name for name, (_, paths) in stored.items() if paths]:
            raise InputError(f"there are weights for {extra[0]!r}, which the config does not have")
        return arrays

    def _by_class(self, model: Any, layers: list[KerasLayer]) -> list[list[Floats]]:
        """Read Keras 3's layout, in which groups are numbered within each class of layer."""
        if "layers" not in model:
            raise InputError("it holds no Keras weights in a known layout")
        groups, seen = _member(model, "layers"), Counter[str]()
        arrays: list[list[Floats]] = []
        unused = set(groups)
        for layer in layers:
            if layer.is_operation:
                arrays.append([])
                continue
            stem = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer.kind).lower()
            key = f"{stem}_{seen[stem]}" if seen[stem] else stem
            seen[stem] += 1
            if key not in unused:
                arrays += [[] for _ in layer.leaves()]
                continue
            unused.remove(key)
            group = _member(groups, key)
            if layer.children:
                arrays += self._by_class(group, layer.children)
                continue
            # A recurrent layer keeps its arrays in its cell, which has a name of its own.
            named = _member(group, "vars")
            own = _member(group, "cell/vars") if "cell" in group else named
            if len(own) and (name := as_text(named.attrs.get("name", layer.name))) != layer.name:
                raise InputError(f"the weights in the place of {layer.name!r} are for {name!r}")
            arrays.append([self._array(own, str(k)) for k in range(len(own))])
        if extra := sorted(key for key in unused if not key.startswith("input_layer")):
            raise InputError(f"there are weights for {extra[0]!r}, which the config does not have")
        return arrays

    def _array(self, group: Any, path: str) -> Floats:
        data = _member(group, path)
        self._entries += data.size
        limits.check_limit(self._entries, limits.WEIGHTS, "weights")
        if data.external or data.is_virtual:
            raise InputError(f"the array {path!r} is stored in another file")
        if data.dtype.kind not in "fiu" or not data.id.get_storage_size():
            raise InputError(f"the array {path!r} holds no numbers")
        return numbers(data[()], f"the array {path!r}")


def _member(group: Any, path: str) -> Any:
    """Return `group[path]`, without following a link, which could lead to another file."""
    for name in path.split("/"):
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise InputError(f"{path!r} is missing, or is only a link")
        group = group[name]
    return group

"""Whether an operator means, in a model's opset, what the readers take it to mean."""

from collections.abc import Iterable, Mapping
from typing import Any

from hz_engine.errors import InputError
from hz_engine.formats.networks.onnx.schema import proto

#: For each domain, the last opset for whose operators the readers were written.
KNOWN = {"": 29, "ai.onnx.ml": 5}
_OLDEST = 6


def opsets_of(
    imports: Iterable[proto.OperatorSetIdProto], outer: Mapping[str, int]
) -> dict[str, int]:
    """Return each domain's opset. A function has those of its caller, unless it names its own."""
    named = {(_domain(entry.domain), entry.version) for entry in imports}
    opsets = {**outer, **dict(sorted(named))}
    if "" not in opsets or sum(not domain for domain, _ in named) > 1:
        raise InputError("damaged, or not an ONNX model: it does not name one opset")
    if opsets[""] < _OLDEST:
        raise InputError(f"the opset is {opsets['']}; expected {_OLDEST} or later")
    return opsets


def check_version(entry: proto.NodeProto, opsets: Mapping[str, int]) -> None:
    """Refuse an operator whose definition has changed since the known opset, or may have."""
    domain = _domain(entry.domain)
    known = KNOWN[domain]
    if (opset := opsets.get(domain, known)) <= known:
        return
    import onnx  # It is slow to start, and only a later opset needs it.

    advice = f"export the model with opset {known} or earlier{f' of {domain}' if domain else ''}"
    if opset > (onnx.defs.onnx_ml_opset_version() if domain else onnx.defs.onnx_opset_version()):
        raise InputError(
            f"the opset is {opset}, and onnx {onnx.__version__} cannot tell what this operator "
            f"means there; upgrade onnx, or {advice}"
        )
    new = onnx.defs.get_schema(entry.op_type, opset, domain)
    try:
        same = _definition(new) == _definition(onnx.defs.get_schema(entry.op_type, known, domain))
    except onnx.defs.SchemaError:
        same = False
    if new.since_version > known and not (same and new.doc):
        raise InputError(
            f"its definition changed in opset {new.since_version}, and that version is not read; "
            f"upgrade hz-engine, or {advice}"
        )


def _definition(schema: Any) -> object:
    """Return all that defines an operator but its element types, which most new versions add to."""
    ends = [(end.name, end.description, end.option) for end in (*schema.inputs, *schema.outputs)]
    attributes = {
        name: (each.description, each.type, each.required, each.default_value)
        for name, each in schema.attributes.items()
    }
    return schema.doc, schema.deprecated, ends, attributes


def _domain(name: str) -> str:
    return "" if name == "ai.onnx" else name

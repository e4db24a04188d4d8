"""The shapes of tensors that cannot be read, of which a model may use nothing else."""

from collections.abc import Mapping

from hz_engine.formats.networks.graph.signals import Shape
from hz_engine.formats.networks.onnx.schema import proto


def inferred(model: proto.ModelProto, inputs: Mapping[str, Shape]) -> dict[str, Shape]:
    """Return the shapes in the main graph that follow from those of the inputs."""
    import onnx  # It is slow to start, and few models need it.

    fixed = onnx.ModelProto.FromString(model.SerializeToString())
    # What the file declares may be for another batch.
    fixed.graph.ClearField("value_info")
    fixed.graph.ClearField("output")
    for entry in fixed.graph.input:
        for dim, length in zip(
            entry.type.tensor_type.shape.dim, inputs.get(entry.name, ()), strict=False
        ):
            dim.dim_value = length
    try:
        found = onnx.shape_inference.infer_shapes(fixed, data_prop=True).graph.value_info
    except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError):
        return {}
    tensors = {entry.name: entry.type.tensor_type for entry in found}
    return {
        name: tuple(dim.dim_value for dim in tensor.shape.dim)
        for name, tensor in tensors.items()
        if tensor.HasField("shape") and all(dim.HasField("dim_value") for dim in tensor.shape.dim)
    }

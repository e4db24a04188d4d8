"""The ONNX reader: it runs the graph on tensors that are affine maps of the last layer."""

"""The ONNX reader: it runs the graph on signals."""

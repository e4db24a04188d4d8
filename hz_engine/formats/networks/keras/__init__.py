"""The Keras reader, for .h5 and .keras files."""

"""The kinds of node. Each has its value, derivative, linear bounds and splits in one module."""

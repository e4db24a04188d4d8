"""The operators. Each has its value, derivative, linear bounds and splits in one place."""

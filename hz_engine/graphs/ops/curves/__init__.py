"""The smooth functions of one number. Each is a class, with all that is known about it."""

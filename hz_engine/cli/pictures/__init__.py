"""The pictures of `--plot`: the request, and what is computed for the plane and against time."""

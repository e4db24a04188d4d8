"""Arrays, lazy sparse matrices, polyhedra, directed rounding and the tolerances."""

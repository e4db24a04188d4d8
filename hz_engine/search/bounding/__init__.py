"""Rules that bound what the runs of a node can reach."""

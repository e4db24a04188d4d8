"""A finite graph that has every run of a loop: cells of states, and where each leads."""

"""Sets and loops as straight-line programs over bounded factors."""

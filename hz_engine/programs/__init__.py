"""Sets and loops as straight-line programs over bounded factors, and the queries about them."""

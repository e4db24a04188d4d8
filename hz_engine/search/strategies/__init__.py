"""The trees of the search: their nodes, and how those are split."""

"""Networks, and the sets that are their graphs."""

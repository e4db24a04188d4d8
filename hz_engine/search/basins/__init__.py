"""Finding and proving sets that a loop never leaves."""

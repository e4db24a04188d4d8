"""One branch and bound for every question about a program. docs/design.md walks through it."""

"""One branch and bound for every question about a program. See docs/explanation/design.md."""

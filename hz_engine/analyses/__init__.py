"""What is asked of a loop: verdicts, margins, safe starts, invariants and reachable sets."""

"""One branch and bound for every question about a program. docs/design.md walks through it."""

import numpy as np

# glibc hands freed memory back to the system until it has seen one block this large go, and the
# page faults that follow take a fifth of a search. The block is never touched, so it costs nothing.
np.empty(31 << 20, np.uint8)

"""Offer the checker proofs of false claims, and count what it says. Exits 1 if it accepts any.

python scripts/false_proofs.py [FIRST_SEED [LOOPS]]    25 proofs for each loop; 400 loops by default
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.false_claims import trials

if __name__ == "__main__":
    first, loops = [*map(int, sys.argv[1:]), *(0, 400)[len(sys.argv) - 1 :]]
    counts = Counter()
    for seed in range(first, first + loops):
        with tempfile.TemporaryDirectory() as folder:
            for depth, outcome in trials(seed, Path(folder), 25):
                counts[depth, outcome] += 1
                if outcome == "accepted":
                    print(f"ACCEPTED: seed {seed}, a violation by {depth:g}")
    for (depth, outcome), number in sorted(counts.items()):
        print(f"violations by {depth:<6g} {outcome:11}{number:6}")
    accepted = sum(number for (_, outcome), number in counts.items() if outcome == "accepted")
    print(f"{accepted} of {counts.total()} false proofs accepted")
    sys.exit(accepted > 0)

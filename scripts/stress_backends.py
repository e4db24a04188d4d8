"""Run the conformance suite's two random tests on many more cases than CI does."""

import argparse
from collections import Counter

from hz_engine.milp import available_backends
from hz_engine.testing.conformance import check_against_brute_force, check_planted

CHECKS = {"planted": check_planted, "brute-force": check_against_brute_force}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backends", nargs="*", help="default: all that work here")
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", choices=CHECKS)
    given = parser.parse_args()
    failures = 0
    for backend in given.backends or [b.name for b in available_backends() if b.available]:
        for name in [given.only] if given.only else CHECKS:
            counts = Counter(wrong=0)
            for seed in range(given.first_seed, given.first_seed + given.cases):
                try:
                    counts[CHECKS[name](backend, seed)] += 1
                except AssertionError as error:
                    counts["wrong"] += 1
                    print(f"  {backend}, {name}, seed {seed}: {error}", flush=True)
            failures += counts["wrong"]
            summary = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
            print(f"{backend}, {name}: {summary}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    raise SystemExit(main())

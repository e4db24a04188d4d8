"""Hold the engine against the exact oracle of tests/oracle, on one example for each seed.

    python -m scripts.run_oracle FIRST COUNT [--agreement]

With --agreement, hold its analyses against each other on the examples of tests/agreement.
It prints how each kind of question fared, why some were undecided, and the shortest example of each
distinct fault. The exit status is 1 if there is a fault. Ctrl-C prints what was found so far.
"""

import argparse
import re
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from tests.agreement import examples as agreement
from tests.oracle import examples as oracle
from tests.oracle.judge import Fault


def kind_of(error: Exception) -> str:
    if isinstance(error, Fault):
        return error.kind
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("--only", default="", help="skip the questions without this in their name")
    parser.add_argument("--agreement", action="store_true", help="run tests/agreement's examples")
    arguments = parser.parse_args()
    example = (agreement if arguments.agreement else oracle).example
    warnings.simplefilter("error")
    counts, seconds, faults = defaultdict(Counter), Counter(), defaultdict(list)
    doubts = defaultdict(list)
    with suppress(KeyboardInterrupt):
        for seed in range(arguments.first, arguments.first + arguments.count):
            started, drawn = time.process_time(), example(seed)
            if arguments.only not in drawn.question:
                continue
            try:
                doubt = drawn.doubt()
                outcome = "right" if doubt is None else "undecided"
                if doubt is not None:
                    doubts[re.sub(r"\d+", "N", doubt)].append(seed)
            except Exception as error:
                outcome, text = "wrong", repr(drawn.drawn)
                faults[kind_of(error)].append((len(text), seed, f"{error}\n  {text}"))
            counts[drawn.question][outcome] += 1
            seconds[drawn.question] += time.process_time() - started

    for kind, found in sorted(faults.items()):
        _, seed, text = min(found)
        seeds = ", ".join(str(each[1]) for each in found[:8])
        print(f"{kind} ({len(found)} times, first at seeds {seeds})\n  seed {seed}: {text}\n")
    for reason, seeds in sorted(doubts.items()):
        print(f"undecided {len(seeds)} times, first at seeds {seeds[:4]}: {reason}\n")
    counts = {**dict(sorted(counts.items())), "all": sum(counts.values(), Counter())}
    seconds["all"] = seconds.total()
    print(f"{'question':20}{'examples':>10}{'undecided':>11}{'wrong':>7}{'CPU ms each':>13}")
    for question, count in counts.items():
        each = 1000 * seconds[question] / max(count.total(), 1)
        figures = f"{count.total():10}{count['undecided']:11}{count['wrong']:7}{each:13.1f}"
        print(f"{question:20}{figures}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())

"""Draw the tables and the plot of docs/benchmarks.md from results: `python -m benchmarks.report`.

Later files replace the measurements of earlier ones. A table with no measurements is left as it is.
A comparison with an older checkout is only printed.
"""

import json
import math
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
Facts = dict[str, Any]
Results = dict[str, list[Facts]]


def table(header: str, rows: Iterable[Iterable[object]]) -> str:
    names = header.split("|")
    lines = [names, ["---"] * len(names), *rows]
    body = "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)
    return body if len(lines) > 2 else ""


def cell(value: object) -> str:
    if isinstance(value, list):
        return " / ".join(map(cell, value))
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def decided(facts: Facts | None) -> bool:
    if facts is None or facts.get("wrong"):
        return False
    if "answer" in facts:
        return facts["answer"] is not None
    return facts["verdict"] in ("safe", "unsafe", "sat", "unsat", "bounded")


def seconds(facts: Facts | None) -> object:
    """Return the time of an answer, or the limit within which there was none."""
    if facts is None:
        return "not run"
    if decided(facts):
        return facts["seconds"]
    return "wrong" if facts.get("wrong") else f"– ({facts['limit']:g})"


def count(each: Iterable[Facts | None]) -> str:
    ran = [facts for facts in each if facts is not None]
    return f"**{sum(map(decided, ran))} of {len(ran)}**"


def by_problem(results: Results, test: str) -> dict[str, Facts]:
    return {facts["problem"]: facts for facts in results[test]}


def problems(results: Results) -> str:
    peers = [by_problem(results, name) for name in ("test_marabou", "test_paper")]
    rows, ratios, plain = [], ([], []), by_problem(results, "test_numpy")
    for ours in results["test_auto"]:
        row = [ours["problem"], ours["verdict"], seconds(ours)]
        row += [ours["process_seconds"], ours["megabytes"], seconds(plain.get(ours["problem"]))]
        for peer, found in zip(peers, ratios, strict=True):
            theirs = peer.get(ours["problem"])
            if both := decided(theirs) and decided(ours) and theirs["seconds"] > 0:
                found.append(theirs["seconds"] / ours["seconds"])
            row += [seconds(theirs), f"{cell(found[-1])}×" if both else ""]
        rows.append(row)
    if rows:
        means = [f"**{cell(geometric_mean(each))}×**" if each else "" for each in ratios]
        counts = [count(peer.values()) for peer in peers]
        total = ["decided; geometric mean", "", count(results["test_auto"]), "", ""]
        rows.append([*total, count(plain.values()), counts[0], means[0], counts[1], means[1]])
    header = (
        "problem|verdict|hz-engine, s|process, s|MB|in numpy, s|Marabou, s|ratio|`paper`, s|ratio"
    )
    return table(header, rows)


def beside_backend(key: str, columns: str, both: list[tuple[Facts, Facts | None]]) -> str:
    """Return a table of the search's facts, each with those of the backend alone."""
    names = columns.split()
    rows = [
        [*(ours[name] for name in names), seconds(ours), seconds(alone)] for ours, alone in both
    ]
    if rows:
        rows.append(["decided", *[""] * (len(names) - 1), *map(count, zip(*both, strict=True))])
    header = "|".join([key, *names[1:], "search, s", "HiGHS alone, s"])
    return table(header.replace("megabytes", "MB"), rows)


def with_alone(results: Results, test: str) -> list[tuple[Facts, Facts | None]]:
    return [(facts, facts.get("alone")) for facts in results[test]]


def scale(results: Results) -> str:
    alone = by_problem(results, "test_scale_alone")
    both = [(facts, alone.get(facts["problem"])) for facts in results["test_scale"]]
    return beside_backend("problem", "problem verdict megabytes", both)


def questions(results: Results) -> str:
    return beside_backend("question", "question megabytes", with_alone(results, "test_question"))


def states(results: Results) -> str:
    return beside_backend("states", "size verdict", with_alone(results, "test_states"))


def horizon(results: Results) -> str:
    return beside_backend("horizon", "size verdict", with_alone(results, "test_horizon"))


def verdicts(each: list[Facts], *keys: str) -> str:
    rows = [[*(f[key] for key in keys), f["verdict"], seconds(f), f["megabytes"]] for f in each]
    if rows:
        rows.append(["decided", *[""] * len(keys), count(each), ""])
    return table("|".join([*keys, "verdict", "s", "MB"]), rows)


def forever(results: Results) -> str:
    return verdicts(results["test_forever"], "problem")


def regions(results: Results) -> str:
    keys = "problem", "safe_share", "unsafe_share", "seconds", "megabytes"
    rows = [[f[key] for key in keys] for f in results["test_regions"]]
    return table("problem|safe share|unsafe share|s|MB", rows)


def vnncomp(results: Results) -> str:
    return verdicts(results["test_vnncomp"], "network", "property")


def nonlinear(results: Results) -> str:
    each = results["test_nonlinear"]
    rows = [
        [f["problem"], f["verdict"], seconds(f), f["process_seconds"], f.get("published") or ""]
        for f in each
    ]
    if rows:
        rows.append(["decided", "", count(each), "", ""])
    if both := [f for f in each if decided(f) and f.get("published")]:
        keys = ("seconds", "process_seconds", "published")
        means = [f"**{cell(geometric_mean(f[key] for f in both))}**" for key in keys]
        rows.append([f"geometric mean of the {len(both)} with both times", "", *means])
    return table(
        "problem|verdict|hz-engine, s|process, s|best competitor (other hardware), s", rows
    )


def backward(results: Results) -> str:
    rows = []
    for name, ours in by_problem(results, "test_fifth_backward_set").items():
        rows.append([name, ours["states"], seconds(ours), seconds(ours.get("older"))])
    return table("plant|states|this checkout, s|older, s", rows)


def loops(results: Results) -> str:
    return verdicts(results["test_loops"], "problem")


def beside_older(each: list[Facts]) -> str:
    """Return a table with an older checkout's times and the authors', where there are any."""
    columns = {"verdict": [f["verdict"] for f in each], "s": [*map(seconds, each)]}
    columns["MB"], total = [f["megabytes"] for f in each], ["decided", "", count(each), ""]
    if any("older" in f for f in each):
        columns["older, s"] = [seconds(f.get("older")) for f in each]
        total.append(count(f.get("older") for f in each))
    if any(f.get("published") for f in each):
        columns["published (other hardware), s"] = [f.get("published") or "" for f in each]
        total.append("")
    rows = [*zip([f["problem"] for f in each], *columns.values(), strict=True)]
    return table("|".join(["problem", *columns]), [*rows, total] if rows else [])


def ranges(results: Results) -> str:
    return beside_older(results["test_ranges"])


def episodes(results: Results) -> str:
    return beside_older(results["test_episodes"])


def older(results: Results) -> str:
    """Compare the times of what both checkouts decide."""
    rows = []
    for test, each in results.items():
        both = [f for f in each if decided(f) and decided(f.get("older"))]
        if ratios := {f["problem"]: f["seconds"] / f["older"]["seconds"] for f in both}:
            long = (f["problem"] for f in both if f["seconds"] > 0.2)
            worst = max(long, key=ratios.__getitem__, default=None)
            rows.append(
                [
                    test.removeprefix("test_"),
                    count(each),
                    count(f.get("older") for f in each),
                    f"{geometric_mean(ratios.values()):.2f}×",
                    "" if worst is None else f"{worst}: {ratios[worst]:.2f}×",
                ]
            )
    return table("benchmark|decided|by the older|time, geometric mean|worst over 0.2 s", rows)


def pairs(results: Results, key: str, *tests: str) -> list[tuple[Facts, Facts]]:
    """Return our facts and ZonoOpt's, for each value of the key that both have."""
    found: dict[object, dict[str, Facts]] = defaultdict(dict)
    for facts in (facts for test in tests for facts in results[test]):
        found[facts[key]][facts["tool"]] = facts
    return [(each["hz-engine"], each["ZonoOpt"]) for each in found.values() if len(each) == 2]


def times(ours: Facts, theirs: Facts) -> list[object]:
    return [ours["seconds"], theirs["seconds"], f"{cell(theirs['seconds'] / ours['seconds'])}×"]


def control(results: Results) -> str:
    tests = [name for name in results if name.startswith(("test_proj", "test_plan", "test_supp"))]
    rows = (
        [
            each[0]["work"],
            *times(*each),
            [f["build"] for f in each],
            *("no answer" if math.isnan(f["error"]) else f"{f['error']:.0e}" for f in each),
        ]
        for each in pairs(results, "work", *tests)
    )
    return table(
        "work|hz-engine, s|ZonoOpt, s|ratio|building in each, s|hz-engine's error|ZonoOpt's error",
        rows,
    )


def estimator(results: Results) -> str:
    rows = []
    for ours, theirs in pairs(results, "states", "test_estimator"):
        ways = {"hz-engine": ours, "ZonoOpt": theirs, "ZonoOpt, zonotope": theirs["coarse"]}
        for name, f in ways.items():
            rows.append([ours["states"], name, f["seconds"], f["width"], f["misses"]])
    return table("states|boxes by|s|mean width|boxes that miss the state", rows)


def workers(results: Results) -> str:
    columns = ("problem", "verdict", "megabytes", "seconds", "shared")
    rows = (
        [*(f[name] for name in columns), f"{f['seconds'] / f['shared']:.2f}×"]
        for f in results["test_workers"]
    )
    return table("problem|verdict|MB|one worker, s|two workers, s|ratio", rows)


def commands(results: Results) -> str:
    names = {"test_help": "`hz --help`", "test_pieces": "`hz reach --pieces`, 50 pendulum sets"}
    names["test_compile"] = "`hz compile`, the first time"
    rows = ([label, f["process_seconds"]] for name, label in names.items() for f in results[name])
    return table("whole process|s", rows)


def construction(results: Results) -> str:
    both = pairs(results, "work", "test_backward_sets", "test_deep_graph")
    rows = ([each[0]["work"], *times(*each)] for each in both)
    return table("work|hz-engine, s|ZonoOpt, s|ratio", rows)


MEASURES = {
    "nonzeros": "non-zeros",
    "build": "build, s",
    "assemble": "assemble, s",
    "megabytes": "MB",
}


def series(results: Results) -> dict[str, list[Facts]]:
    found = defaultdict(list)
    for facts in results["test_graph"] + results["test_backward"]:
        found[f"graph, width {facts['width']}" if "width" in facts else "pendulum Pₜ"].append(facts)
    return found


def growth(results: Results) -> str:
    rows = (
        [name, f["length"], f["sizes"], f["compact"], *(f[key] for key in MEASURES)]
        for name, each in series(results).items()
        for f in each
    )
    return table("|".join(["set|layers or steps|`paper`|`compact`", *MEASURES.values()]), rows)


def slopes(results: Results) -> str:
    rows = []
    for name, each in series(results).items():
        if len(large := [f for f in each if f["length"] >= 10]) >= 2:
            x = np.log([f["length"] for f in large])
            fits = [np.polyfit(x, np.log([f[key] for f in large]), 1)[0] for key in MEASURES]
            steps = list(pairwise(large))
            worst = [max(b[key] / a[key] for a, b in steps) for key in ("seconds", "megabytes")]
            rows.append([name, *(f"{fit:.2f}" for fit in fits), *(f"{w:.1f}×" for w in worst)])
    return table("set|non-zeros|build|assemble|memory|time for 10×|memory for 10×", rows)


def queries(results: Results) -> str:
    spent: dict[tuple[str, int], Facts] = defaultdict(dict)
    for f in results["test_emptiness"]:
        spent[f["encoding"], f["steps"]][f["tool"]] = (
            f["seconds"] if f["verdict"] == "empty" else f"– ({f['limit']:g})"
        )
    tools = ("search", "highs", "scip", "cbc")
    rows = ([*key, *(t.get(tool, "not run") for tool in tools)] for key, t in sorted(spent.items()))
    return table("encoding|t|search, s|HiGHS, s|SCIP, s|CBC, s", rows)


def budget(results: Results) -> str:
    columns = ("budget", "binaries", "width", "relaxed_width", "build", "box")
    rows = ([f[name] for name in columns] for f in results["test_budget"])
    return table("budget|binaries|mean width|of `relaxed(keep)`|build, s|box, s", rows)


def vnnlib(results: Results) -> str:
    groups = defaultdict(list)
    for facts in results["test_acas"]:
        groups[facts["property"]].append(facts)
    rows = []
    for name, each in groups.items():
        answers, spent = [f["verdict"] for f in each], [f["seconds"] for f in each]
        counts = [answers.count(word) for word in ("sat", "unsat")]
        process = max(f["process_seconds"] for f in each)
        rows.append([name, len(each), *counts, float(np.median(spent)), max(spent), process])
    return table("property|instances|sat|unsat|median, s|slowest, s|slowest process, s", rows)


def certificates(results: Results) -> str:
    each, keys = results["test_certificate"], ("writing", "checking", "kilobytes")
    rows = [
        [f["problem"], *(f.get(key, f"– ({f['limit']:g})" * (key == keys[0])) for key in keys)]
        for f in each
    ]
    if done := [facts for facts in each if facts["certified"]]:
        medians = (float(np.median([facts[key] for facts in done])) for key in keys)
        rows.append([f"median of the **{len(done)} of {len(each)}** certified", *medians])
    return table("instance|verdict, proof and its check, s|`hz-check`, s|kB", rows)


def draw(results: Results, path: Path) -> None:
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    for ax, (key, label) in zip(figure.subplots(1, 4), MEASURES.items(), strict=True):
        for name, each in series(results).items():
            ax.loglog([f["length"] for f in each], [f[key] for f in each], "o-", label=name)
        ax.set(xlabel="layers or steps", title=label.replace("MB", "peak memory, MB"))
        ax.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


TABLES: list[Callable[[Results], str]] = [
    problems,
    scale,
    questions,
    backward,
    states,
    horizon,
    nonlinear,
    forever,
    regions,
    loops,
    ranges,
    episodes,
    vnncomp,
    control,
    estimator,
    workers,
    commands,
    construction,
    growth,
    slopes,
    queries,
    budget,
    vnnlib,
    certificates,
]


def main(files: list[str], docs: Path = DOCS) -> None:
    runs = [json.loads(Path(name).read_text(encoding="utf-8")) for name in files]
    results: Results = defaultdict(list)
    for name, facts in {name: f for run in runs for name, f in run["facts"].items()}.items():
        results[name.partition("[")[0]].append(facts)
    parts = {make.__name__: make(results) for make in TABLES} | {"machine": runs[-1]["machine"]}
    if comparison := older(results):
        print(comparison)
    page = (docs / "benchmarks.md").read_text(encoding="utf-8")
    for name, text in parts.items():
        if text and (old := re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)):
            page = f"{page[: old.start(1)]}{text}\n{page[old.end(1) :]}"
    (docs / "benchmarks.md").write_text(page, encoding="utf-8")
    if series(results):
        draw(results, docs / "growth.png")


if __name__ == "__main__":
    main(sys.argv[1:] or ["benchmark-results.json"])

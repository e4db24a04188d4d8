"""Draw the tables and the plot of docs/benchmarks.md from results: `python -m benchmarks.report`.

Later files replace the measurements of earlier ones. A table with no measurements is left as it is.
"""

import json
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
    return facts is not None and facts["verdict"] in ("safe", "unsafe") and not facts["wrong"]


def problems(results: Results) -> str:
    peers = [{f["problem"]: f for f in results[name]} for name in ("test_marabou", "test_paper")]
    rows, ratios = [], ([], [])
    for ours in results["test_auto"]:
        row = [
            ours[name] for name in ("problem", "verdict", "seconds", "process_seconds", "megabytes")
        ]
        for peer, found in zip(peers, ratios, strict=True):
            theirs = peer.get(ours["problem"])
            if decided(theirs) and decided(ours):
                found.append(theirs["seconds"] / ours["seconds"])
                row += [theirs["seconds"], f"{cell(found[-1])}×"]
            else:
                row += ["not run" if theirs is None else "wrong" if theirs["wrong"] else "–", ""]
        rows.append(row)
    if rows:
        means = [f"**{cell(geometric_mean(each))}×**" if each else "" for each in ratios]
        rows.append(["geometric mean", *[""] * 5, means[0], "", means[1]])
    header = "problem|verdict|hz-engine, s|process, s|MB|Marabou, s|ratio|`paper`, s|ratio"
    return table(header, rows)


def workers(results: Results) -> str:
    columns = ("problem", "verdict", "megabytes", "seconds", "shared")
    rows = (
        [*(f[name] for name in columns), f"{f['seconds'] / f['shared']:.2f}×"]
        for f in results["test_workers"]
    )
    return table("problem|verdict|MB|one worker, s|two workers, s|ratio", rows)


def commands(results: Results) -> str:
    names = {"test_help": "`hz --help`", "test_pieces": "`hz reach --pieces`, 50 pendulum sets"}
    rows = ([label, f["process_seconds"]] for name, label in names.items() for f in results[name])
    return table("whole process|s", rows)


def construction(results: Results) -> str:
    times: dict[str, Facts] = defaultdict(dict)
    for facts in results["test_backward_sets"] + results["test_deep_graph"]:
        times[facts["work"]][facts["tool"]] = facts["seconds"]
    rows = (
        [work, t["hz-engine"], t["ZonoOpt"], f"{cell(t['ZonoOpt'] / t['hz-engine'])}×"]
        for work, t in times.items()
        if len(t) == 2
    )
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
    times: dict[tuple[str, int], Facts] = defaultdict(dict)
    for f in results["test_emptiness"]:
        times[f["encoding"], f["steps"]][f["tool"]] = (
            f["seconds"] if f["verdict"] == "empty" else "–"
        )
    tools = ("search", "highs", "scip", "cbc")
    rows = ([*key, *(t.get(tool, "not run") for tool in tools)] for key, t in sorted(times.items()))
    return table("encoding|t|search, s|HiGHS, s|SCIP, s|CBC, s", rows)


def budget(results: Results) -> str:
    columns = ("budget", "binaries", "width", "relaxed_width", "build", "box")
    rows = ([f[name] for name in columns] for f in results["test_budget"])
    return table("budget|binaries|mean width|of `relaxed(keep)`|build, s|box, s", rows)


def vnnlib(results: Results) -> str:
    groups = defaultdict(list)
    for facts in results["test_instance"]:
        groups[facts["property"]].append(facts)
    rows = []
    for name, each in groups.items():
        answers, times = [f["verdict"] for f in each], [f["process_seconds"] for f in each]
        counts = [answers.count(word) for word in ("sat", "unsat")]
        rows.append([name, len(each), *counts, float(np.median(times)), max(times)])
    return table("property|instances|sat|unsat|median, s|slowest, s", rows)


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
    workers,
    commands,
    construction,
    growth,
    slopes,
    queries,
    budget,
    vnnlib,
]


def main(files: list[str], docs: Path = DOCS) -> None:
    runs = [json.loads(Path(name).read_text(encoding="utf-8")) for name in files]
    latest = {each["fullname"]: each for run in runs for each in run["benchmarks"]}
    results: Results = defaultdict(list)
    for each in latest.values():
        results[each["name"].partition("[")[0]].append(each["extra_info"])
    info = runs[-1]["machine_info"]
    versions = ", ".join(f"{name} {version}" for name, version in info["versions"].items())
    cpu = f"{info['cpu'].get('count')} logical processors of {info['cpu'].get('brand_raw')}"
    parts = {make.__name__: make(results) for make in TABLES}
    parts["machine"] = f"{cpu}; Python {info['python_version']}, {versions}."
    page = (docs / "benchmarks.md").read_text(encoding="utf-8")
    for name, text in parts.items():
        if text and (old := re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)):
            page = f"{page[: old.start(1)]}{text}\n{page[old.end(1) :]}"
    (docs / "benchmarks.md").write_text(page, encoding="utf-8")
    if series(results):
        draw(results, docs / "growth.png")


if __name__ == "__main__":
    main(sys.argv[1:] or ["benchmark-results.json"])

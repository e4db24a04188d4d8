"""The code in the manual runs as written, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import hz_engine

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
BLOCK = re.compile(r'^```(\w+)(?: title="(\S+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ (hz|hz-check) (.*)\n(?!\$)?([^$\s]*)", re.MULTILINE)
PROGRAMS = {"hz": "hz_engine", "hz-check": "hz_check"}


def runnable(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block[0] in ("python", "console") or block[1]]


@pytest.mark.parametrize("page", [p for p in PAGES if runnable(p)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    """A block with a title is a file. A `console` block's first word of output is checked too."""
    if (files := ROOT / "tests/docs_files" / page.stem).is_dir():
        shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for k, (language, title, text) in enumerate(runnable(page)):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            # Hypothesis reads a test's source, which must then be Python throughout.
            (source := tmp_path / f"block_{k}.py").write_text(text, encoding="utf-8")
            exec(compile(text, str(source), "exec"), namespace)
        else:
            for program, command, shown in COMMAND.findall(text):
                words = [sys.executable, "-m", PROGRAMS[program], *shlex.split(command)]
                run = subprocess.run(words, capture_output=True, text=True, check=False)
                assert run.returncode in (0, 1), run.stderr
                assert run.stdout.strip().startswith(shown)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"\]\(.*?\)", "", prose(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_and_the_site_list_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    menu = str(
        tomllib.loads((ROOT / "zensical.toml").read_text(encoding="utf-8"))["project"]["nav"]
    )
    for page in MANUAL:
        name = page.relative_to(ROOT / "docs").as_posix()
        assert f"(docs/{name})" in readme and repr(name) in menu, name


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8").splitlines()
    for name in hz_engine.__all__:
        assert getattr(hz_engine, name).__name__ == name
        assert f"::: hz_engine.{name}" in reference

"""Each package imports only from those below it, and no modules import each other in a cycle."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hz_engine

ROOT = Path(hz_engine.__file__).parent
#: From the bottom up. The modules beside these packages come first.
LAYERS = [
    "numerics",
    "milp",
    "graphs",
    "programs",
    "geometry",
    "domains",
    "reach",
    "search",
    "sets",
    "model",
    "analyses",
    "formats",
    "certificates",
    "plotting",
    "testing",
    "cli",
]
#: A set has methods that save, load and pickle it. They import the formats when they are called.
UPWARD = {("sets.hybrid_zonotope", "formats.sets.storage")}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or not path.stem.startswith("__")
}


def statements(node):
    """Yield what runs: all but the imports that are only for the type checker."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from statements(child)


def imported_by(module):
    found = set()
    for node in statements(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hz_engine"):
            base = node.module.removeprefix("hz_engine").lstrip(".")
            names = (f"{base}.{each.name}".lstrip(".") for each in node.names)
            found |= {name if name in MODULES else base for name in names}
    return {each for each in found if each and (module, each) not in UPWARD}


@pytest.fixture(scope="module")
def imports():
    return {module: imported_by(module) for module in MODULES}


def level(module):
    package = module.partition(".")[0]
    return LAYERS.index(package) if (ROOT / package).is_dir() else -1


def test_no_package_imports_from_one_above_it(imports):
    upward = [(a, b) for a, targets in imports.items() for b in targets if level(b) > level(a)]
    assert not upward


def test_there_is_no_cycle(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(MODULES)


def test_no_package_hides_a_public_name():
    assert not set(hz_engine.__all__) & set(MODULES)


def test_the_design_page_lists_the_packages_in_order():
    page = (ROOT.parent / "docs/explanation/design.md").read_text(encoding="utf-8")
    places = [page.index(f"| `{name}` |") for name in LAYERS]
    assert places == sorted(places)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py"))
    names = Counter(it.name for tree in trees for it in tree.body if isinstance(it, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []

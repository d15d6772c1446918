"""The rules that keep the package easy to find one's way in. `make lint` checks the order of its layers."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import emdx

PACKAGE = Path(emdx.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_by(tree):
    """With the imports inside functions and under TYPE_CHECKING, and any module that a string names in full."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "import_module":
            yield from (argument.value for argument in node.args if isinstance(argument, ast.Constant))


def test_there_is_no_import_cycle():
    graph = {name: set(imported_by(tree)) & MODULES.keys() for name, tree in MODULES.items()}
    # `stored` finds the class of a pickled object by its name, so it alone reaches back up to every layer.
    graph["emdx.stored.kinds"] = set()
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_has_over_20_loose_modules():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert [folder for folder, size in sizes.items() if size > 20] == []

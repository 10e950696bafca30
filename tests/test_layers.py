"""Imports point down the layers of the package."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import torchsketchridge

ROOT = Path(torchsketchridge.__file__).parent
LAYERS = [
    ["sklearn", "_readout", "theory"],
    ["_api"],
    ["_selection"],
    ["_held_out", "_gradients"],
    ["_problem"],
    ["_solvers"],
    ["_plan"],
    ["_factorisations"],
    ["_design"],
    ["_storage"],
    ["_checks"],
    ["_backend"],
    ["_migrations"],
]
DEPTHS = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def imported_parts(path):
    """Yield the top-level part of the package that each of a file's imports reaches."""
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{module}.{alias.name}".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == ROOT.name)


def test_every_part_has_a_layer():
    parts = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert parts == {*DEPTHS, "__init__"}


def test_no_import_points_up_or_across():
    wrong = set()
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        others = set(imported_parts(path)) - {own}
        wrong |= {f"{path.relative_to(ROOT)} imports {other}" for other in others if DEPTHS[other] <= DEPTHS[own]}
    assert wrong == set()

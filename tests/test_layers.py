"""Imports point down the layers of the package, and each of a few ideas stays in its own."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import torchsketchridge

ROOT = Path(torchsketchridge.__file__).parent
LAYERS = [
    ["sklearn", "_readout", "theory"],
    ["_api"],
    ["_selection", "_calibration"],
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


def files_that_name(*names):
    """Return the files, apart from the migrations, in which one of these is a variable, an attribute or an import."""
    found = set()
    for path in set(ROOT.rglob("*.py")) - {ROOT / "_migrations.py"}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Name | ast.Attribute | ast.alias):
                name = getattr(node, "id", None) or getattr(node, "attr", None) or node.name
                found |= {path.relative_to(ROOT).as_posix()} if name in names else set()
    return found


def parts_of(files):
    return {file.split("/")[0] for file in files}


def test_solvers_see_only_the_design():
    for part in ("_solvers", "_factorisations", "_plan"):
        assert not any("_storage" in imported_parts(path) for path in (ROOT / part).rglob("*.py"))
    assert "_solvers" not in parts_of(files_that_name("storage", "Storage"))


def test_the_plan_sees_no_tensor():
    assert "_plan" not in parts_of(files_that_name("Tensor", "Design"))


def test_one_type_knows_the_units():
    assert files_that_name("range_scale", "max_weight") == {"_design/units.py", "_design/build.py"}


def test_the_clients_make_no_inner_problem_of_their_own():
    assert parts_of(files_that_name("Problem", "Batch", "Execution", "open_storage")).isdisjoint(LAYERS[0])


def test_numerical_code_leaves_the_ranks_to_the_design():
    above = {"_factorisations", "_plan", "_selection", "_gradients"}
    assert parts_of(files_that_name("comm", "Comm")).isdisjoint(above)


def test_only_those_who_use_a_gram_matrix_ask_which_it_is():
    assert parts_of(files_that_name("is_dual")).isdisjoint([*LAYERS[0], "_api", "_gradients"])


def test_solvers_are_known_by_their_traits():
    asking = {path for path in ROOT.rglob("*.py") if re.search(r"isinstance\([^)]*\bSketch\b", path.read_text("utf-8"))}
    assert asking == {ROOT / "_solvers/__init__.py", ROOT / "_gradients/sketch.py"}

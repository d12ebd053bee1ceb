"""The direction of imports between packages, and what each may know of the others."""

import ast
from collections import defaultdict
from pathlib import Path

import smbayes as smb
from smbayes._outcomes.registry import KINDS
from tests.cases import ROOT

PACKAGE = Path(smb.__file__).parent
LAYERS = """
    _version _borrowed _typing _errors _limits _priors _kernels _forecast _workers _outcomes
    _formula _data _posterior _search _likelihood _samplers _parallel datasets _tables _effects
    _estimation _evidence _comparison _storage _results _models _families formula api
    __init__
""".split()
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
# A named tuple's, sys's, dateutil's and python-docx's.
OF_LIBRARIES = {"_replace", "_getframe", "_filename", "_tc", "_tr"}


def package(path):
    return path.parts[0].removesuffix(".py")


def imported(tree):
    """Yield each package and name that is imported: at the top, in a function, or for types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in (f"{prefix}{alias.name}.__init__".split(".") for alias in node.names):
                if parts[0] == "smbayes":
                    yield parts[1] if parts[1] in LAYERS else "__init__", parts[2:-1]


def upward_imports(trees):
    return [
        f"{path} imports {other}"
        for path, tree in trees.items()
        for other, _ in imported(tree)
        if LAYERS.index(other) > LAYERS.index(package(path))
    ]


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in OF_LIBRARIES


def defined(tree):
    """Yield the attributes that a module's classes define."""
    for node in ast.walk(tree):
        is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_set and getattr(node.value, "id", None) in ("self", "cls"):
            yield node.attr
        for member in node.body if isinstance(node, ast.ClassDef) else []:
            if isinstance(member, ast.FunctionDef):
                yield member.name
            elif isinstance(member, ast.Assign | ast.AnnAssign) and member.value:
                names = (n for n in ast.walk(member) if isinstance(n, ast.Name))
                yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def used(tree):
    """Yield the attributes that a module reads or sets, also by `getattr` and its kin."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            yield from (str(a.value) for a in node.args[1:2] if isinstance(a, ast.Constant))


def foreign_private_names(trees):
    own = defaultdict(set)
    for path, tree in trees.items():
        own[package(path)] |= set(defined(tree))
    found = set()
    for path, tree in trees.items():
        names = set(used(tree)) - own[package(path)]
        names |= {n for other, rest in imported(tree) if other != package(path) for n in rest}
        found |= {f"{path} uses {name}" for name in names if is_private(name)}
    return sorted(found)


def test_imports_point_one_way_so_packages_form_no_circle():
    assert upward_imports(TREES) == []


def test_no_package_uses_a_private_attribute_of_another():
    assert foreign_private_names(TREES) == []


def test_those_checks_see_through_functions_types_and_getattr():
    source = """
if TYPE_CHECKING:
    from smbayes._models.system import System
def save(res):
    import smbayes._results.base
    from smbayes._data.table import _unquote
    return res._fitted, getattr(res, "_model"), res._own
class Writer:
    _own = 1
"""
    trees = {Path("_storage/files.py"): ast.parse(source)}
    assert [text.split()[-1] for text in upward_imports(trees)] == ["_models", "_results"]
    found = [text.split()[-1] for text in foreign_private_names(trees)]
    assert found == ["_fitted", "_model", "_unquote"]


def test_no_kind_of_outcome_is_tested_by_its_name():
    names = set(KINDS) - {"linear"}  # which is also a value of `which`
    tests = [
        f"{path}:{node.lineno}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        and any(isinstance(n, ast.Constant) and n.value in names for n in ast.walk(node))
    ]
    assert tests == []


def test_only_the_kernels_import_numba():
    users = {path.parts[0] for path in TREES if "import numba" in (PACKAGE / path).read_text()}
    assert users == {"_kernels"}


def test_every_public_name_is_documented_in_the_manual():
    manual = "".join(path.read_text() for path in ROOT.glob("docs/*.md"))
    reference = "".join(path.read_text() for path in ROOT.glob("docs/api/*.rst"))
    assert all(f":: smbayes.datasets.{name}\n" in reference for name in smb.datasets.__all__)
    for name in set(smb.__all__) - {"__version__", "datasets"}:
        assert getattr(smb, name).__doc__, name
        assert f"smb.{name}" in manual, name
        assert f":: smbayes.{name}\n" in reference, name

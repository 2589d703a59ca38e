"""The package's shape: imports go one way, and importing it stays light."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

from scipy.sparse.linalg import LinearOperator

import nsform

SHARED = ["_caching", "_forking", "_errors", "_capacity", "_memory", "_child", "_inputs", "_operator", "_progress"]
SHARED += ["_workers", "wavelets"]
LAYERS = [*SHARED, "_kernels", "blocks", "bases", "forms", "construct", "operators", "linalg"]
LAYERS += ["_shown", "bvp", "diagnostics", "gaussian_process", "interpolate", "io", "plot", "distributed", "__init__"]
TUPLES = {"_replace", "_asdict", "_fields", "_make"}  # public, in a named tuple
ROOT = Path(nsform.__file__).parent


def test_imports_point_only_to_lower_layers():
    upward = []
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), ".".join(["nsform", *parts[:-1]]))
                targets = {f"{module}.{alias.name}".split(".")[1] for alias in node.names} - {"__version__"}
                upward += [(parts, target) for target in targets if LAYERS.index(target) > LAYERS.index(parts[0])]
    assert upward == []


def modules():
    return {str(path.relative_to(ROOT)): ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def names_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def foreign_names(tree):
    """The underscored names that a module takes from elsewhere, but for what its classes inherit."""
    allowed = {*names_defined(tree), *dir(LinearOperator), "_getvalue"}  # the last is how numba ends an intrinsic
    own = {"self", "cls", "super()", "os", "sys", *re.findall(r"(\w+) = cls\.__new__", ast.unparse(tree))}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in own:
            names = [node.attr]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.ImportFrom) and node.module else []
        yield from (name for name in names if name[0] == "_" and name[-1] != "_" and name not in allowed | TUPLES)


def test_no_module_reads_what_is_private_to_another():
    sample = "from .a import _b\nclass C:\n    def _d(self, e): return self._f, e._d, e._g, e._matmat"
    assert list(foreign_names(ast.parse(sample))) == ["_b", "_g"]
    assert [(name, found) for name, tree in modules().items() for found in foreign_names(tree)] == []


def test_cached_attributes_are_of_the_kind_that_survives_a_fork():
    imports = [
        (name, node) for name, tree in modules().items() for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
    ]
    assert [
        name for name, node in imports if node.module == "functools" and "cached_property" in ast.unparse(node)
    ] == []


def test_optional_and_slow_packages_are_imported_only_when_used():
    slow = {"sparse", "tqdm", "psutil", "pandas", "matplotlib", "scipy.signal", "dask", "distributed", "sklearn"}
    code = f"import sys, nsform; print(sorted({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

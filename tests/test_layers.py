"""The package's shape: imports go one way, and importing it stays light."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import nsform

SHARED = ["_errors", "_inputs", "_memory", "_operator", "_progress", "_workers", "wavelets"]
LAYERS = [*SHARED, "_kernels", "blocks", "bases", "forms", "construct", "operators", "linalg"]
LAYERS += ["bvp", "diagnostics", "io", "plot", "__init__"]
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


def test_optional_and_slow_packages_are_imported_only_when_used():
    code = "import sys, nsform; print(sorted({'sparse', 'tqdm', 'matplotlib', 'scipy.signal'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

"""The library where numba cannot compile, or finds no files."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import nsform

TRANSFORM = (
    "import nsform; print(nsform.__file__); print((nsform.WaveletBasis(4, 'haar') @ [1, 1, 1, 1]).sum().round(9))"
)


def run(folder, **variables):
    options = {"cwd": folder, "env": os.environ | variables, "capture_output": True, "text": True, "timeout": 300}
    return subprocess.run([sys.executable, "-c", TRANSFORM], check=False, **options)


@pytest.mark.slow
def test_without_the_compiler_the_import_works_and_the_first_product_says_why_it_cannot():
    done = run(Path(nsform.__file__).parents[1], NUMBA_DISABLE_JIT="1")
    assert nsform.__file__ in done.stdout
    assert done.stderr.splitlines()[-1].startswith("RuntimeError: nsform cannot run with NUMBA_DISABLE_JIT")


@pytest.mark.slow
def test_an_import_from_a_zip_file(tmp_path):
    package = Path(nsform.__file__).parent
    with zipfile.ZipFile(tmp_path / "library.zip", "w") as archive:
        for path in package.rglob("*.py"):
            archive.write(path, path.relative_to(package.parent))
    done = run(tmp_path, PYTHONPATH=str(tmp_path / "library.zip"), XDG_CACHE_HOME=str(tmp_path))
    assert done.stderr == ""
    origin, total = done.stdout.splitlines()
    assert "library.zip" in origin and float(total) == (nsform.WaveletBasis(4, "haar") @ [1, 1, 1, 1]).sum().round(9)

"""Imports run one way, and optional packages load only when used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sksysid

ROOT = Path(sksysid.__file__).parent
MAY_IMPORT = {
    "_backend": set(),
    "_data": {"_backend"},
    "models": {"_backend"},
    "_fitting": {"_backend", "_data", "models"},
}


def imported_by(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_layers_import_only_those_below(layer):
    own = {
        name.split(".")[1] for name in imported_by(layer) if name.startswith("sksysid.")
    }
    assert own - {layer} == MAY_IMPORT[layer]


def test_backend_knows_neither_scikit_learn_nor_pandas():
    packages = {name.split(".")[0] for name in imported_by("_backend")}
    assert "jax" in packages
    assert not packages & {"sklearn", "pandas"}


def test_a_fit_needs_no_optional_package():
    program = """
import sys

class Absent:
    def find_spec(self, name, path=None, target=None):
        if name in ("pandas", "matplotlib", "control", "dask"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import sksysid, sksysid.datasets, sksysid.diagnostics, sksysid.metrics, sksysid.plotting
data = sksysid.datasets.make_linear_system(500, random_state=0)
assert sksysid.GVIConvSmoother(2).fit(data.u, data.y).score(data.u, data.y) > 0.9
"""
    subprocess.run([sys.executable, "-c", program], check=True)

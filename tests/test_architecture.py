"""Imports run one way, and optional packages load only when used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sksysid

ROOT = Path(sksysid.__file__).parent
# Each folder may import only from those before it.
ORDER = [
    *(f"_backend.{name}" for name in ("core", "linear", "criteria", "solvers")),
    *("_backend.inference", "_backend.engines", "_data", "_fitting", "models"),
    *("diagnostics", "_estimators", "plotting", "datasets", "logs"),
]
KINDS = [
    f"models.{name}"
    for name in ("linear", "physical", "process", "nonlinear", "neural")
]


def nodes_of(folder):
    for path in (ROOT / folder.replace(".", "/")).rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported_by(folder):
    for node in nodes_of(folder):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_has_its_place():
    folders = {path.parent.relative_to(ROOT) for path in ROOT.rglob("__init__.py")}
    names = {".".join(folder.parts[:2]) for folder in folders}
    assert names == {"", "_backend", "_data.screening", *ORDER, *KINDS}


@pytest.mark.parametrize("folder", [*ORDER, *KINDS])
def test_every_folder_has_its_tests(folder):
    mirror = Path(__file__).parent / folder.lstrip("_").replace(".", "/")
    assert any(mirror.glob("test_*.py"))


@pytest.mark.parametrize("folder", ["_backend", "_fitting"])
def test_no_contract_is_typed_as_any(folder):
    contracts = {"model", "equations", "problem", "engine", "fit", "previous", "system"}
    for node in nodes_of(folder):
        if isinstance(node, ast.arg | ast.AnnAssign):
            name = getattr(node, "arg", None) or ast.unparse(node.target)
            if name.removeprefix("self.") in contracts:
                assert node.annotation and "Any" not in ast.unparse(node.annotation)


@pytest.mark.parametrize("folder", ORDER[:-1])
def test_no_folder_imports_from_a_later_one(folder):
    later = tuple(f"sksysid.{name}" for name in ORDER[ORDER.index(folder) + 1 :])
    assert not [name for name in imported_by(folder) if name.startswith(later)]


def test_each_class_name_has_one_meaning():
    classes = [node.name for node in nodes_of("") if isinstance(node, ast.ClassDef)]
    assert not [name for name in classes if name[0] != "_" and classes.count(name) > 1]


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

"""Imports run one way, and optional packages load only when used."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sksysid

ROOT = Path(sksysid.__file__).parent
# Each folder may import only from those before it.
ORDER = [
    *("_core", "_data", "models", "_filters", "_objectives", "_optimize"),
    *("_uncertainty", "_fitted", "_engines", "_initialize", "_fit"),
    *("diagnostics", "_estimators", "plotting", "datasets", "logs"),
]
BACKEND = ["_core", "_filters", "_objectives", "_optimize", "_uncertainty"]
FOLDERS = [
    ".".join(path.parent.relative_to(ROOT).parts)
    for path in ROOT.rglob("*/__init__.py")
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
    assert {folder.split(".")[0] for folder in FOLDERS} == {*ORDER}


@pytest.mark.parametrize("folder", sorted(FOLDERS))
def test_every_folder_has_its_tests(folder):
    mirror = Path(__file__).parent / folder.lstrip("_").replace(".", "/")
    assert any(mirror.rglob("test_*.py"))


@pytest.mark.parametrize("folder", [*BACKEND, "_fitted", "_engines"])
def test_no_contract_is_typed_as_any(folder):
    contracts = {"model", "equations", "problem", "engine", "fit", "previous", "system"}
    for node in nodes_of(folder):
        if isinstance(node, ast.arg | ast.AnnAssign):
            name = getattr(node, "arg", None) or ast.unparse(node.target)
            if name.removeprefix("self.") in contracts:
                assert node.annotation and "Any" not in ast.unparse(node.annotation)


@pytest.mark.parametrize("folder", ORDER[:-1])
def test_no_folder_imports_from_a_later_one(folder):
    later = tuple(f"sksysid.{name}." for name in ORDER[ORDER.index(folder) + 1 :])
    assert not [name for name in imported_by(folder) if name.startswith(later)]


def test_no_modules_import_each_other_in_a_circle():
    """Imports under ``TYPE_CHECKING`` and inside functions count too."""
    trees = {
        ".".join(("sksysid", *path.relative_to(ROOT).with_suffix("").parts)): path
        for path in ROOT.rglob("*.py")
    }
    trees = {name.removesuffix(".__init__"): path for name, path in trees.items()}
    graph = {name: set() for name in trees}
    for name, path in trees.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in trees:
                wanted = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {own if own in trees else node.module for own in wanted}
    assert "sksysid._fit.plan" in graph["sksysid._estimators.base"]
    TopologicalSorter(graph).prepare()


def test_each_class_name_has_one_meaning():
    classes = [node.name for node in nodes_of("") if isinstance(node, ast.ClassDef)]
    assert not [name for name in classes if name[0] != "_" and classes.count(name) > 1]


def test_backend_knows_neither_scikit_learn_nor_pandas():
    packages = {name.split(".")[0] for own in BACKEND for name in imported_by(own)}
    assert "jax" in packages
    assert not packages & {"sklearn", "pandas"}


def test_a_fit_needs_no_optional_package(tmp_path):
    program = """
import sys

class Absent:
    def find_spec(self, name, path=None, target=None):
        if name in ("pandas", "matplotlib", "control", "dask", "casadi"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import sksysid, sksysid.datasets, sksysid.diagnostics, sksysid.metrics, sksysid.plotting
data = sksysid.datasets.make_linear_system(500, random_state=0)
estimator = sksysid.GVIConvSmoother(2).fit(data.u, data.y)
assert estimator.score(data.u, data.y) > 0.9
assert estimator.predict(data.u).shape == (500, 1)
assert "Static gain" in estimator.summary()
estimator.make_filter().to_c("plant.c")
sksysid.save(estimator, "plant")
print(sksysid.diagnostics.compare([sksysid.load("plant")], data.u, data.y))
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)

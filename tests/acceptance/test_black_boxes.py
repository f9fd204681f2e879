"""Nonlinear black boxes on the plants of their benchmark."""

import runpy
import sys

import pytest
from front_helpers import DATA, ROOT

from sksysid import PEMSteadyState
from sksysid.models import NonlinearModel

FOLDER = ROOT / "examples" / "benchmarks"


@pytest.fixture(scope="module")
def benchmark():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [str(FOLDER), *sys.path])
        return runpy.run_path(FOLDER / "black_boxes.py")


def run(benchmark, case, focus="simulation"):
    estimator = PEMSteadyState(case.n_states, model=NonlinearModel(), focus=focus)
    return benchmark["run_ours"](estimator, case)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, focus",
    [
        ("integrating_drive", "simulation"),
        ("rate_limit", "simulation"),
        ("coupled_pair", "prediction"),
    ],
)
def test_a_simulated_plant_is_learnt(benchmark, name, focus):
    """Linear fits are 14 % off or more. The best fits of a rate limit diverge."""
    (plant,) = (own for own in benchmark["PLANTS"] if own[0].__name__ == name)
    found = run(benchmark, benchmark["simulated"](plant, 1), focus)
    assert found["test"] < 0.04 and not found["warned"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, limits",
    [
        ("silverbox", {"multisine": 0.25}),
        ("drives", {"low": 0.12, "high": 0.085}),
    ],
)
def test_a_measured_plant_is_learnt(benchmark, name, limits):
    if not DATA.exists():
        pytest.skip(f"{DATA} is absent")
    found = run(benchmark, benchmark[name](DATA))
    assert all(found[test] <= limit for test, limit in limits.items()), found


@pytest.mark.slow
def test_a_rival_that_explains_little_does_not_oust_a_close_fit(benchmark):
    """On this seed the best predictor is nearly linear, and simulates 60 % off."""
    if not DATA.exists():
        pytest.skip(f"{DATA} is absent")
    u, y = map(list, zip(*benchmark["drives"](DATA).train))
    fit = PEMSteadyState(3, model=NonlinearModel(), focus="simulation", random_state=2)
    assert fit.fit(u, y).score(u, y) > 0.9

"""What an accelerator needs of the mini-batch route, as far as a CPU can show it."""

import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from front_helpers import assert_recovers, plant
from sklearn.base import clone

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid._core import priors
from sksysid._core import resources as devices
from sksysid._core.compiler import double_precision
from sksysid._data import moments
from sksysid._objectives.mini_batches import Blocks
from sksysid._optimize.adam import Trainer
from sksysid.models import LinearModel

pytestmark = pytest.mark.filterwarnings("ignore")
U, Y = plant(4000)
SETTINGS = {"optimizer": "adam", "batch_size": 256, "max_iter": 4}
ESTIMATORS = GVIConvSmoother(1, M=10, **SETTINGS), PEMSteadyState(1, **SETTINGS)
both = pytest.mark.parametrize("estimator", ESTIMATORS, ids=["smoother", "predictor"])

# Prints the fits, and the number of devices that had a part in their last steps.
SCRIPT = """
from test_devices import *
from sksysid._optimize import adam

def take_steps(*arguments, plain=adam.take_steps):
    global total
    state, total = plain(*arguments)
    return state, total

adam.take_steps = take_steps
with jax.default_device(jax.devices()[2]):
    ESTIMATORS[0].fit(U, Y)
assert total.devices() == {jax.devices()[2]}
for estimator in ESTIMATORS:
    print(*estimator.fit(U, Y).objective_history_, estimator.A_.item())
    assert len(total.devices()) == 4
"""


@both
@pytest.mark.parametrize("rate", [None, optax.cosine_decay_schedule(0.02, 500)])
def test_the_loop_moves_nothing_unasked(estimator, rate, monkeypatch):
    def guarded(*arguments, run=Trainer.run):
        with jax.transfer_guard("disallow"):
            runs.append(run(*arguments))
        return runs[-1]

    runs = []
    monkeypatch.setattr(Trainer, "run", guarded)
    assert_recovers(clone(estimator).set_params(learning_rate=rate).fit(U, Y))
    assert len(runs[0].history) == 5


@pytest.mark.slow
def test_four_devices_give_the_fit_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    command = [sys.executable, "-c", SCRIPT]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert not run.returncode, run.stderr
    for estimator, line in zip(ESTIMATORS, run.stdout.splitlines(), strict=True):
        expected = [*estimator.fit(U, Y).objective_history_, estimator.A_.item()]
        np.testing.assert_allclose(np.array(line.split(), float), expected, rtol=1e-6)


@both
def test_blocks_that_take_turns_measure_the_same_objective(estimator, monkeypatch):
    whole = estimator.fit(U, Y).objective_history_
    monkeypatch.setattr(devices, "_HOST_BYTES", 100_000)  # three blocks
    assert_recovers(estimator.fit(U, Y))
    assert estimator.objective_history_[0] == pytest.approx(whole[0], rel=1e-12)
    assert estimator.objective_history_[-1] == pytest.approx(whole[-1], abs=1e-3)


@pytest.mark.parametrize("n_pieces", [40, 500])  # a short last part; three blocks
def test_the_device_holds_one_block(n_pieces, monkeypatch):
    def held():
        return sum(array.nbytes for array in jax.live_arrays())

    def read(piece):
        peaks.append(held())
        return np.full(100, piece, np.float32)

    room, peaks, found = 200 * 400, [], []
    monkeypatch.setattr(devices, "_HOST_BYTES", room)
    blocks = Blocks(range(n_pieces), read, devices.Devices.in_use())
    for block in blocks:
        found.extend(np.array(block.batches)[: int(block.count), -1])
    assert found == list(range(n_pieces))
    assert max(peaks) - peaks[0] < 1.1 * room


@pytest.mark.parametrize("n_rows, max_lag", [(9, 8), (1000, 1), (70_000, 128)])
def test_lag_products_by_jax(n_rows, max_lag):
    rows = np.random.default_rng(0).normal(size=(n_rows, 3))
    expected = [rows[lag:].T @ rows[: n_rows - lag] for lag in range(max_lag + 1)]
    found = moments.device_lag_products(rows, max_lag)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_jax_backend_takes_its_moments_from_jax(monkeypatch):
    def refuse(*_):
        raise LookupError

    monkeypatch.setattr(moments, "device_lag_products", refuse)
    estimator = GVIConvSmoother(1, model=LinearModel()).fit(U, Y)
    with pytest.raises(LookupError):
        estimator.set_params(backend="jax").fit(U, Y)


@pytest.mark.parametrize("radius", [0.0, 1 - 1e-9, 1 + 1e-9, 3.0])
def test_the_barrier_knows_stability_without_eigenvalues(radius):
    A = radius * np.array([[0.6, 0.8, 5.0], [-0.8, 0.6, 0.0], [0.0, 0.0, -0.5]])
    with double_precision():
        assert np.isfinite(priors._barrier(A)) == (radius < 1)

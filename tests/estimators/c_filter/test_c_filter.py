"""The filter as C, compiled with warnings as errors, against the one in Python."""

import runpy
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_helpers import KINDS, ROOT, plant, stored_cases
from scipy import signal

from sksysid import GVISteadyState, PEMSteadyState
from sksysid.datasets import make_linear_system, make_quadrotor
from sksysid.models import ContinuousModel, DiscreteModel, LinearModel

Compiled = runpy.run_path(str(ROOT / "examples/benchmarks/c_filters.py"))["Compiled"]
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no cc")


def assert_alike(running, u, y, folder, dtype="float64", tol=1e-9):
    found, expected = Compiled(running, folder, dtype)(u, y), []
    for row in zip(u, y):
        output = running.update(*row)
        expected.append(
            (running.state_, np.diag(running.covariance_), np.ravel(output))
        )
    for own, wanted, slack in zip(found, map(np.array, zip(*expected)), (1, 1e3, 1)):
        atol = slack * tol * np.abs(wanted).max()
        np.testing.assert_allclose(own, wanted, rtol=0, atol=atol)


def rows_for(estimator):
    u, y = plant(150)
    y = np.where(np.isin(np.arange(150), [0, 7, 30, 31, 32, 90]), np.nan, y)
    u = np.column_stack([u, u[::-1]])[:, : estimator.n_features_in_]
    return (0.3 * u, 0.3 * y) if estimator.n_states_ > 1 else (u, y)


@pytest.mark.jax
@pytest.mark.slow_cases("noise|substeps|known|subclass|discrete|GVI|duffing|forget")
@pytest.mark.parametrize("kind", [own for own in KINDS if own != "own densities"])
def test_every_kind_equals_python(kind, tmp_path):
    estimator = stored_cases()[kind]["estimator"]
    assert_alike(estimator.make_filter(), *rows_for(estimator), tmp_path)


@pytest.mark.parametrize(
    "kind", ["drift", "sensors", "robust", "curve", "own densities"]
)
def test_a_tuned_filter_equals_python_in_single_precision(kind, tmp_path):
    estimator = stored_cases()[kind]["estimator"]
    tuning = {"P0": 2.0, "process_noise": 0.02, "measurement_noise": 0.05}
    running = estimator.make_filter(np.ones(estimator.n_states_), **tuning)
    assert_alike(running, *rows_for(estimator), tmp_path, "float32", 2e-5)


@pytest.fixture(scope="module")
def several():
    data = make_linear_system(
        10**6, n_states=4, n_inputs=2, n_outputs=3, random_state=3
    )
    u, y = np.column_stack([np.roll(data.u[:, 0], -3), data.u[:, 1]]) + 5, data.y + 100
    y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    model = LinearModel(input_delay=[3, 0])
    return PEMSteadyState(4, model=model).fit(u[:1500], y[:1500]), u, y


def test_dead_times_offsets_and_partly_missing_rows(several, tmp_path):
    estimator, u, y = several
    assert_alike(estimator.make_filter(), u[:600], y[:600], tmp_path)


def test_single_precision_lasts_a_million_steps(several, tmp_path):
    estimator, u, y = several
    running = estimator.make_filter()
    double, single = (
        Compiled(running, tmp_path, k)(u, y) for k in ("float64", "float32")
    )
    assert np.abs(single[0] - double[0]).max() < 1e-3 and single[1].min() >= 0


def test_a_bad_sample_is_refused_and_leaves_the_filter(several, tmp_path):
    estimator, u, y = several
    compiled = Compiled(estimator.make_filter(), tmp_path)
    clean = compiled(u[:20], y[:20])[0]
    bad = np.insert(u[:20], [5, 5], [[np.nan, 0], [0, 0]], 0)
    states = compiled(bad, np.insert(y[:20], [5, 5], [[0, 0, 0], [0, np.inf, 0]], 0))[0]
    assert compiled.n_refused == 2
    np.testing.assert_array_equal(np.delete(states, [5, 6], 0), clean)


def test_a_time_series_with_awkward_names(tmp_path):
    names = ['*/ #error "x" /*', "a\n#error y\\", "??/", "Δp $name %s"]
    y = signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).normal(size=(400, 4)), 0
    )
    running = PEMSteadyState(4).fit(None, pd.DataFrame(y, columns=names)).make_filter()
    assert_alike(running, np.empty((50, 0)), y[:50], tmp_path)
    text = next(tmp_path.glob("*/plant.h")).read_text("ascii")
    assert " * y[3]: _p _name %s\n" in text and "\n#error" not in text


def test_bad_requests_are_refused(tmp_path, monkeypatch):
    running = stored_cases()["hum"]["estimator"].make_filter()
    for name in "my plant.c", "2x.c", "int.c", "sin.c", "plant.h":
        with pytest.raises(ValueError, match="name becomes that of a C struct"):
            running.to_c(tmp_path / name)
    with pytest.raises(ValueError, match="dtype"):
        running.to_c(tmp_path / "plant.c", dtype="int8")
    with pytest.raises(ValueError, match="Pass measurement_noise"):
        stored_cases()["own densities"]["estimator"].make_filter().to_c(
            tmp_path / "a.c"
        )
    (tmp_path / "mine.h").write_text("int mine;")
    with pytest.raises(FileExistsError, match="not written by sksysid"):
        running.to_c(tmp_path / "mine.c")
    assert [own.read_text() for own in tmp_path.iterdir()] == ["int mine;"]
    monkeypatch.setitem(sys.modules, "casadi", None)
    monkeypatch.delitem(sys.modules, "sksysid._core.symbols", raising=False)
    for kind in "hum", "robust", "drift", "polynomial", "dead time":
        stored_cases()[kind]["estimator"].make_filter().to_c(tmp_path / "plant.c")
    with pytest.raises(ImportError, match="pip install casadi"):
        stored_cases()["curve"]["estimator"].make_filter().to_c(tmp_path / "plant.c")


def many_operations(x, u, p):
    mass = jnp.array([[2 + jnp.cos(x[1]), 0.3], [0.3, 1.0]])
    table = jnp.interp(x[0], jnp.linspace(-2, 2, 6), jnp.array([3.0, 1, 0, 2, 1, 4]))
    force = jnp.zeros(2).at[0].set(u[0]).at[1].add(0.1 * table) - jnp.cumsum(x)
    force += 0.1 * (jax.nn.softplus(x) - jax.nn.sigmoid(x) + jnp.abs(x) * jnp.sign(x))
    force += jax.lax.cond(
        u[0] > 0, lambda: 0.1 * jnp.max(x), lambda: jnp.arctan2(*x) / 9
    )
    force += 0.1 * x[(u[0] > 0.5).astype(int)] - 0.1 * jnp.linalg.norm(jnp.append(x, 1))
    force = jax.lax.fori_loop(0, 3, lambda k, f: f + 0.01 * k * jnp.tanh(f), force)
    return x + p["a"] * jnp.linalg.solve(mass, force.clip(-3, 3))


@pytest.mark.jax
@pytest.mark.filterwarnings("ignore")
def test_the_usual_operations_are_translated(tmp_path):
    u, y = plant(60)
    noise = {
        "process_noise": lambda x, u, p: 0.01 + 0.01 * x**2,
        "measurement_noise": 0.1,
    }
    plain = {
        "input_delay": 0,
        "output_filter": None,
        "initial_state": (lambda u0, p: jnp.sin(u0) + np.ones(2), 1.0),
    }
    model = DiscreteModel(
        many_operations, lambda x, u, p: x[:1], 2, {"a": 0.1}, **noise, **plain
    )
    estimator = PEMSteadyState(model=model, max_iter=1, init="zeros", screen=False).fit(
        u, y
    )
    assert_alike(estimator.make_filter(), u, y, tmp_path)


@pytest.mark.jax
def test_an_operation_with_no_translation_is_named(tmp_path):
    from sksysid._core.symbols import Translation

    with pytest.raises(ValueError, match="'sort', which has no translation"):
        Translation().function(jnp.sort, 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_quadrotor(tmp_path):
    data = make_quadrotor(300, random_state=0)
    noise = {"process_noise": "diagonal", "measurement_noise": "diagonal"}
    model = ContinuousModel(data.drift, data.output, 12, data.dt, data.params, **noise)
    estimator = GVISteadyState(model=model, max_iter=2).fit(data.u, data.y)
    assert_alike(
        estimator.make_filter(data.states[0], P0=0.01), data.u, data.y, tmp_path
    )

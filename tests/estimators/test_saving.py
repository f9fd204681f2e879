"""Files with no pickle and no training rows."""

import io
import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import stored_models as own
from front_helpers import KINDS, ROOT, plant, stored_cases
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import sksysid
from sksysid import GVIConvSmoother, PEMSteadyState, diagnostics, load, save
from sksysid._estimators import archive, storage
from sksysid.datasets import make_linear_system
from sksysid.models import DiscreteModel, Duffing, LinearModel, NonlinearModel
from sksysid.plotting import NonlinearityDisplay

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.sksysid"


def all_arrays(path):
    with zipfile.ZipFile(path) as file:
        names = [name for name in file.namelist() if name.endswith(".npy")]
        return [np.load(io.BytesIO(file.read(name))) for name in names]


@pytest.mark.filterwarnings("ignore::sksysid.IdentificationWarning")
@pytest.mark.slow_cases(
    "noise|substeps|states|known|neural|densities|continuous|sensors"
)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_answers_as_it_did(kind, path):
    case = stored_cases()[kind]
    estimator, u, y = case["estimator"], case["u"], case["y"]
    save(estimator, path)
    is_ours = type(estimator.model_).__module__ == "sksysid.models"
    has_code = not is_ours or hasattr(estimator.model_, "input_noise")
    loaded = load(
        path, model=estimator.model if has_code and kind != "duffing" else None
    )
    assert type(loaded) is type(estimator) and loaded.model == estimator.model
    assert path.stat().st_size < 40_000

    def answers(own):
        found = [own.predict(u), own.predict(u, y_measured=y, return_std=True)]
        found += [own.summary(), own.summary(u, y), own.score(u, y)]
        found += [own.make_filter().state_, getattr(own, "params_cov_", None)]
        if hasattr(own, "A_"):
            found += [diagnostics.step_response(own, 9), own.export().y0]
            found += [vars(diagnostics.modes(own))]
        return found

    expected = answers(estimator)
    np.testing.assert_equal(plain(answers(loaded)), plain(expected))
    save(pickle.loads(pickle.dumps(loaded)), path)
    np.testing.assert_equal(
        plain(answers(load(path, model=estimator.model_))), plain(expected)
    )


def plain(value):
    if isinstance(value, list | tuple):
        return [*map(plain, value)]
    return value.to_numpy() if hasattr(value, "to_numpy") else value


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("tests/stored/*.sksysid")), ids=lambda p: p.stem
)
def test_files_of_every_format_open(file):
    _, number, kind = file.stem.split("_")
    twin = ROOT / f"tests/stored/format_{number}_every_model.pickle"
    case = pickle.loads(twin.read_bytes())[kind]
    loaded = load(file, model=case["estimator"].model)
    np.testing.assert_allclose(loaded.predict(case["u"]), case["simulated"], 1e-9)


@pytest.mark.parametrize("offset", [True, "per_record"])
def test_no_training_value_is_in_the_file(offset, path):
    u, y = plant(1200)
    y[[100, 700]] += 30
    estimator = GVIConvSmoother(1, model=LinearModel(offset=offset))
    estimator.fit(u, y, records=np.arange(1200) // 600)
    assert estimator.screening_ and estimator.screening_[0].measured[0] > 20
    save(estimator, path)
    held = np.concatenate([a.ravel() for a in all_arrays(path) if a.dtype.kind == "f"])
    for values in u.ravel(), y:
        shared = values[np.isin(np.float32(values), np.float32(held))]
        assert {*shared} <= {u.min(), u.max()}
    assert estimator.screening_[0].measured[0] > 20
    loaded = load(path)
    assert loaded.screening_[0].rows == [100]
    assert loaded.score(u[:500], y[:500]) == estimator.score(u[:500], y[:500])


def test_names_and_labels_remain(path):
    data = make_linear_system(500, n_inputs=2, random_state=3)
    index = pd.date_range("2026-01-01", periods=500, freq="2s")
    labels = pd.MultiIndex.from_tuples([("Δp", 1), ("a\n", pd.Timestamp("2026-01-01"))])
    u, y = pd.DataFrame(data.u, index, labels), pd.DataFrame(data.y, index, [7])
    estimator = PEMSteadyState(2, random_state=np.random.default_rng(0)).fit(u, y)
    save(estimator, str(path))
    pd.testing.assert_frame_equal(load(path).predict(u), estimator.predict(u))
    with pytest.raises(ValueError, match="same order"):
        load(path).predict(u.iloc[:, ::-1])
    assert load(path).dt_ == 2 and clone(load(path)).fit(u, y).converged_
    pair = [
        own.to_scipy(continuous=True, hold="smooth").B
        for own in (estimator, load(path))
    ]
    np.testing.assert_array_equal(*pair)


def test_what_needs_the_rows_says_so_and_takes_them(path):
    (u, y), estimator = plant(400), stored_cases()["process"]["estimator"]
    save(estimator, path)
    for call in diagnostics.whiteness_test, diagnostics.information_criteria:
        with pytest.raises(ValueError, match="no training rows. Pass u and y"):
            call(load(path))
        np.testing.assert_equal(call(load(path), u[:200], y[:200]), call(estimator))
    found = diagnostics.profile_likelihood(load(path), "gain", u[:200], y[:200])
    assert found.interval == diagnostics.profile_likelihood(estimator, "gain").interval
    save(stored_cases()["stream"]["estimator"], path)
    with pytest.raises(ValueError, match="keeps no training rows"):
        load(path).partial_fit(u[200:], y[200:])
    assert load(path).set_params(warm_start=True).fit(u, y).converged_


@pytest.mark.slow
def test_a_wiener_model_keeps_its_plot(path):
    u, y = plant(400)
    estimator = PEMSteadyState(1, model=NonlinearModel(structure="wiener"))
    save(estimator.fit(u, np.tanh(y)), path)
    pair = (
        NonlinearityDisplay.from_estimator(own).values
        for own in (estimator, load(path))
    )
    np.testing.assert_array_equal(*pair)


def test_the_wrong_model_is_refused(path):
    save(stored_cases()["discrete"]["estimator"], path)
    params = {"b": 7.0, "a": 7.0}

    def build(transition=own.transition, params=params, **settings):
        return DiscreteModel(transition, own.output, 1, params, **settings)

    assert load(path, model=build(lambda x, u, p: u * p["b"] + x * p["a"])).converged_
    with pytest.raises(ValueError, match="pass it as model="):
        load(path)
    for model, cause in [
        (Duffing(), "it is a Duffing"),
        (build(params=params | {"c": 0.0}), "its params"),
        (build(process_noise=0.1), "its process_noise"),
        (build(lambda x, u, p: 1.0001 * own.transition(x, u, p)), "something else"),
        (build(lambda x, u, p: own.transition(x, u.clip(-1, 1), p)), "something else"),
        (build(lambda x, u, p: p["c"] * x), "functions fail"),
    ]:
        with pytest.raises(ValueError, match=f"not the model that.*{cause}"):
            load(path, model=model)


def rewritten(path, change):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in (members | change(members)).items():
            file.writestr(name, content)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("loading ran code from the file",)


def test_bad_files_are_refused(path, monkeypatch):
    save(stored_cases()["hum"]["estimator"], path)
    whole, trap, foreign = path.read_bytes(), io.BytesIO(), io.BytesIO()
    np.save(trap, np.array([Trap()]))
    np.savez(foreign, a=np.ones(3))
    for content, message in [
        *((whole[:size], "truncated") for size in (0, 1, 100, len(whole) - 5)),
        (whole[:200] + b"x" + whole[201:], "damaged"),
        (pickle.dumps(Trap()), "not a file that sksysid.save wrote"),
        (foreign.getvalue(), "not a file that sksysid.save wrote"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)

    def index(**changes):
        return lambda m: {
            "model.json": json.dumps(json.loads(m["model.json"]) | changes)
        }

    for change, message in [
        (index(format=storage.FORMAT + 1), "Upgrade sksysid"),
        (index(kind="other"), "not a file"),
        (index(content={"dict": []}), "damaged"),
        (lambda _: {"model.json": "[" * 100_000}, "damaged"),
        (lambda _: {"arrays/0.npy": trap.getvalue()}, "damaged"),
        (
            lambda m: {
                "model.json": m["model.json"].replace(b"PEMSteadyState", b"exec")
            },
            "damaged",
        ),
        (lambda _: {"padding": bytes(2**21)}, "too large"),
    ]:
        monkeypatch.setattr(archive, "_MOST_BYTES", 2**20)
        path.write_bytes(whole)
        rewritten(path, change)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_a_save_that_fails_leaves_the_old_file(path, monkeypatch):
    estimator = stored_cases()["hum"]["estimator"]
    save(estimator, path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="best_estimator_"):
        save(make_pipeline(estimator), path)
    with pytest.raises(ValueError, match="not fitted"):
        save(sksysid.GVISteadyState(), path)
    with pytest.raises(FileNotFoundError, match="create its folder"):
        save(estimator, path.parent / "none" / "model")

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        save(stored_cases()["drift"]["estimator"], path)
    assert path.read_bytes() == before and [*path.parent.iterdir()] == [path]

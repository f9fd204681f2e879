"""Records read in chunks: memory maps, HDF5, Zarr, streams and Dask."""

import tracemalloc

import numpy as np
import pytest
from front_helpers import plant
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_linear_system
from sksysid.metrics import impulse_response_error_ratio
from sksysid.models import LinearModel

SIZES = {"n_states": 3, "n_inputs": 2, "n_outputs": 2}


def estimator():
    return GVIConvSmoother(3, M=20, model=LinearModel(input_delay=[0, 3]))


@pytest.fixture(scope="module")
def data():
    data = make_linear_system(80_003, **SIZES, random_state=0)
    data.u = np.column_stack([data.u[:-3, 0], data.u[3:, 1]]) + 50
    data.y = data.y[:-3] + 300
    return data


@pytest.fixture(scope="module")
def reference(data):
    fitted = estimator().fit(data.u, data.y)
    assert impulse_response_error_ratio(data, matrices(fitted)) < 5e-3
    return fitted


def matrices(fitted):
    return fitted.A_, fitted.B_, fitted.C_, fitted.D_


def assert_same_model(fitted, reference):
    assert impulse_response_error_ratio(matrices(reference), matrices(fitted)) < 1e-6
    assert fitted.lower_bound_ == pytest.approx(reference.lower_bound_, abs=1e-6)


def stored(kind, array, path):
    if kind == "memmap":
        array.tofile(path)
        return np.memmap(path, float, "r", shape=array.shape)
    if kind == "hdf5":
        return (
            pytest.importorskip("h5py").File(path, "w").create_dataset("x", data=array)
        )
    return pytest.importorskip("zarr").array(array, store=str(path), chunks=(7000, 2))


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr"])
def test_arrays_on_disk(kind, data, reference, tmp_path):
    u, y = stored(kind, data.u, tmp_path / "u"), stored(kind, data.y, tmp_path / "y")
    fitted = estimator().fit(u, y)
    assert_same_model(fitted, reference)
    assert fitted.score(u, y) == pytest.approx(reference.score(data.u, data.y))
    assert_allclose(fitted.predict(u), reference.predict(data.u), rtol=1e-7)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cuts", [[40_000], [30, 31, 33, 8000, 16_500, 79_999]])
def test_partial_fit_however_the_chunks_fall(cuts, data, reference):
    streamed = estimator()
    for u, y in zip(np.split(data.u, cuts), np.split(data.y, cuts)):
        streamed.partial_fit(u, y)
    assert_same_model(streamed, reference)


def test_partial_fit_of_a_new_record_after_fit(data):
    us, ys = ([array[:500], array[900:1500]] for array in (data.u, data.y))
    streamed = estimator().fit(us[0], ys[0]).partial_fit(us[1], ys[1], new_record=True)
    assert_same_model(streamed, estimator().fit(us, ys))


def test_a_refused_chunk_loses_nothing(data):
    streamed = estimator().partial_fit(data.u[:500], data.y[:500])
    with pytest.raises(ValueError, match="Use NaN to mark"):
        streamed.partial_fit(data.u[500:600], np.where(np.eye(100, 2), np.inf, 1.0))
    with pytest.raises(ValueError, match="M has grown"):
        streamed.set_params(M=100).partial_fit(data.u[500:900], data.y[500:900])
    streamed.set_params(M=20).partial_fit(data.u[500:900], data.y[500:900])
    assert_same_model(streamed, estimator().fit(data.u[:900], data.y[:900]))


@pytest.mark.parametrize("Estimator", [GVIConvSmoother, PEMSteadyState])
def test_memory_does_not_grow_with_the_record(Estimator, tmp_path):
    peaks = []
    for n in 200_000, 2_000_000:
        maps = [np.memmap(tmp_path / name, float, "w+", shape=(n, 2)) for name in "uy"]
        make_linear_system(n, **SIZES, out=maps, random_state=1)
        tracemalloc.start()
        Estimator(3).fit(*maps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One copy of the longer record would add 58 MB.
    assert peaks[1] < peaks[0] + 8e6


@pytest.mark.parametrize("Estimator", [GVITimeVarying, GVISteadyState])
def test_a_fit_beyond_memory_is_refused_unread(Estimator):
    endless = np.broadcast_to(np.zeros(16), (10**10, 16))
    with pytest.raises(ValueError, match="GVIConvSmoother"):
        Estimator(40).fit(endless, endless)


def test_dask_arrays_without_a_cluster(data, reference):
    da = pytest.importorskip("dask.array")
    u, y = da.from_array(data.u, (9000, 1)), da.from_array(data.y, ((2, 5, 79_993), 2))
    assert_same_model(estimator().fit(u, y), reference)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_search_on_a_cluster(client, data):
    joblib = pytest.importorskip("joblib")
    search = GridSearchCV(estimator(), {"M": [10, 20]}, cv=TimeSeriesSplit(2), n_jobs=2)
    with joblib.parallel_config(backend="dask"):
        apart = search.fit(data.u[:3000], data.y[:3000]).cv_results_["mean_test_score"]
    search.set_params(n_jobs=1).fit(data.u[:3000], data.y[:3000])
    assert_allclose(apart, search.cv_results_["mean_test_score"], rtol=1e-7)


@pytest.mark.slow
def test_a_worker_lost_during_a_fit_changes_nothing(client, data, reference, tmp_path):
    da = pytest.importorskip("dask.array")
    marker = str(tmp_path / "worker lost")

    def read(block, block_id=None):
        import os

        import distributed

        distributed.get_worker()  # raises if the samples are read outside the cluster
        if block_id[0] == 6 and not os.path.exists(marker):
            open(marker, "x").close()
            os._exit(0)
        return block

    y = da.from_array(data.y, (7000, 2)).map_blocks(read, meta=data.y[:0])
    fitted = estimator().fit(da.from_array(data.u, (7000, 2)), y)
    assert (tmp_path / "worker lost").exists()
    assert_same_model(fitted, reference)


def test_an_automatic_window_a_little_past_the_moments_keeps_the_record_on_disk():
    u, y = plant(300_000, pole=0.97, noise=1.0)
    y = y + 9 * np.random.default_rng(1).standard_normal(len(y))
    auto, free = (
        Estimator(1).fit(u, y) for Estimator in (GVIConvSmoother, GVISteadyState)
    )
    assert auto.M_ == 63  # any wider one is fitted to all the samples
    assert auto.log_likelihood(u, y) > free.log_likelihood(u, y) - 1
